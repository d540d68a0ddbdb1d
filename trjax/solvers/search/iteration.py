"""One iteration: a poll, a model step, and the new step length."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    divide,
    dot,
    epsilon,
    huge,
    largest,
    norm,
    select,
    tiny,
)
from ...problem.problem import FlatProblem
from ...status import Status
from ..state import Point
from .model import estimate_gradient, learn, model_step, rescaled
from .poll import Poll, evaluate, make_poll, points_of
from .records import Model, Rules, SearchState
from .sizes import boosted, following
from .walls import Walls, walls_at

FIRST_LENGTH = 0.25
_WARM_LENGTH = 1e-2
_STREAK = 3  # expanding after every success spoils the model
_SHARES = (1.0, 0.25, 0.0625)  # of the model step, tried in turn


class Best(NamedTuple):
    x: Vector
    value: Scalar
    calls: Int[Array, ""]  # that finding it took


def poll_at(rules: Rules, problem: FlatProblem, state: SearchState) -> tuple[Walls, Poll]:
    walls = walls_at(problem, state.point.x, state.sizes)
    reach = jnp.minimum(rules.max_epsilon / jnp.max(state.sizes), state.length)
    return walls, make_poll(rules, walls, state.length, reach)


def iterate(rules: Rules, problem: FlatProblem, state: SearchState, live: Flag | bool) -> Any:
    (x, value, _), running = state.point, live & (state.status == Status.RUNNING)
    walls, poll = poll_at(rules, problem, state)
    points = points_of(problem, x, state.sizes, poll.steps)
    # A fresh state evaluates x itself, at the poll's call site.
    wanted = running & jnp.where(state.fresh, jnp.arange(len(points)) == 0, poll.used)
    points = jnp.where(state.fresh, x, points)
    target = value - _required_decrease(rules, state)
    # While the model pays, the slopes of a complete poll are worth more than the calls saved.
    hurried = bool(rules.sequential) & ~(rules.model & (state.model.pays | (state.streak >= 2)))
    width = 1 if rules.sequential else len(points) if problem.is_black_box else 4 * len(x)
    left, enough = rules.budget - state.spent, jnp.where(hurried, target, -jnp.inf)
    trials = evaluate(
        problem, x, points, wanted, left, min(width, len(points)), enough, state.winner
    )
    winner = jnp.argmin(trials.values).astype(jnp.int32)
    polled = Best(points[winner], trials.values[winner], trials.calls)

    complete = running & ~state.fresh & jnp.all(trials.tried == poll.used)
    changes = trials.values - jnp.where(complete, value, 0)
    noise = 4 * problem.precision * jnp.where(complete, jnp.abs(value), 0)
    gradient = estimate_gradient(state.model, poll.steps, changes, state.length)
    model = learn(state.model, x, state.sizes, gradient, noise / state.length)
    model = select(complete, model, state.model)
    modelled, step = Best(x, jnp.full_like(value, jnp.inf), 0 * left), 0 * x
    if rules.model:
        step = jnp.where(complete, model_step(model, walls, complete), 0)
        modelled, model = _try_model(
            problem, state, model, step, target, complete * (left - polled.calls)
        )
        model = select(complete, model, state.model)

    by_model = (modelled.value < target) & (modelled.value <= polled.value)
    best, by_poll = select(by_model, modelled, polled), polled.value < target
    accepted, spread = by_model | by_poll, largest(jnp.where(jnp.isfinite(changes), changes, 0))
    point = Point(
        jnp.where(accepted, best.x, x),
        jnp.where(accepted, best.value, value),
        model.gradient / state.sizes,
    )
    moved, sizes = norm((point.x - x) / state.sizes), state.sizes
    if rules.initial is None:
        larger = boosted(
            problem, sizes, poll.steps, jnp.where(trials.tried, changes, 0), state.length, noise
        )
        sizes = following(problem, jnp.where(complete, larger, sizes), point.x)
    steady, limit = jnp.all(sizes == state.sizes), _final_length(problem, state)

    streak = jnp.where(by_poll & ~by_model, state.streak + 1, 0)
    length = jnp.where(streak >= _STREAK, rules.expansion, 1) * state.length
    # A shorter poll sharpens the model's gradient, until rounding blurs it.
    shorter = rules.contraction * state.length
    if rules.model:
        shorter = jnp.clip(norm(step), rules.contraction * shorter, shorter)
    shorter = jnp.maximum(shorter, jnp.minimum(state.length, 0.999 * limit))
    sharp = spread > 1e3 * noise
    settled = complete & ~by_poll & (moved <= state.length)
    length = jnp.where(steady & (settled | (by_model & sharp)), shorter, length)

    ends = settled & steady & (state.length <= limit)
    # A step that rounds to nothing, or a failed point, says nothing about the slope.
    informs = jnp.isfinite(trials.values) & jnp.any(points != x, axis=1)
    certified = poll.sound & jnp.all(informs | ~(poll.needed & poll.used))
    blurred = settled & ~jnp.any(informs) & jnp.any(poll.used) & (state.length < problem.precision)
    status = jnp.where(ends & certified, Status.CONVERGED, Status.STALLED)
    status = jnp.where(ends | blurred, status, Status.RUNNING)
    escaped = (point.value < state.floor) | (largest(point.x) > huge(x) ** 0.5)
    status = jnp.where(accepted & escaped, Status.UNBOUNDED, status)
    count = polled.calls + modelled.calls
    stepped = dataclasses.replace(
        state,
        point=point,
        ratios=divide(value - point.value, spread)[None],
        accepted=accepted,
        steps=state.steps + 1,
        evaluations=state.evaluations + count,
        status=status.astype(jnp.int32),
        sizes=sizes,
        length=jnp.where(ends, state.length, length),
        streak=streak % _STREAK,
        winner=jnp.where(by_poll, winner, state.winner),
        spread=jnp.where(complete, spread, state.spread),
        shortfall=jnp.where(settled, _shortfall(model, step, state.length, changes), huge(x)),
        model=rescaled(model, sizes / state.sizes),
    )
    after = select(state.fresh, _started(state, polled), stepped)
    spent, radius = state.spent + count, after.length * jnp.max(after.sizes)
    exhausted = (after.status == Status.RUNNING) & (spent >= rules.budget)
    after = dataclasses.replace(
        after,
        optimality=radius,
        radius=radius,
        reference=after.point.value,
        status=jnp.where(exhausted, int(Status.MAX_STEPS), after.status),
        spent=spent,
    )
    return select(jnp.asarray(live), after, state)


def _required_decrease(rules: Rules, state: SearchState) -> Scalar:
    """The forcing function. The default takes its unit from the last complete poll."""
    radius = state.length * jnp.max(state.sizes)
    if rules.forcing_function is not None:
        return jnp.asarray(rules.forcing_function(radius), radius.dtype)
    if rules.forcing is not None:
        return rules.forcing * radius**2
    return 1e-4 * state.spread * jnp.clip(state.length, 1e-3, 1)


def _final_length(problem: FlatProblem, state: SearchState) -> Scalar:
    """With tol=None, where values stop telling points apart."""
    share = jnp.clip(largest(state.point.x / state.sizes), 1e-3, None)
    given = jnp.maximum(state.tol / jnp.max(state.sizes), tiny(share))
    return jnp.where(state.tol < 0, problem.precision**0.5 * share, given)


def _try_model(
    problem: FlatProblem,
    state: SearchState,
    model: Model,
    step: Vector,
    target: Scalar,
    left: Array,
) -> tuple[Best, Model]:
    x, shares = state.point.x, jnp.asarray(_SHARES, step.dtype)
    points = points_of(problem, x, state.sizes, shares[:, None] * step)
    # Backtracking within the poll's own range would tell nothing new.
    wanted = jnp.any(points != x, axis=1) & (
        (shares == 1) | (shares * norm(step) > 0.1 * state.length)
    )
    trials = evaluate(problem, x, points, wanted, left, 1, target)
    index = jnp.argmin(trials.values)
    pays, taken = trials.values[index] < target, shares[index] * norm(step)
    reach = jnp.where(pays & (index == 0), jnp.maximum(model.reach, 4 * taken), model.reach / 2)
    model = model._replace(pays=pays, reach=jnp.maximum(reach, 4 * state.length))
    return Best(points[index], trials.values[index], trials.calls), model


def _shortfall(model: Model, step: Vector, length: Scalar, changes: Vector) -> Scalar:
    """After a failed poll: what the model promises, or what curvature hides within the length."""
    least = jnp.min(jnp.abs(changes))
    return jnp.where(
        jnp.any(step != 0),
        jnp.abs(dot(model.gradient, step)),
        jnp.where(jnp.isfinite(least), least, 0),
    )


def _started(state: SearchState, found: Best) -> SearchState:
    """After evaluating a start. With the same value there, a resumed run goes on unchanged."""
    rounding = 100 * epsilon(found.value) * jnp.abs(state.point.value)  # as another compiler's
    same = (state.evaluations > 0) & (jnp.abs(found.value - state.point.value) <= rounding)
    failed = (state.status == Status.RUNNING) & ~jnp.isfinite(found.value)
    size = jnp.where(failed, 1, jnp.maximum(jnp.abs(found.value), 1))
    model = state.model._replace(
        x=state.point.x, pays=jnp.ones_like(same), reach=jnp.maximum(state.model.reach, 1)
    )
    anew = dataclasses.replace(
        state,
        point=state.point._replace(value=found.value),
        steps=0 * state.steps,
        evaluations=0 * state.evaluations,
        status=jnp.where(failed, int(Status.NONFINITE), state.status),
        length=jnp.maximum(state.length, _WARM_LENGTH),
        shortfall=jnp.full_like(size, huge(size)),
        floor=-jnp.minimum(size, huge(size) / 1e20) * 1e20,
        model=model,
    )
    state = select(same, state, anew)
    return dataclasses.replace(
        state, evaluations=state.evaluations + found.calls, fresh=jnp.zeros_like(same)
    )
