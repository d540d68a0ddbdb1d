"""The solver's place in the life cycle."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...control import cut_derivatives, evaluate_guarded, is_reversible, when
from ...linalg.arithmetic import (
    LARGEST_SMALL,
    Flag,
    Scalar,
    Vector,
    all_finite,
    dot,
    finite_part,
    huge,
    largest,
    select,
)
from ...options import check_dense_size
from ...problem.equations import Equations
from ...problem.problem import FlatProblem
from ...status import Status
from ..base import AbstractSolver
from ..state import Evaluation, Evidence, FlatState, Outcome, Point, Verdict
from . import newton, quick
from .constants import EXACT, ITERATED
from .roots import find_terms, has_faded, is_running_off, is_within
from .state import EquationState, Found, Local, Reasons


class EquationSolver(AbstractSolver):
    """A quick iteration, and in each lane where that fails, Newton's steps in a trust region.

    If it `iterates`, the quick one is Anderson's. Otherwise, for a small system, it is Newton's.
    """

    iterates: bool = eqx.field(static=True)

    def _owner(self) -> str:
        return "fixed_point" if self.iterates else "root_find"

    def _prepare(self, problem: FlatProblem, posed: Any, layout: Any, x: Vector) -> Self:
        if _equations(problem).is_dense(len(x)):
            check_dense_size(len(x), self._owner(), "Give fn a reverse mode, to avoid them.")
        return self

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> EquationState:
        shared, has_quick = FlatState.blank_fields(x, tol), self.iterates or len(x) <= LARGEST_SMALL
        return EquationState(
            **shared,
            newton=newton.blank(x, _equations(problem).is_dense(len(x))),
            quick=quick.blank(x, self.iterates) if has_quick else None,
            reasons=Reasons(*[shared["accepted"]] * 4),
            escapes=shared["accepted"],
            waits=shared["fresh"],
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> EquationState:
        return blank

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        objective, x = _equations(problem), problem.unless(jnp.logical_not(live), state.trial)
        is_dense = objective.is_dense(len(x))
        both = lambda: evaluate_guarded(Equations.residuals_and_jacobian, objective, x)
        turned: Any = live & (state.quick is None or ~state.quick.goes_on)
        jacobian: Any
        if is_dense and not self.iterates:
            residuals, jacobian = both()
        else:
            residuals, jacobian = evaluate_guarded(Equations.residuals, objective, x), None
            if is_dense:
                jacobian = when(turned, lambda: both()[1], jnp.zeros_like(x, shape=2 * x.shape))
        finite, has_slope = all_finite((state.trial, residuals)), all_finite(jacobian)
        point = Point(state.trial, 0.5 * dot(residuals, residuals), residuals)
        if is_reversible():  # a rejected NaN would still reach the derivative, as 0 * NaN
            point, residuals, jacobian = cut_derivatives(~finite, (point, residuals, jacobian))
            residuals, jacobian = jax.tree.map(finite_part, (residuals, jacobian))

        def examined() -> tuple[Vector, Flag, Flag]:
            terms = find_terms(*lax.stop_gradient((problem, x, jacobian)))
            is_root = is_within(problem, residuals, terms, ITERATED)
            slopes = None if self.iterates else jacobian
            is_root &= ~has_faded(problem, residuals, Local(terms, slopes))
            return terms, is_root, is_running_off(problem, state, point, terms)

        if state.quick is None:
            guess, (terms, is_root, escapes) = None, examined()
        else:
            if self.iterates:
                guess = quick.by_anderson(problem, state, residuals)
            else:
                guess = quick.by_newton(problem, state, residuals, jacobian)
            wanted = turned | (live & (((state.tol < 0) & guess.is_near) | ~has_slope))
            unknown = jnp.zeros_like(x), wanted & False, wanted & False
            terms, is_root, escapes = when(wanted, examined, unknown)
        finite &= has_slope | is_root  # a root needs no slope, and sqrt(x) has none at its own
        moved = {} if guess is None else quick.judge(state, point, guess, finite, is_root)
        trial = Evaluation(point, finite, Found(Local(terms, jacobian), moved, finite & escapes))
        return trial

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> EquationState:
        if state.quick is None:
            return newton.start(state, start)
        return replace(state, **start.found.moved)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> EquationState:
        state = replace(state, escapes=trial.found.escapes)
        if state.quick is None:
            return newton.judge(problem, state, trial)
        turned = ~state.quick.goes_on

        def in_region() -> EquationState:
            started = newton.start(state, trial)
            judged = select(state.waits, started, newton.judge(problem, state, trial))
            return newton.propose(problem, judged, turned & state.is_live, self.iterates)

        # One branch holds the whole step, as each costs a copy of the state.
        return _where(turned, in_region, select(turned, state, replace(state, **trial.found.moved)))

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[EquationState, Verdict]:
        if state.quick is None:
            state = newton.propose(problem, state, state.status == Status.RUNNING, self.iterates)
        verdict = Verdict(*state.reasons)
        optimality = largest(state.point.gradient)
        converged = verdict.converged & ~state.escapes
        converged = jnp.where(state.tol < 0, converged, optimality <= state.tol)
        state = replace(state, optimality=optimality, reference=state.point.value)
        return state, verdict._replace(
            converged=converged, unbounded=verdict.unbounded | state.escapes
        )

    def _evidence(self, problem: FlatProblem, state: Any) -> Evidence:
        terms = _equations(problem).terms(state.point.x, problem.precision)[0]
        terms = jnp.maximum(terms, state.newton.local.terms)
        return [(state.point.gradient, EXACT * problem.precision * terms)]

    def _outcome(self, problem: FlatProblem, state: Any, candidate: Point) -> Outcome:
        back = (state.newton.bold > 0) & (state.status != Status.CONVERGED)
        back &= state.newton.anchor.value <= candidate.value
        point = select(back, state.newton.anchor, candidate)
        x = point.x
        side = jnp.where(problem.is_free(x), 0, -jnp.ones_like(x))
        sizes = jnp.maximum(jnp.abs(x), state.newton.sizes)
        return Outcome(point, largest(point.gradient), side, 1 / jnp.maximum(sizes, 1 / huge(x)))


def _equations(problem: FlatProblem) -> Equations:
    assert isinstance(problem.objective, Equations)
    return problem.objective


def _where(flag: Flag, compute: Callable[[], Any], otherwise: EquationState) -> EquationState:
    """`when`, for a step in the trust region, which changes only some fields."""
    names = "point", "trial", "radius", "ratios", "accepted", "newton", "reasons", "waits"
    fields = lambda state: {name: getattr(state, name) for name in names}
    return replace(otherwise, **when(flag, lambda: fields(compute()), fields(otherwise)))
