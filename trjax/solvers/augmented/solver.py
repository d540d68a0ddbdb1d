"""General constraints around any solver for bounds and sets (Conn, Gould and Toint 1991).

One step is one step of the inner solver. When its subproblem is solved well enough, the next step
begins with new multipliers or a larger penalty.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    divide,
    dot,
    largest,
    select,
)
from ...linalg.control import when
from ...linalg.probing import signs
from ...options import real_scalar
from ...problem.problem import FlatProblem, Posed
from ...status import Status
from ...variables.layout import Layout
from ..base import AbstractSolver, check_part, evaluate_guarded, restart
from ..state import FlatState, Outcome, Point
from ..trust_region import TrustRegion
from ..units import distance_to_limits, unit_for
from .records import AugmentedState, Outer, first_outer, forget, penalty_of, subproblem_of
from .stopping import is_feasible, is_lost, is_outweighed, unmet_by_rows, with_verdict

_GROWTH = 10
_ENOUGH_FALL = 0.25  # of the violation, for the penalty to stay as it is
_PROBES = 3
_PATIENCE = 50  # inner steps, after which the violation must have begun to fall


class AugmentedLagrangian(AbstractSolver):
    """Moves general constraints into the objective, and leaves bounds and sets to `inner`.

    It forms no matrix of its own, so it is the method for large problems.

    Args:
        inner: any solver for bounds and sets; by default `TrustRegion()`.
        penalty: the first penalty, for an objective and constraints of size one.
    """

    _inner: AbstractSolver
    _penalty: Scalar

    def __init__(self, inner: AbstractSolver | None = None, *, penalty: ArrayLike = 10.0) -> None:
        inner = check_part(inner, AbstractSolver, "inner", "trjax.TrustRegion()")
        if isinstance(inner, AugmentedLagrangian):
            raise TypeError(
                "inner must be a solver for bounds and sets, as trjax.TrustRegion() is."
            )
        self._inner, self._penalty = inner or TrustRegion(), real_scalar(penalty, "penalty")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self._penalty > 0) & (self._penalty < jnp.inf), "0 < penalty < inf"

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Any:
        if problem.rows is None:
            return self._inner._prepare(problem, posed, layout, x)
        inner = self._inner._prepare(
            subproblem_of(problem, first_outer(problem, x)), posed, layout, x
        )
        if inner._needs_derivatives():
            return AugmentedLagrangian(inner, penalty=self._penalty)
        from .search import AugmentedSearch  # a subclass

        return AugmentedSearch(inner, penalty=self._penalty)

    def _semi_axes(self, state: AugmentedState) -> Vector:
        return self._inner._semi_axes(state.inner)

    def _needs_derivatives(self) -> bool:
        return self._inner._needs_derivatives()

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> AugmentedState:
        outer = first_outer(problem, x)
        inner = self._inner._blank(subproblem_of(problem, outer), x, tol)
        shared = FlatState.blank_fields(x, tol) | {"radius": inner.radius, "ratios": inner.ratios}
        return AugmentedState(**shared, inner=inner, outer=outer, values=outer.multipliers)

    def _refresh(self, problem: FlatProblem, state: AugmentedState, x: Vector) -> AugmentedState:
        return dataclasses.replace(state, point=state.point._replace(x=x))

    def _advance(self, problem: FlatProblem, state: AugmentedState, live: Flag | bool) -> Any:
        turns = live & ~state.fresh & self._is_solved(problem, state)
        outer = when(turns, lambda: self._next_outer(problem, state, turns), state.outer)
        subproblem = subproblem_of(problem, outer)
        inner = dataclasses.replace(state.inner, tol=state.tol)
        x = jnp.where(turns, outer.anchor, state.point.x)
        inner = select(turns | state.fresh, self._restart(subproblem, inner, x), inner)
        spent = jnp.where(inner.fresh, 0, inner.evaluations)
        inner = self._inner._advance(subproblem, inner, live)

        value, values = self._measure(problem, outer, inner, live)
        # The inner solver counts from one again if it finds that the problem has changed.
        anew = state.fresh & (inner.evaluations <= 1)
        moved = dataclasses.replace(
            state,
            point=Point(inner.point.x, value, inner.point.gradient),
            radius=inner.radius,
            ratios=inner.ratios,
            reference=value + (inner.reference - inner.point.value),
            accepted=inner.accepted & ~turns,
            steps=jnp.where(anew, 0, state.steps + (~state.fresh).astype(jnp.int32)),
            evaluations=jnp.where(anew, 0, state.evaluations)
            + jnp.where(turns | state.fresh, 1, inner.evaluations - spent),
            fresh=jnp.zeros_like(state.fresh),
            inner=inner,
            outer=select(anew, forget(outer, inner.point.x), outer),
            values=values,
        )
        return select(jnp.asarray(live), self._verdict(problem, moved), state)

    def _restart(self, subproblem: FlatProblem, inner: Any, x: Vector) -> Any:
        return restart(self._inner, subproblem, inner, x)

    def _measure(self, problem: FlatProblem, outer: Outer, inner: Any, live: Flag | bool) -> Any:
        """The objective and the rows at the inner solver's point."""
        return evaluate_guarded(measure, problem, inner.point.x)

    def _judged(self, problem: FlatProblem) -> FlatProblem:
        """The problem, with the precision that the inner solver can reach."""
        return problem

    def _verdict(self, problem: FlatProblem, state: AugmentedState) -> AugmentedState:
        return with_verdict(problem, state)

    def _has_units(self, state: AugmentedState) -> Flag | bool:
        return True

    def _is_solved(self, problem: FlatProblem, state: AugmentedState) -> Flag:
        """Whether the subproblem has little left to give beside a change of the multipliers."""
        outer, subproblem = state.outer, subproblem_of(problem, state.outer)
        excess = penalty_of(problem, outer).excess(state.values)
        violation = largest(excess / outer.row_units)
        gain = dot(outer.penalties * excess, excess) * jnp.minimum(violation, 1)
        left = self._inner._shortfall(subproblem, state.inner)
        early = (left <= 1e-4 * gain) & (state.inner.steps > 0)
        # A long way from the constraints, a subproblem may never be worth finishing.
        early |= (state.inner.steps >= _PATIENCE) & (violation >= outer.violation)
        judged = self._judged(problem)
        early &= ~is_feasible(judged, state) & ~is_outweighed(judged, state)
        ended = state.inner.status != Status.RUNNING
        solved = ended | early | is_lost(problem, state)
        return jnp.where(outer.penalty == 0, self._has_units(state), solved)

    def _next_outer(self, problem: FlatProblem, state: AugmentedState, live: Flag) -> Outer:
        outer, penalty = state.outer, penalty_of(problem, state.outer)
        violation = largest(penalty.excess(state.values) / outer.row_units)
        fell = violation <= _ENOUGH_FALL * outer.violation
        helped = violation <= 0.9 * outer.violation
        stalled = state.inner.status == Status.STALLED
        moved = outer._replace(
            # If nothing helps, the multipliers would run off with the penalty.
            multipliers=jnp.where(helped, penalty.estimates(state.values), outer.multipliers),
            penalty=jnp.where(fell | is_feasible(self._judged(problem), state), 1, _GROWTH)
            * outer.penalty,
            anchor=state.point.x,
            violation=violation,
            failures=jnp.where(stalled & ~(helped & (violation > 0)), outer.failures + 1, 0),
        )
        retreat = outer._replace(penalty=_GROWTH**2 * outer.penalty)
        moved = select(is_lost(problem, state), retreat, moved)
        first = live & (outer.penalty == 0)
        return when(first, lambda: self._with_units(problem, state, first), moved)

    def _with_units(self, problem: FlatProblem, state: AugmentedState, live: Flag) -> Outer:
        """The rows' units come from differences, so that no derivative is needed."""
        assert problem.rows is not None
        rows, x = problem.rows, state.point.x
        typical = divide(jnp.sum(jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype), 1.0)
        size, length = jnp.where(x != 0, jnp.abs(x), typical), 1e-3

        def slopes(probe: Array) -> Vector:
            sides = signs(probe // 2, x) * (1 - 2 * (probe % 2)).astype(x.dtype)
            point = problem.unless(~live, problem.project(x + length * size * sides))
            change = jnp.abs(rows.function(point) - state.values)
            return jnp.where(jnp.isfinite(change), change, 0) / length

        terms = jnp.max(lax.stop_gradient(lax.map(slopes, jnp.arange(2 * _PROBES))), axis=0)
        sizes = jnp.maximum(terms, distance_to_limits(state.values, rows.limits))
        row_units = unit_for(jnp.concatenate([*map(_evened, rows.by_array(sizes))]), 10)
        violation = largest((state.values - rows.limits.clip(state.values)) / row_units)
        return state.outer._replace(
            penalty=self._penalty,
            row_units=row_units,
            row_terms=terms / largest(size),
            unit=unit_for(self._height(problem, state, size), 10),
            violation=violation,
            ceiling=1e3 * jnp.maximum(violation, 1),
        )

    def _height(self, problem: FlatProblem, state: AugmentedState, size: Vector) -> Scalar:
        """How much the objective changes over a move of `size`."""
        scale = self._inner._outcome(subproblem_of(problem, state.outer), state.inner).scale
        slope = dot(jnp.abs(state.point.gradient), size)
        return jnp.maximum(slope, 0.1 * largest(scale * size) ** 2)

    def _final_measure(self, problem: FlatProblem, state: AugmentedState, outcome: Outcome) -> Any:
        """The value, the rows and the optimality at the point that the inner solver returns."""
        value, values = evaluate_guarded(measure, problem, outcome.point.x)
        unmet = unmet_by_rows(problem, values, penalty_of(problem, state.outer).estimates(values))
        return value, values, jnp.maximum(outcome.optimality, unmet)

    def _outcome(self, problem: FlatProblem, state: AugmentedState) -> Outcome:
        outer = state.outer
        inner = dataclasses.replace(state.inner, status=state.status)
        outcome = self._inner._outcome(subproblem_of(problem, outer), inner)
        value, values, optimality = self._final_measure(problem, state, outcome)
        return outcome._replace(
            point=outcome.point._replace(value=value),
            optimality=optimality,
            multipliers=penalty_of(problem, outer).estimates(values),
            row_scale=jnp.where(outer.penalty > 0, outer.penalties, 1) ** -0.5,
        )


def measure(problem: FlatProblem, x: Vector) -> tuple[Scalar, Vector]:
    assert problem.rows is not None
    return problem.objective.value(x), problem.rows.function(x)


def _evened(sizes: Vector) -> Vector:
    """The rows of one array share a size, unless they differ by more than a grid explains.

    Uneven penalties would spoil the conditioning of a discretised problem.
    """
    known = sizes > 0
    logs, zone = jnp.log(jnp.where(known, sizes, 1)), math.log(max(len(sizes), 1))
    typical = divide(jnp.sum(logs), jnp.sum(known, dtype=sizes.dtype))
    return jnp.exp(jnp.where(known, logs - jnp.clip(logs - typical, -zone, zone), typical))
