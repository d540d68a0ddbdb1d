"""One iteration of Kolda, Lewis and Torczon (2006): poll, and then move or contract.

Lines that use `rules.model` or the `sizes` are no part of that method.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    divide,
    dot,
    huge,
    largest,
    norm,
    select,
    tiny,
)
from ...problem.problem import FlatProblem
from ...status import Status
from ..common.noise import rounding_error
from ..state import Evaluation, Point, Verdict
from . import constants
from .constraints import Constraints, constraints_at
from .model import estimate_gradient, learn, model_step, rescaled
from .poll import Poll, evaluate, make_poll, points_of
from .sizes import boosted, following
from .state import Model, Rules, SearchState


class Best(NamedTuple):
    x: Vector
    value: Scalar
    calls: Int[Array, ""]  # that finding it took


class Polled(NamedTuple):
    best: Best
    winner: Int[Array, ""]
    steps: Array
    changes: Vector  # of the value; they mean nothing unless the poll is complete
    complete: Flag
    certain: Flag  # every generator of the cone gave a value
    blind: Flag  # no step did


class Modelled(NamedTuple):
    best: Best
    step: Vector
    model: Model


def poll_at(rules: Rules, problem: FlatProblem, state: SearchState) -> tuple[Constraints, Poll]:
    """The generators of the cone of moves that keep clear of the constraints within epsilon."""
    constraints = constraints_at(problem, state.point.x, state.sizes)
    epsilon = jnp.minimum(rules.max_epsilon / jnp.max(state.sizes), state.length)
    return constraints, make_poll(rules, constraints, state.length, epsilon)


def explore(
    rules: Rules, problem: FlatProblem, state: SearchState, live: Flag | bool
) -> Evaluation:
    """All the evaluations of an iteration."""
    constraints, poll = poll_at(rules, problem, state)
    polled = _run_poll(rules, problem, state, poll, live & (state.status == Status.RUNNING))
    modelled = _try_model(rules, problem, state, constraints, polled)
    point = Point(state.point.x, polled.best.value, state.model.gradient / state.sizes)
    calls = polled.best.calls + modelled.best.calls
    return Evaluation(point, jnp.isfinite(point.value), (polled, modelled), calls)


def judge(rules: Rules, problem: FlatProblem, state: SearchState, found: Evaluation) -> SearchState:
    (x, value, _), (polled, modelled) = state.point, found.found

    # The iteration succeeds if a point gives the sufficient decrease.
    target = value - _forcing(rules, state)
    by_poll = polled.best.value < target
    by_model = (modelled.best.value < target) & (modelled.best.value <= polled.best.value)
    accepted, best = by_poll | by_model, select(by_model, modelled.best, polled.best)
    gradient = modelled.model.gradient / state.sizes
    point = select(accepted, Point(best.x, best.value, gradient), Point(x, value, gradient))
    failed = polled.complete & ~by_poll & (norm((point.x - x) / state.sizes) <= state.length)

    spread = largest(jnp.where(jnp.isfinite(polled.changes), polled.changes, 0))
    sizes, noise = state.sizes, _noise(problem, state, polled.complete)
    if rules.initial is None:
        larger = boosted(problem, sizes, polled.steps, polled.changes, state.length, noise)
        sizes = following(problem, jnp.where(polled.complete, larger, sizes), point.x)
    steady = jnp.all(sizes == state.sizes)

    # The step length may grow after a success, and must shrink after a failure.
    streak, period = jnp.where(by_poll & ~by_model, state.streak + 1, 0), rules.streak
    length = jnp.where(streak >= period, rules.expansion, 1) * state.length
    shrinks = steady & (failed | (by_model & (spread > constants.SHARP * noise)))
    length = jnp.where(shrinks, _contracted(rules, problem, state, modelled.step), length)

    # It stops at a failure with a length within the tolerance.
    ends = failed & steady & (state.length <= _final_length(problem, state))
    return replace(
        state,
        point=point,
        ratios=divide(value - point.value, spread)[None],
        reference=point.value,
        accepted=accepted,
        sizes=sizes,
        length=jnp.where(ends, state.length, length),
        streak=streak % period,
        winner=jnp.where(by_poll, polled.winner, state.winner),
        spread=jnp.where(polled.complete, spread, state.spread),
        spent=state.spent + found.calls,
        shortfall=jnp.where(failed, _shortfall(modelled, polled.changes), huge(x)),
        model=rescaled(modelled.model, sizes / state.sizes),
        ended=ends | (failed & polled.blind & (state.length < problem.precision)),
        certified=ends & polled.certain,
    )


def verdict(rules: Rules, state: SearchState) -> Verdict:
    diverged = state.accepted & state.progress.has_diverged(*state.point[:2])
    return Verdict(state.certified, state.ended, diverged, exhausted=state.spent >= rules.budget)


def _run_poll(
    rules: Rules, problem: FlatProblem, state: SearchState, poll: Poll, running: Flag
) -> Polled:
    (x, value, _), count = state.point, len(poll.steps)
    # A fresh state evaluates x itself, at the poll's call site.
    points = jnp.where(state.fresh, x, points_of(problem, x, state.sizes, poll.steps))
    wanted = running & jnp.where(state.fresh, jnp.arange(count) == 0, poll.used)
    # While the model pays, the slopes of a complete poll are worth more than the calls saved.
    pays = rules.model & (state.model.pays | (state.streak >= constants.STREAK - 1))
    enough = jnp.where(bool(rules.sequential) & ~pays, value - _forcing(rules, state), -jnp.inf)
    width = 1 if rules.sequential else count if problem.is_black_box else min(4 * len(x), count)
    left = rules.budget - state.spent
    trials = evaluate(problem, x, points, wanted, left, width, enough, state.winner)
    winner = jnp.argmin(trials.values).astype(jnp.int32)
    complete = running & ~state.fresh & jnp.all(trials.tried == poll.used)
    # A step that rounds to nothing, or a failed point, says nothing about the slope.
    informs = jnp.isfinite(trials.values) & jnp.any(points != x, axis=1)
    return Polled(
        Best(points[winner], trials.values[winner], trials.calls),
        winner,
        poll.steps,
        trials.values - jnp.where(complete, value, 0),
        complete,
        poll.sound & jnp.all(informs | ~(poll.needed & poll.used)),
        ~jnp.any(informs) & jnp.any(poll.used),
    )


def _try_model(
    rules: Rules, problem: FlatProblem, state: SearchState, constraints: Constraints, polled: Polled
) -> Modelled:
    """Learn from a complete poll, and backtrack along the model's step."""
    (x, value, _), complete, length = state.point, polled.complete, state.length
    gradient = estimate_gradient(state.model, polled.steps, polled.changes, length)
    model = learn(state.model, x, state.sizes, gradient, _noise(problem, state, complete) / length)
    model = select(complete, model, state.model)
    if not rules.model:
        return Modelled(Best(x, jnp.full_like(value, jnp.inf), 0 * state.spent), 0 * x, model)
    step = jnp.where(complete, model_step(model, constraints, complete), 0)
    shares, target = jnp.asarray(constants.SHARES, step.dtype), value - _forcing(rules, state)
    points = points_of(problem, x, state.sizes, shares[:, None] * step)
    long = (shares == 1) | (shares * norm(step) > constants.SHORTEST_SHARE * length)
    left = complete * (rules.budget - state.spent - polled.best.calls)
    trials = evaluate(problem, x, points, long & jnp.any(points != x, axis=1), left, 1, target)
    index = jnp.argmin(trials.values)
    pays, further = trials.values[index] < target, constants.REACH * norm(step)
    reach = jnp.where(pays & (index == 0), jnp.maximum(model.reach, further), model.reach / 2)
    tried = model._replace(pays=pays, reach=jnp.maximum(reach, constants.REACH * length))
    best = Best(points[index], trials.values[index], trials.calls)
    return Modelled(best, step, select(complete, tried, model))


