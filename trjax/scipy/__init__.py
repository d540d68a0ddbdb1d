"""SciPy's `minimize`, `least_squares` and `curve_fit`, on trjax's solvers.

They work in float64, take and return NumPy arrays, and are not for use under `jit`.
"""

from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from ._curve_fit import curve_fit
from ._least_squares import least_squares
from ._minimize import minimize

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
    "curve_fit",
    "least_squares",
    "minimize",
]
