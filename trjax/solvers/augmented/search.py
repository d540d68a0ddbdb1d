"""The augmented Lagrangian around a search, whose every call of the objective counts."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, largest
from ...problem.problem import FlatProblem
from ...status import Status
from ..state import Outcome, Verdict
from .constants import SEARCH_PRECISION
from .method import AugmentedMethod
from .state import AugmentedState, Outer, excess_of, penalty_of


class AugmentedSearch(AugmentedMethod):
    """The step length takes the place of the gradient test (Kolda, Lewis and Torczon 2006)."""

    def _reopen(self, state: AugmentedState, spent: Any) -> AugmentedState:
        inner = self._inner._reopen(state.inner, spent)
        return replace(state, inner=inner, status=inner.status)

    def _restart(self, subproblem: FlatProblem, inner: Any, x: Vector) -> Any:
        """One budget serves all the subproblems."""
        return replace(super()._restart(subproblem, inner, x), spent=inner.spent)

    def _measure(self, problem: FlatProblem, outer: Outer, inner: Any, live: Flag | bool) -> Any:
        assert problem.rows is not None
        x, live = inner.point.x, live & (inner.evaluations > 0)
        values = problem.rows.function(problem.unless(~live, x))
        finite = jnp.isfinite(inner.point.value)
        term = penalty_of(problem, outer).of_values(jnp.where(finite & live, values, 0))
        return inner.point.value - term, jnp.where(live, values, 0)

    def _has_units(self, state: AugmentedState) -> Flag:
        """The objective's unit comes from the first complete poll."""
        return (state.inner.spread > 0) | (state.inner.status != Status.RUNNING)

    def _objective_change(
        self, problem: FlatProblem, state: AugmentedState, size: Vector
    ) -> Scalar:
        inner = state.inner
        return jnp.maximum(dot(jnp.abs(inner.point.gradient), size), inner.spread / inner.length)

    def _attainable(self, problem: FlatProblem) -> FlatProblem:
        """Values locate x to half the digits, and so the constraints hold to about as many."""
        return replace(problem, precision=problem.precision**SEARCH_PRECISION)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[AugmentedState, Verdict]:
        state, verdict = super()._propose(problem, state)
        excess = largest(excess_of(problem, state))
        exhausted = state.inner.spent >= self._inner._rules.budget  # type: ignore[attr-defined]
        state = replace(state, optimality=jnp.maximum(state.inner.optimality, excess))
        return state, verdict._replace(exhausted=exhausted)

    def _final_measure(self, problem: FlatProblem, state: AugmentedState, outcome: Outcome) -> Any:
        return state.point.value, state.values, state.optimality
