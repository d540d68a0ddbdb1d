"""The solver: its options, and the choice of the method that suits its inner solver."""

from typing import Any

from jaxtyping import ArrayLike

from ...linalg.arithmetic import Vector
from ...options import real_scalar
from ...problem.problem import FlatProblem, Posed
from ...variables.layout import Layout
from ..base import AbstractSolver
from ..method import check_part
from ..trust_region import TrustRegion
from .method import AugmentedMethod
from .search import AugmentedSearch
from .state import first_outer, subproblem_of


class AugmentedLagrangian(AugmentedMethod, AbstractSolver):
    """Moves general constraints into the objective, and leaves bounds and sets to `inner`.

    It is the method of multipliers with Rockafellar's term for inequalities, and with the rule of
    Andreani, Birgin, Martínez and Schuverdt (2007) for the penalty. It forms no matrix of its own,
    so it is the method for large problems.

    Args:
        inner: any solver for bounds and sets; by default `TrustRegion()`.
        penalty: the first penalty, for an objective and constraints of size one.
    """

    def __init__(self, inner: AbstractSolver | None = None, *, penalty: ArrayLike = 10.0) -> None:
        inner = check_part(inner, AbstractSolver, "inner", "trjax.TrustRegion()")
        if isinstance(inner, AugmentedLagrangian):
            raise TypeError(
                "inner must be a solver for bounds and sets, as trjax.TrustRegion() is."
            )
        self._inner, self._penalty = inner or TrustRegion(), real_scalar(penalty, "penalty")

    __hash__ = AbstractSolver.__hash__

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Any:
        if problem.rows is None:
            return self._inner._prepare(problem, posed, layout, x)
        subproblem = subproblem_of(problem, first_outer(problem, x))
        inner = self._inner._prepare(subproblem, posed, layout, x)
        method = AugmentedMethod if inner._needs_derivatives() else AugmentedSearch
        return method(inner, self._penalty)
