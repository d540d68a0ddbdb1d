"""The augmented Lagrangian around a search, whose every call of the objective counts."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, largest
from ...problem.problem import FlatProblem
from ...status import Status
from ..state import Outcome
from .records import AugmentedState, Outer, penalty_of
from .solver import AugmentedLagrangian
from .stopping import with_verdict


class AugmentedSearch(AugmentedLagrangian):
    """The step length takes the place of the gradient test (Kolda, Lewis and Torczon 2006)."""

    def __init__(self, inner: Any, penalty: Scalar) -> None:
        super().__init__(inner, penalty=penalty)

    def _owner(self) -> str:
        return "AugmentedLagrangian"

    def _refresh(self, problem: FlatProblem, state: AugmentedState, x: Vector) -> AugmentedState:
        inner = dataclasses.replace(state.inner, spent=0 * state.inner.spent)
        return super()._refresh(problem, dataclasses.replace(state, inner=inner), x)

    def _restart(self, subproblem: FlatProblem, inner: Any, x: Vector) -> Any:
        """One budget serves all the subproblems."""
        return dataclasses.replace(super()._restart(subproblem, inner, x), spent=inner.spent)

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

    def _height(self, problem: FlatProblem, state: AugmentedState, size: Vector) -> Scalar:
        inner = state.inner
        return jnp.maximum(dot(jnp.abs(inner.point.gradient), size), inner.spread / inner.length)

    def _judged(self, problem: FlatProblem) -> FlatProblem:
        """Values locate x to half the digits, and so the constraints hold to about as many."""
        return dataclasses.replace(problem, precision=problem.precision**0.66)

    def _verdict(self, problem: FlatProblem, state: AugmentedState) -> AugmentedState:
        state = with_verdict(self._judged(problem), state)
        budget = self._inner._rules.budget  # type: ignore[attr-defined]
        exhausted = (state.status == Status.RUNNING) & (state.inner.spent >= budget)
        excess = largest(penalty_of(problem, state.outer).excess(state.values))
        return dataclasses.replace(
            state,
            optimality=jnp.maximum(state.inner.optimality, excess),
            status=jnp.where(exhausted, int(Status.MAX_STEPS), state.status),
        )

    def _final_measure(self, problem: FlatProblem, state: AugmentedState, outcome: Outcome) -> Any:
        return state.point.value, state.values, state.optimality
