"""One iteration of Kolda, Lewis and Torczon (2006): poll, and then move or contract.

The model step and the variables' `sizes` are additions. Without them, no model step is ever lower,
and the sizes are constant.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, dot, huge, norm, select
from ...problem.problem import FlatProblem
from ...status import Status
from ..state import Evaluation, Point, Verdict
from .lengths import final_length, forcing
from .model import Modelled, is_above_noise, rescaled, try_model
from .poll import poll_at, run_poll
from .sizes import next_sizes
from .state import Rules, SearchState


def explore(
    rules: Rules, problem: FlatProblem, state: SearchState, live: Flag | bool
) -> Evaluation:
    """All the evaluations of an iteration."""
    # Take the generators of the cone of moves that keep clear of the constraints within epsilon.
    constraints, poll = poll_at(rules, problem, state)
    # Look along them for a feasible point with sufficient decrease.
    target, running = state.point.value - forcing(rules, state), state.status == Status.RUNNING
    polled = run_poll(rules, problem, state, poll, target, live & running)
    modelled = try_model(rules, problem, state, constraints, polled, target)
    point = Point(state.point.x, polled.best.value, state.model.gradient / state.sizes)
    calls = polled.best.calls + modelled.best.calls
    return Evaluation(point, jnp.isfinite(point.value), (target, polled, modelled), calls)


def judge(rules: Rules, problem: FlatProblem, state: SearchState, found: Evaluation) -> SearchState:
    (x, value, _), (target, polled, modelled) = state.point, found.found

    # If there is such a point, the iteration is successful, and moves there.
    by_poll = polled.best.value < target
    by_model = (modelled.best.value < target) & (modelled.best.value <= polled.best.value)
    accepted, best = by_poll | by_model, select(by_model, modelled.best, polled.best)
    gradient = modelled.model.gradient / state.sizes
    point = select(accepted, Point(best.x, best.value, gradient), Point(x, value, gradient))
    failed = polled.complete & ~by_poll & (norm((point.x - x) / state.sizes) <= state.length)
    sizes = next_sizes(rules, problem, state, polled, point.x)
    steady = jnp.all(sizes == state.sizes)

    # The step length may expand after a success, and must contract after a failure.
    streak = jnp.where(by_poll & ~by_model, state.streak + 1, 0)
    length = jnp.where(streak >= rules.streak, rules.expansion, 1) * state.length
    contracts = steady & (failed | (by_model & is_above_noise(polled)))
    length = jnp.where(contracts, rules.contracted(rules, problem, state, modelled.step), length)

    # The search stops at a failure with a length within the tolerance.
    ends = failed & steady & (state.length <= final_length(problem, state))
    return replace(
        state,
        point=point,
        ratios=divide(value - point.value, polled.spread)[None],
        reference=point.value,
        accepted=accepted,
        sizes=sizes,
        length=jnp.where(ends, state.length, length),
        streak=streak % rules.streak,
        winner=jnp.where(by_poll, polled.winner, state.winner),
        spread=jnp.where(polled.complete, polled.spread, state.spread),
        spent=state.spent + found.calls,
        shortfall=jnp.where(failed, _shortfall(modelled, polled.changes), huge(x)),
        model=rescaled(modelled.model, sizes / state.sizes),
        ended=ends | (failed & polled.is_void & (state.length < problem.precision)),
        certified=ends & polled.certifies,
    )


def verdict(rules: Rules, state: SearchState) -> Verdict:
    diverged = state.accepted & state.progress.has_diverged(*state.point[:2])
    return Verdict(state.certified, state.ended, diverged, exhausted=state.spent >= rules.budget)


def _shortfall(modelled: Modelled, changes: Vector) -> Scalar:
    """The decrease left after a failed poll: the model's, or else the poll's least change."""
    least, slope = jnp.min(jnp.abs(changes)), jnp.abs(dot(modelled.model.gradient, modelled.step))
    return jnp.where(jnp.any(modelled.step != 0), slope, jnp.where(jnp.isfinite(least), least, 0))
