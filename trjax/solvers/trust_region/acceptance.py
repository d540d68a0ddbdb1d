"""The first half of a step: judging the trial point. NaN and rounding noise are decided here."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    all_finite,
    divide,
    dot,
    huge,
    norm,
    root,
    select,
)
from ...linalg.control import cut_derivatives, is_reversible, when
from ...models.base import AbstractModel, Move
from ...problem.problem import FlatProblem
from ...radius import Trial
from ...status import Status
from ..state import Point
from .records import Event, Parts, TrustRegionState
from .stopping import Journey

_LEAST_RATIO = 1e-4
_WILD_RATIO = -100  # below this, a trial says nothing of the curvature at x
_LEAP, _LEAP_PERIOD = 100, 64
_RATIO_LIMIT = 1e6  # ratios are clipped to this size; a non-finite trial gets minus this


def evaluate_trial(
    model: AbstractModel, problem: FlatProblem, state: TrustRegionState
) -> tuple[Point, Any]:
    """The trial point, and what the model found there."""
    x = state.proposal.x
    inputs = (problem.objective, x, state.memory)
    if is_reversible():
        # A rejected NaN would still reach the gradient, as 0 * NaN. So look first.
        objective, probe, _ = lax.stop_gradient(inputs)
        inputs = cut_derivatives(~all_finite((probe, objective.gradient_and_value(probe))), inputs)
    value, gradient, found = model._evaluate(*inputs, state.evaluations == 0)
    outputs = (Point(x, value, gradient), found)
    return cut_derivatives(~all_finite(outputs[0]), outputs) if is_reversible() else outputs


def judge(
    parts: Parts, problem: FlatProblem, state: TrustRegionState, trial: Point, found: Any
) -> tuple[TrustRegionState, Event]:
    """Accept or reject the trial, resize the region, and update the model and the reference."""
    proposal, finite = state.proposal, all_finite(trial)
    # A resumed run goes on as if it had never stopped, unless the problem has changed.
    resumed = state.fresh & finite & (state.evaluations > 0)
    usable = select(finite, trial, state.point)
    noisy = ~state.fresh & finite & _is_noisy(problem, state, usable)
    # Both cases need a projection, and share it since it is slow to compile.
    x, _, gradient = select(noisy, trial, state.point)
    measure = lambda: norm(problem.descent(x, gradient, state.scale) / state.scale)
    slope = when(resumed | noisy, measure, proposal.slope)
    anew = state.fresh & ~when(resumed, lambda: _is_same(problem, state, trial, slope), resumed)
    renewed, stepped = ~state.fresh & state.renewing, ~state.fresh & ~state.renewing
    restarted = anew | renewed

    ratio = jnp.where(finite, _ratio(problem, state, usable, noisy, slope), -_RATIO_LIMIT)
    accepted = jnp.where(stepped, ratio >= _LEAST_RATIO, restarted)
    point = select(accepted, trial, state.point)

    steps = jnp.where(anew, 0, state.steps + (~state.fresh).astype(jnp.int32))
    ratios = jnp.concatenate([ratio[None], state.ratios[:-1]])
    tried = Trial(state.radius, proposal.length, accepted, ratios, jnp.maximum(steps, 1))
    radius, carry = parts.radius.update(tried, state.carry)
    radius = _safeguard(parts, radius, tried, state.journey)

    step, gradient = trial.x - state.point.x, jnp.where(finite, trial.gradient, 0)
    change, informative = gradient - state.point.gradient, stepped & (ratio > _WILD_RATIO)
    first = (state.evaluations == 0) | renewed
    move = Move(trial.x, gradient, step, change, informative, accepted & finite, first)

    earlier = jnp.concatenate([state.point.value[None], state.earlier])[:-1]
    earlier = jnp.where(restarted, point.value, jnp.where(accepted, earlier, state.earlier))
    # A warm start keeps the variables' sizes, which an answer of zero no longer shows.
    journey = Journey.start(point.x, point.value, jnp.where(anew, state.journey.extent, 0))
    failed = restarted & ~finite & (state.status == Status.RUNNING)
    judged = dataclasses.replace(
        state,
        point=point,
        radius=jnp.where(stepped, radius.astype(ratio.dtype), state.radius),
        ratios=jnp.where(stepped, ratios, jnp.where(restarted, 0, state.ratios)),
        reference=parts.reference._reference(point.value, earlier),
        accepted=jnp.where(state.fresh, state.accepted, accepted & stepped),
        steps=steps,
        evaluations=jnp.where(anew, 0, state.evaluations) + 1,
        status=jnp.where(failed, int(Status.NONFINITE), state.status),
        fresh=jnp.zeros_like(state.fresh),
        memory=parts.model._update(state.memory, found, move),
        carry=select(stepped, carry, select(anew, parts.radius.init(0 * ratio), state.carry)),
        shift=jnp.where(stepped, proposal.shift, jnp.where(restarted, 0, state.shift)),
        earlier=earlier,
        best=state.best and select(anew | (point.value <= state.best.value), point, state.best),
        journey=select(restarted, journey, state.journey),
    )
    return judged, Event(step, stepped, accepted, restarted)


def _is_same(problem: FlatProblem, state: TrustRegionState, trial: Point, slope: Scalar) -> Flag:
    """Whether evaluating the state's point again gave what it gave before, up to rounding."""
    (x, value, gradient), scale, proposal = state.point, state.scale, state.proposal
    # The slope changes with the constraints.
    change = norm((trial.gradient - gradient) / scale) + jnp.abs(slope - proposal.slope)
    size = norm(gradient / scale) + norm(scale * x) + root(jnp.abs(value))
    same_value = jnp.abs(trial.value - value) <= proposal.noise.cancelled
    return jnp.all(trial.x == x) & same_value & (change <= 100 * problem.precision * size)


