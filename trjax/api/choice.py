"""The solver that a problem gets by default."""

from typing import Any

import jax
from jaxtyping import PyTree

from ..linalg.arithmetic import Vector
from ..options import LARGEST_DENSE_WITH_ROWS, usual_promotion
from ..problem.problem import FlatProblem, Posed, Problem, pose
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.augmented.state import AugmentedState
from ..solvers.base import AbstractSolver
from ..solvers.entries import start_for
from ..solvers.search import GeneratingSetSearch
from ..solvers.sparsity import with_structure
from ..solvers.sqp import SQP
from ..solvers.sqp.primal_dual.method import PrimalDual
from ..solvers.sqp.program import has_rows
from ..solvers.sqp.solver import suits_primal_dual
from ..solvers.trust_region import TrustRegion
from .shapes import with_shapes

_SQP, _TRUST_REGION = SQP(), TrustRegion()


@usual_promotion()
def default_solver(problem: Problem, x0: PyTree) -> AbstractSolver:
    """The solver that `trjax.solve` would choose, with all of its parts filled in.

    It is made of public parts, and passing it gives the same iterates as leaving it out. It prints
    as the call that makes it.
    """
    start, chosen = start_for(problem, x0), []
    posed = with_shapes(pose(problem, start.layout), start)
    posed = with_structure(posed, start.layout, sparse_default(posed))

    def choose() -> None:
        flat = posed.flatten(start.layout, x := start.vector())
        solver = choose_solver(flat, x)
        prepared: Any = solver._prepare(flat, posed, start.layout, x)
        if not solver._needs_derivatives():  # a search has no parts
            prepared = solver
        elif isinstance(solver, AugmentedLagrangian):
            prepared = AugmentedLagrangian(prepared._inner)
        elif isinstance(prepared, PrimalDual):
            prepared = SQP(prepared._model)
        chosen.append(prepared)

    jax.eval_shape(choose)
    return chosen[0]


def choose_solver(problem: FlatProblem, x: Vector, state: Any = None) -> AbstractSolver:
    """`state` is the one to go on from, which an earlier release's default may have made."""
    if problem.is_black_box and not problem.is_differentiable:
        search = GeneratingSetSearch()
        return search if problem.rows is None else AugmentedLagrangian(search)
    if problem.rows is None:
        return TrustRegion()
    small = len(x) + len(problem.rows) <= LARGEST_DENSE_WITH_ROWS
    is_narrow = len(x) <= LARGEST_DENSE_WITH_ROWS and not isinstance(state, AugmentedState)
    suits = problem.structure is not None or (small and has_rows(problem, x))
    suits |= is_narrow and suits_primal_dual(problem, x)
    return SQP() if suits else AugmentedLagrangian()


def sparse_default(posed: Posed) -> AbstractSolver:
    """The default if the problem turns out to have a structure."""
    return _SQP if posed.has_rows else _TRUST_REGION
