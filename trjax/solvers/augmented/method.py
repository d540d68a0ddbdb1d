"""The outer iteration. One step is one step of the inner solver.

When its subproblem is solved well enough, the next step begins with new multipliers or a larger
penalty.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...control import evaluate_guarded, when
from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite, dot, largest, select
from ...linalg.probing import signs
from ...problem.problem import FlatProblem, Posed
from ...status import Status
from ...variables.layout import Layout
from .. import life_cycle
from ..common.constants import RECOMPUTED
from ..common.scaling import distance_to_limits, evened, mean_of, sizes_of, unit_for
from ..method import Method
from ..state import Evaluation, Evidence, FlatState, Outcome, Point, Verdict
from . import constants
from .multipliers import with_refined_multipliers
from .state import AugmentedState, Outer, excess_of, first_outer, penalty_of, subproblem_of
from .stopping import is_diverging, is_feasible, penalty_dominates, row_residual, verdict


class AugmentedMethod(Method):
    _inner: Method
    _penalty: Scalar

    def _owner(self) -> str:
        return "AugmentedLagrangian"

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self._penalty > 0) & (self._penalty < jnp.inf), "0 < penalty < inf"

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Any:
        return self

    def _semi_axes(self, state: AugmentedState) -> Vector:
        return self._inner._semi_axes(state.inner)

    def _keeps_charts(self, state: AugmentedState) -> bool:
        """The inner solver moves them."""
        return True

    def _needs_derivatives(self) -> bool:
        return self._inner._needs_derivatives()

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> AugmentedState:
        outer = first_outer(problem, x)
        inner = life_cycle.blank_state(self._inner, subproblem_of(problem, outer), x, tol)
        shared = FlatState.blank_fields(x, tol) | {"radius": inner.radius, "ratios": inner.ratios}
        return AugmentedState(**shared, inner=inner, outer=outer, values=outer.multipliers)

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> AugmentedState:
        """A warm start keeps the multipliers, the penalty and the units."""
        x, subproblem = blank.point.x, subproblem_of(problem, earlier.outer)
        inner = life_cycle.restart(self._inner, subproblem, earlier.inner, x)
        history = {"violation": blank.outer.violation, "failures": blank.outer.failures}
        outer = earlier.outer._replace(anchor=x, charts=blank.charts, **history)
        return replace(blank, inner=inner, outer=outer)

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        """The inner solver's step, on a new subproblem if the last one is solved."""
        updates = live & ~state.fresh & self._is_solved(problem, state)
        outer = when(updates, lambda: self._next_outer(problem, state, updates), state.outer)
        subproblem, last = subproblem_of(problem, outer), replace(state.inner, tol=state.tol)
        again = self._restart(subproblem, replace(last, charts=outer.charts), outer.anchor)
        last = select(updates, again, last)
        inner = life_cycle.advance(self._inner, subproblem, last, live)
        value, values = self._measure(problem.in_charts(inner.charts), outer, inner, live)
        point, calls = inner.point._replace(value=value), inner.evaluations - last.evaluations
        return Evaluation(point, all_finite(values), (inner, outer, values, updates), calls)

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> AugmentedState:
        return self._judge(problem, state, start)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> AugmentedState:
        inner, outer, values, updated = trial.found
        return replace(
            state,
            point=trial.point,
            radius=inner.radius,
            ratios=inner.ratios,
            reference=trial.point.value + (inner.reference - inner.point.value),
            accepted=inner.accepted & ~updated,
            inner=inner,
            outer=outer,
            values=values,
            charts=inner.charts,
        )

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[AugmentedState, Verdict]:
        multipliers = penalty_of(problem, state.outer).estimates(state.values)
        residual = row_residual(problem, state.values, multipliers)
        optimality = jnp.maximum(state.inner.optimality, residual)
        proposed = replace(state, trial=state.inner.trial, optimality=optimality)
        return proposed, verdict(self._attainable(problem), state)

    def _evidence(self, problem: FlatProblem, state: AugmentedState) -> Evidence:
        rows = state.values, RECOMPUTED * problem.precision * state.row_terms
        return [rows, *self._inner._evidence(subproblem_of(problem, state.outer), state.inner)]

    def _restart(self, subproblem: FlatProblem, inner: Any, x: Vector) -> Any:
        return life_cycle.restart(self._inner, subproblem, inner, x)

    def _measure(self, problem: FlatProblem, outer: Outer, inner: Any, live: Flag | bool) -> Any:
        """The objective and the rows at the inner solver's point."""
        return evaluate_guarded(measure, problem, inner.point.x)

    def _attainable(self, problem: FlatProblem) -> FlatProblem:
        """The problem, with the precision that the inner solver can reach."""
        return problem

    def _has_units(self, state: AugmentedState) -> Flag | bool:
        return True

    def _is_solved(self, problem: FlatProblem, state: AugmentedState) -> Flag:
        """Whether the subproblem can gain little beside an update of the multipliers."""
        outer, subproblem = state.outer, subproblem_of(problem, state.outer)
        excess = excess_of(problem, state)
        violation = largest(excess / outer.row_units)
        gain = dot(outer.penalties * excess, excess) * jnp.minimum(violation, 1)
        left = self._inner._shortfall(subproblem, state.inner)
        early = (left <= constants.SOLVED * gain) & (state.inner.steps > 0)
        # A long way from the constraints, a subproblem may never be worth finishing.
        early |= (state.inner.steps >= constants.MANY_STEPS) & (violation >= outer.violation)
        attainable = self._attainable(problem)
        early &= ~is_feasible(attainable, state) & ~penalty_dominates(attainable, state)
        ended = state.inner.status != Status.RUNNING
        solved = ended | early | is_diverging(problem, state)
        return jnp.where(outer.penalty == 0, self._has_units(state), solved)

    def _next_outer(self, problem: FlatProblem, state: AugmentedState, live: Flag) -> Outer:
        outer, penalty = state.outer, penalty_of(problem, state.outer)
        violation = largest(excess_of(problem, state) / outer.row_units)
        fell = violation <= constants.ENOUGH_FALL * outer.violation
        fell_a_little = violation <= constants.SOME_FALL * outer.violation
        stalled = state.inner.status == Status.STALLED
        keeps = fell | is_feasible(self._attainable(problem), state)
        moved = outer._replace(
            # Without progress, the multipliers would diverge with the penalty.
            multipliers=jnp.where(
                fell_a_little, penalty.estimates(state.values), outer.multipliers
            ),
            penalty=jnp.where(keeps, 1, constants.GROWTH) * outer.penalty,
            anchor=state.point.x,
            charts=state.charts,
            violation=violation,
            failures=jnp.where(stalled & ~(fell_a_little & (violation > 0)), outer.failures + 1, 0),
        )
        repeated = outer._replace(penalty=constants.GROWTH**2 * outer.penalty)
        moved = select(is_diverging(problem, state), repeated, moved)
        first = live & (outer.penalty == 0)
        return when(first, lambda: self._with_units(problem, state, first), moved)

    def _with_units(self, problem: FlatProblem, state: AugmentedState, live: Flag) -> Outer:
        """The rows' units come from differences, so that no derivative is needed."""
        assert problem.rows is not None
        rows, x = problem.rows, state.point.x
        size, length = sizes_of(x, x != 0), constants.PROBE_LENGTH

        def slopes(probe: Array) -> Vector:
            sides = signs(probe // 2, x) * (1 - 2 * (probe % 2)).astype(x.dtype)
            point = problem.unless(~live, problem.project(x + length * size * sides))
            change = jnp.abs(rows.function(point) - state.values)
            return jnp.where(jnp.isfinite(change), change, 0) / length

        probes = jnp.arange(2 * constants.PROBES)
        terms = jnp.max(lax.stop_gradient(lax.map(slopes, probes)), axis=0)
        sizes = jnp.maximum(terms, distance_to_limits(state.values, rows.limits))
        sizes = jnp.concatenate([*map(_evened, rows.by_array(sizes))])
        row_units = unit_for(sizes, constants.WIDEST)
        violation = largest((state.values - rows.limits.clip(state.values)) / row_units)
        return state.outer._replace(
            penalty=self._penalty,
            row_units=row_units,
            row_terms=terms / largest(size),
            unit=unit_for(self._objective_change(problem, state, size), constants.WIDEST),
            violation=violation,
            ceiling=constants.MOST_VIOLATION * jnp.maximum(violation, 1),
        )

    def _objective_change(
        self, problem: FlatProblem, state: AugmentedState, size: Vector
    ) -> Scalar:
        """How much the objective changes over a move of `size`."""
        subproblem = subproblem_of(problem, state.outer)
        scale = life_cycle.outcome(self._inner, subproblem, state.inner).scale
        slope = dot(jnp.abs(state.point.gradient), size)
        return jnp.maximum(slope, constants.CURVATURE_SHARE * largest(scale * size) ** 2)

    def _final_measure(self, problem: FlatProblem, state: AugmentedState, outcome: Outcome) -> Any:
        """The value, the rows and the optimality at the point that the inner solver returns."""
        value, values = evaluate_guarded(measure, problem, outcome.point.x)
        residual = row_residual(problem, values, penalty_of(problem, state.outer).estimates(values))
        return value, values, jnp.maximum(outcome.optimality, residual)

    def _outcome(self, problem: FlatProblem, state: AugmentedState, candidate: Point) -> Outcome:
        outer = state.outer
        inner = replace(state.inner, status=state.status)
        outcome = life_cycle.outcome(self._inner, subproblem_of(problem, outer), inner)
        problem = problem.in_charts(outcome.charts)
        value, values, optimality = self._final_measure(problem, state, outcome)
        outcome = outcome._replace(
            point=outcome.point._replace(value=value),
            optimality=optimality,
            multipliers=penalty_of(problem, outer).estimates(values),
            row_scale=jnp.where(outer.penalty > 0, outer.penalties, 1) ** -0.5,
        )
        if problem.is_coupled or not self._needs_derivatives() or problem.is_black_box:
            return outcome
        is_at_limit = (state.status == Status.CONVERGED) & (state.tol < 0)
        refined = lambda: with_refined_multipliers(problem, outer, outcome, values)
        return when(is_at_limit, refined, outcome)


def measure(problem: FlatProblem, x: Vector) -> tuple[Scalar, Vector]:
    assert problem.rows is not None
    return problem.objective.value(x), problem.rows.function(x)


def _evened(sizes: Vector) -> Vector:
    """The rows of one array share a size, unless they differ by more than a grid explains.

    Uneven penalties would spoil the conditioning of a discretised problem.
    """
    known = sizes > 0
    logs, zone = jnp.log(jnp.where(known, sizes, 1)), math.log(max(len(sizes), 1))
    return jnp.exp(evened(logs, known, mean_of(logs, known), zone))