def _change(state: TrustRegionState, trial: Point) -> Scalar:
    # The rise is from the lowest value, so that a wrong derivative cannot creep uphill.
    return jnp.maximum(state.proposal.predicted, trial.value - state.journey.lowest_value)


def _is_noisy(problem: FlatProblem, state: TrustRegionState, trial: Point) -> Flag:
    """Whether the values may differ by no more than their rounding errors."""
    rounding = problem.precision**0.5 * jnp.abs(state.point.value)
    return _change(state, trial) <= jnp.maximum(state.proposal.noise.cancelled, rounding)


def _ratio(
    problem: FlatProblem, state: TrustRegionState, trial: Point, noisy: Flag, slope: Scalar
) -> Scalar:
    """Where values are `noisy`, gradients and the trial's `slope` decide instead."""
    (x, _, gradient), proposal = state.point, state.proposal

    def ratio(actual: Scalar) -> Scalar:
        limit, predicted = _RATIO_LIMIT * proposal.predicted, jnp.maximum(proposal.predicted, 0)
        return divide(jnp.clip(actual, -limit, limit), predicted, -_RATIO_LIMIT)

    plain = ratio(state.reference - trial.value)

    def from_gradients() -> Scalar:
        hidden = ratio(-dot(gradient + trial.gradient, trial.x - x) / 2)
        if problem.is_coupled:  # the constraints' force times the projection's error swamps that
            hidden = jnp.where(slope < proposal.slope, 0.8, -1).astype(plain.dtype)
        estimate = jnp.where(_change(state, trial) <= proposal.noise.careful, hidden, plain)
        return jnp.where(slope < proposal.slope / 2, jnp.maximum(estimate, 0.5), estimate)

    return when(noisy, from_gradients, plain)


def _safeguard(parts: Parts, radius: Scalar, tried: Trial, journey: Journey) -> Scalar:
    """The rule's radius, overruled in a run that is very long or about to stall."""
    if parts.scaling and parts.step._dense:
        # Ripples on a long slope hold the radius to their own size, though a leap would clear them.
        leaps = tried.steps % _LEAP_PERIOD == 0
        radius = jnp.where(leaps, jnp.maximum(radius, _LEAP * tried.length), radius)
    radius = jnp.minimum(
        radius, jnp.where(tried.accepted, huge(tried.ratio) ** 0.8, tried.length / 2)
    )
    # Long steps along a curved valley end on its wall. Short ones leave the point on its floor.
    return jnp.where(journey.is_ending, jnp.minimum(radius, tried.length / 4), radius)
