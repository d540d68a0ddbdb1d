"""Trust-region optimisation as a JAX function."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import cauchy, models, radius, sets, steps
from .api.batch import batch
from .api.choice import default_solver
from .api.covariance import covariance
from .api.curve_fit import curve_fit
from .api.explain import explain
from .api.minimize import least_squares, minimize
from .api.multistart import multistart
from .api.profile import profile
from .api.roots import fixed_point, root_find
from .api.solve import solve
from .problem.blackbox import blackbox
from .problem.constraints import Equality, Inequality
from .problem.problem import Problem
from .problem.separable import Elements, Separable
from .run.history import History
from .run.route import FallbackWarning
from .run.solution import Solution
from .solvers.augmented import AugmentedLagrangian
from .solvers.nonmonotone import Nonmonotone
from .solvers.search import GeneratingSetSearch
from .solvers.sqp import SQP
from .solvers.state import State
from .solvers.structured import StructuredTrustRegion
from .solvers.trust_region import TrustRegion
from .status import Status
from .storage.files import load, save
from .variables.manifold import Manifold

__version__ = "0.1.0"

__all__ = [
    "SQP",
    "AugmentedLagrangian",
    "Elements",
    "Equality",
    "FallbackWarning",
    "GeneratingSetSearch",
    "History",
    "Inequality",
    "Manifold",
    "Nonmonotone",
    "Problem",
    "Separable",
    "Solution",
    "State",
    "Status",
    "StructuredTrustRegion",
    "TrustRegion",
    "batch",
    "blackbox",
    "cauchy",
    "covariance",
    "curve_fit",
    "default_solver",
    "explain",
    "fixed_point",
    "least_squares",
    "load",
    "minimize",
    "models",
    "multistart",
    "profile",
    "radius",
    "root_find",
    "save",
    "sets",
    "solve",
    "steps",
]


def __getattr__(name: str) -> _ModuleType:
    # These bring in large libraries, so they load on first use.
    if name in ("optax", "plot", "scipy"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
