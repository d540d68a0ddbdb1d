"""General constraints around any solver for bounds and sets (Conn, Gould and Toint 1991).

One step is one step of the inner solver. When its subproblem is solved well enough, the next step
begins with new multipliers or a larger penalty.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from ..linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    all_finite,
    divide,
    dot,
    huge,
    largest,
    norm,
    select,
)
from ..linalg.control import when
from ..linalg.probing import signs
from ..options import real_scalar
from ..problem.lagrangian import Penalty, Sum
from ..problem.problem import FlatProblem, Posed
from ..problem.variables import Layout
from ..status import Status
from .base import AbstractSolver, check_part, evaluate_guarded, restart
from .state import FlatState, Outcome, Point
from .trust_region import TrustRegion
from .units import distance_to_limits, unit_for

_GROWTH = 10
_ENOUGH_FALL = 0.25  # of the violation, for the penalty to stay as it is
_PROBES = 3
_MOST_FAILURES = 4  # subproblems in a row that stall without lowering the violation


class _Outer(NamedTuple):
    """What stays fixed during a subproblem."""

    multipliers: Vector
    penalty: Scalar  # zero for the first evaluation, which finds the units
    row_units: Vector
    row_terms: Vector  # the size of the terms that each row sums, per size of x
    unit: Scalar  # the objective's
    anchor: Vector  # where the subproblem began
    violation: Scalar  # at the end of the last one
    ceiling: Scalar  # a violation above this means that the penalty is too weak
    failures: Int[Array, ""]

    @property
    def penalties(self) -> Vector:
        return self.penalty * self.unit / self.row_units / self.row_units


class AugmentedState(FlatState):
    inner: Any
    outer: _Outer
    values: Vector  # of the rows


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
        self._inner, self._penalty = inner or TrustRegion(), real_scalar(penalty, "penalty")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self._penalty > 0) & (self._penalty < jnp.inf), "0 < penalty < inf"

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Any:
        if problem.rows is None:
            return self._inner._prepare(problem, posed, layout, x)
        inner = self._inner._prepare(_subproblem(problem, _first(problem, x)), posed, layout, x)
        return AugmentedLagrangian(inner, penalty=self._penalty)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> AugmentedState:
        outer = _first(problem, x)
        inner = self._inner._blank(_subproblem(problem, outer), x, tol)
        shared = FlatState.blank_fields(x, tol) | {"radius": inner.radius, "ratios": inner.ratios}
        return AugmentedState(**shared, inner=inner, outer=outer, values=outer.multipliers)

    def _refresh(self, problem: FlatProblem, state: AugmentedState, x: Vector) -> AugmentedState:
        return dataclasses.replace(state, point=state.point._replace(x=x))

    def _advance(self, problem: FlatProblem, state: AugmentedState, live: Flag | bool) -> Any:
        turns = live & ~state.fresh & self._is_solved(problem, state)
        outer = when(turns, lambda: self._next_outer(problem, state), state.outer)
        subproblem = _subproblem(problem, outer)
        inner = dataclasses.replace(state.inner, tol=state.tol)
        x = jnp.where(turns, outer.anchor, state.point.x)
        inner = select(turns | state.fresh, restart(self._inner, subproblem, inner, x), inner)
        spent = jnp.where(inner.fresh, 0, inner.evaluations)
        inner = self._inner._advance(subproblem, inner, live)

        value, values = evaluate_guarded(_measure, problem, inner.point.x)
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
            outer=select(anew, _forget(outer, inner.point.x), outer),
            values=values,
        )
        return select(jnp.asarray(live), _with_verdict(problem, moved), state)

    def _is_solved(self, problem: FlatProblem, state: AugmentedState) -> Flag:
        """Whether the subproblem has little left to give beside a change of the multipliers."""
        outer, subproblem = state.outer, _subproblem(problem, state.outer)
        excess = _penalty(problem, outer).excess(state.values)
        violation = largest(excess / outer.row_units)
        gain = dot(outer.penalties * excess, excess) * jnp.minimum(violation, 1)
        left = self._inner._shortfall(subproblem, state.inner)
        early = (left <= 1e-4 * gain) & (state.inner.steps > 0) & ~_is_feasible(problem, state)
        ended = state.inner.status != Status.RUNNING
        return ended | early | (outer.penalty == 0) | _is_lost(problem, state)

    def _next_outer(self, problem: FlatProblem, state: AugmentedState) -> _Outer:
        outer, penalty = state.outer, _penalty(problem, state.outer)
        violation = largest(penalty.excess(state.values) / outer.row_units)
        fell = violation <= _ENOUGH_FALL * outer.violation
        helped = violation <= 0.9 * outer.violation
        stalled = state.inner.status == Status.STALLED
        moved = outer._replace(
            # If nothing helps, the multipliers would run off with the penalty.
            multipliers=jnp.where(helped, penalty.estimates(state.values), outer.multipliers),
            penalty=jnp.where(fell | _is_feasible(problem, state), 1, _GROWTH) * outer.penalty,
            anchor=state.point.x,
            violation=violation,
            failures=jnp.where(stalled & ~(helped & (violation > 0)), outer.failures + 1, 0),
        )
        retreat = outer._replace(penalty=_GROWTH**2 * outer.penalty)
        moved = select(_is_lost(problem, state), retreat, moved)
        return when(outer.penalty == 0, lambda: self._with_units(problem, state), moved)

    def _with_units(self, problem: FlatProblem, state: AugmentedState) -> _Outer:
        """The rows' units come from differences, so that no derivative is needed."""
        assert problem.rows is not None
        rows, (x, _, gradient) = problem.rows, state.point
        typical = divide(jnp.sum(jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype), 1.0)
        size, length = jnp.where(x != 0, jnp.abs(x), typical), 1e-3

        def slopes(probe: Array) -> Vector:
            sides = signs(probe // 2, x) * (1 - 2 * (probe % 2)).astype(x.dtype)
            change = jnp.abs(
                rows.function(problem.project(x + length * size * sides)) - state.values
            )
            return jnp.where(jnp.isfinite(change), change, 0) / length

        terms = jnp.max(lax.stop_gradient(lax.map(slopes, jnp.arange(2 * _PROBES))), axis=0)
        row_units = unit_for(jnp.maximum(terms, distance_to_limits(state.values, rows.limits)), 10)
        scale = self._inner._outcome(_subproblem(problem, state.outer), state.inner).scale
        height = jnp.maximum(dot(jnp.abs(gradient), size), 0.1 * largest(scale * size) ** 2)
        violation = largest((state.values - rows.limits.clip(state.values)) / row_units)
        return state.outer._replace(
            penalty=self._penalty,
            row_units=row_units,
            row_terms=terms / largest(size),
            unit=unit_for(height, 10),
            ceiling=1e3 * jnp.maximum(violation, 1),
        )

    def _outcome(self, problem: FlatProblem, state: AugmentedState) -> Outcome:
        outer = state.outer
        inner = dataclasses.replace(state.inner, status=state.status)
        outcome = self._inner._outcome(_subproblem(problem, outer), inner)
        value, values = evaluate_guarded(_measure, problem, outcome.point.x)
        multipliers = _penalty(problem, outer).estimates(values)
        return outcome._replace(
            point=outcome.point._replace(value=value),
            optimality=jnp.maximum(outcome.optimality, _unmet(problem, values, multipliers)),
            multipliers=multipliers,
            row_scale=jnp.where(outer.penalty > 0, outer.penalties, 1) ** -0.5,
        )


def _first(problem: FlatProblem, x: Vector) -> _Outer:
    assert problem.rows is not None
    zero, zeros = jnp.zeros_like(x, shape=()), jnp.zeros_like(x, shape=len(problem.rows))
    far = zero + huge(x)
    return _Outer(zeros, zero, zeros + 1, zeros, zero + 1, x, far, far, zero.astype(jnp.int32))


def _forget(outer: _Outer, x: Vector) -> _Outer:
    """For a warm start, which keeps the multipliers and the penalty."""
    far = jnp.full_like(outer.violation, huge(x))
    return outer._replace(anchor=x, violation=far, failures=0 * outer.failures)


def _penalty(problem: FlatProblem, outer: _Outer) -> Penalty:
    assert problem.rows is not None
    return Penalty(problem.rows, outer.multipliers, outer.penalties)


def _subproblem(problem: FlatProblem, outer: _Outer) -> FlatProblem:
    objective = Sum(problem.objective, _penalty(problem, outer))
    return dataclasses.replace(problem, objective=objective, rows=None)


def _measure(problem: FlatProblem, x: Vector) -> tuple[Scalar, Vector]:
    assert problem.rows is not None
    return problem.objective.value(x), problem.rows.function(x)


def _unmet(problem: FlatProblem, values: Vector, multipliers: Vector) -> Scalar:
    """The rows' share of the KKT residual: violation and complementarity."""
    assert problem.rows is not None
    below, above = problem.rows.limits.gaps(values, jnp.ones_like(values))
    return largest(jnp.clip(multipliers, below, above))


def _relative_excess(problem: FlatProblem, state: AugmentedState) -> Scalar:
    outer = state.outer
    terms = jnp.abs(state.values) + outer.row_terms * largest(state.point.x)
    terms += jnp.where(outer.penalty > 0, problem.precision**0.25 * outer.row_units, 0)
    excess = jnp.abs(_penalty(problem, outer).excess(state.values))
    return largest(divide(excess, terms, jnp.sign(excess)))


def _is_feasible(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the rows and their multipliers pass the final test."""
    penalty = _penalty(problem, state.outer)
    excess, multipliers = jnp.abs(penalty.excess(state.values)), penalty.estimates(state.values)
    within = largest(excess * jnp.maximum(jnp.abs(multipliers), 1)) <= state.tol
    fine = _relative_excess(problem, state) <= problem.precision**0.75
    return jnp.where(state.tol < 0, fine, within | (fine & (largest(excess) <= state.tol)))


def _is_lost(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the subproblem is running away from the constraints."""
    excess = _penalty(problem, state.outer).excess(state.values)
    far = largest(excess / state.outer.row_units) > state.outer.ceiling
    return (far | (state.inner.status == Status.UNBOUNDED)) & (
        _relative_excess(problem, state) > 1e-6
    )


def _with_verdict(problem: FlatProblem, state: AugmentedState) -> AugmentedState:
    outer, inner, penalty = state.outer, state.inner.status, _penalty(problem, state.outer)
    feasible, violation = (
        _is_feasible(problem, state),
        norm(penalty.excess(state.values) / outer.row_units),
    )
    settled = (inner == Status.CONVERGED) | (inner == Status.STALLED)
    stagnant = largest(penalty.excess(state.values) / outer.row_units) > 0.999 * outer.violation
    # The objective no longer counts beside the penalty, so this is the least violation nearby.
    outweighed = outer.penalty * violation**2 > problem.precision**-0.5
    exhausted = outer.penalty > 10 / problem.precision
    distinct = _relative_excess(problem, state) > problem.precision**0.5
    infeasible = settled & stagnant & distinct & (outweighed | exhausted)

    stalled = (inner == Status.STALLED) & (
        feasible | ((outer.failures >= _MOST_FAILURES) & ~distinct)
    )
    status = jnp.where(
        stalled | (exhausted & (inner != Status.RUNNING)), Status.STALLED, Status.RUNNING
    )
    status = jnp.where(infeasible, Status.INFEASIBLE, status)
    status = jnp.where((inner == Status.UNBOUNDED) & ~_is_lost(problem, state), inner, status)
    status = jnp.where((inner == Status.CONVERGED) & feasible, inner, status)
    status = jnp.where(
        (inner == Status.NONFINITE) | ~all_finite(state.values), Status.NONFINITE, status
    )
    unmet = _unmet(problem, state.values, penalty.estimates(state.values))
    return dataclasses.replace(
        state,
        optimality=jnp.maximum(state.inner.optimality, unmet),
        status=jnp.where(state.status == Status.RUNNING, status, state.status).astype(jnp.int32),
    )