def _noise(problem: FlatProblem, state: SearchState, complete: Flag) -> Scalar:
    return rounding_error(jnp.where(complete, jnp.abs(state.point.value), 0), problem.precision)


def _forcing(rules: Rules, state: SearchState) -> Scalar:
    """The sufficient decrease. The default takes its unit from the last complete poll."""
    radius = state.length * jnp.max(state.sizes)
    if rules.forcing_function is not None:
        return jnp.asarray(rules.forcing_function(radius), radius.dtype)
    if rules.forcing is not None:
        return rules.forcing * radius**2
    length = jnp.clip(state.length, constants.LEAST_FORCED_LENGTH, 1)
    return constants.FORCING * state.spread * length


def _contracted(rules: Rules, problem: FlatProblem, state: SearchState, step: Vector) -> Scalar:
    shorter = rules.contraction * state.length
    if rules.textbook:
        return shorter
    if rules.model:  # a shorter poll sharpens its gradient, until rounding blurs that
        shorter = jnp.clip(norm(step), rules.contraction * shorter, shorter)
    last = (1 - constants.SHORTEST) * _final_length(problem, state)
    return jnp.maximum(shorter, jnp.minimum(state.length, last))


def _final_length(problem: FlatProblem, state: SearchState) -> Scalar:
    """With tol=None, where values stop telling points apart."""
    share = jnp.maximum(largest(state.point.x / state.sizes), constants.SMALLEST_X)
    given = jnp.maximum(state.tol / jnp.max(state.sizes), tiny(share))
    return jnp.where(state.tol < 0, problem.precision**0.5 * share, given)


def _shortfall(modelled: Modelled, changes: Vector) -> Scalar:
    """After a failed poll: what the model promises, or what curvature hides within the length."""
    least, promise = jnp.min(jnp.abs(changes)), jnp.abs(dot(modelled.model.gradient, modelled.step))
    return jnp.where(jnp.any(modelled.step != 0), promise, jnp.where(jnp.isfinite(least), least, 0))
