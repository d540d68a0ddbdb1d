"""Trust-region optimisation as a JAX function."""

from . import cauchy, models, radius, sets, steps
from .api.covariance import covariance
from .api.minimize import least_squares, minimize
from .api.solve import solve
from .problem.blackbox import blackbox
from .problem.constraints import Equality, Inequality
from .problem.problem import Problem
from .problem.separable import Elements, Separable
from .run.history import History
from .run.solution import Solution
from .solvers.augmented import AugmentedLagrangian
from .solvers.nonmonotone import Nonmonotone
from .solvers.search import GeneratingSetSearch
from .solvers.sqp import SQP
from .solvers.state import State
from .solvers.structured import StructuredTrustRegion
from .solvers.trust_region import TrustRegion
from .status import Status

__version__ = "0.1.0"

__all__ = [
    "SQP",
    "AugmentedLagrangian",
    "Elements",
    "Equality",
    "GeneratingSetSearch",
    "History",
    "Inequality",
    "Nonmonotone",
    "Problem",
    "Separable",
    "Solution",
    "State",
    "Status",
    "StructuredTrustRegion",
    "TrustRegion",
    "blackbox",
    "cauchy",
    "covariance",
    "least_squares",
    "minimize",
    "models",
    "radius",
    "sets",
    "solve",
    "steps",
]
