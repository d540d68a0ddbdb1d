"""The solver that a problem gets by default."""

from ..linalg.arithmetic import Vector
from ..options import LARGEST_DENSE_WITH_ROWS
from ..problem.problem import FlatProblem
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.base import AbstractSolver
from ..solvers.search import GeneratingSetSearch
from ..solvers.sqp import SQP
from ..solvers.sqp.program import has_rows
from ..solvers.trust_region import TrustRegion


def default_solver(problem: FlatProblem, x: Vector) -> AbstractSolver:
    if problem.is_black_box:
        search = GeneratingSetSearch()
        return search if problem.rows is None else AugmentedLagrangian(search)
    if problem.rows is None:
        return TrustRegion()
    small = len(x) + len(problem.rows) <= LARGEST_DENSE_WITH_ROWS
    return SQP() if small and has_rows(problem, x) else AugmentedLagrangian()
