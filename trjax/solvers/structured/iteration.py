"""The two halves of a step."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite, divide, norm, root, select
from ...linalg.control import when
from ...models.base import Move
from ...models.secant import PROBES
from ...options import Checked
from ...status import Status
from ...steps.base import Request
from ..state import FlatState, Point
from ..trust_region.metric import next_scale, stiffen
from ..trust_region.proposal import with_accuracy
from ..trust_region.records import Event
from ..trust_region.stopping import Journey, Outlook, Survey, noise_at, size_of, verdict
from .elements import Expansion, Models
from .rules import Decreases, PerElement, Rules
from .step import Regions, with_enough_decrease, within_box

_RATIO_LIMIT = 1e6


class Settings(Checked):
    rules: Rules
    initial: Scalar | None
    hybrid: bool = eqx.field(static=True)
    euclidean: bool = eqx.field(static=True)
    weak: bool = eqx.field(static=True)

    def _owner(self) -> str:
        return "StructuredTrustRegion"

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def regions(self, models: Models, scale: Vector) -> Regions:
        return Regions(models, scale, self.initial is None, self.euclidean)


class StructuredState(FlatState):
    expansions: list[Expansion]
    overall: PerElement  # the hybrid method's one radius
    trial: Vector  # the point to try next
    predicted: Scalar  # the model's decrease there
    slope: Scalar  # the scaled length of the descent
    scale: Vector
    journey: Journey


def judge(
    settings: Settings, models: Models, state: StructuredState, found: list[Expansion]
) -> tuple[StructuredState, Event]:
    """Accept or reject the trial, and update each element's radius and model."""
    trial, x, stepped = models.point(state.trial, found), state.point.x, ~state.fresh
    finite, step = all_finite(trial), jnp.where(stepped, state.trial - x, 0)
    resumed = state.fresh & finite & (state.evaluations > 0)
    anew = state.fresh & ~when(resumed, lambda: _is_same(models, state, trial), resumed)

    height = jnp.abs(state.journey.first_value)
    decreases = models.decreases(x, step, state.expansions, found, height)
    success = finite & settings.rules.succeeds(decreases)
    accepted = jnp.where(stepped, success, anew)
    point, ratio = select(accepted, trial, state.point), _ratio(decreases)
    radii = _next_radii(settings, models, state, step, decreases, success)
    radii = select(stepped, radii, (state.radius, state.overall))
    radius, overall = select(anew, _first_radii(settings, models, trial.x), radii)

    informative, first = stepped & (ratio > -100), state.evaluations == 0
    move = Move(trial.x, trial.gradient, step, 0 * step, informative, accepted & finite, first)
    journey = Journey.start(point.x, point.value, state.journey.extent)
    failed = anew & ~finite & (state.status == Status.RUNNING)
    judged = dataclasses.replace(
        state,
        point=point,
        radius=radius,
        ratios=jnp.where(stepped, ratio, jnp.where(anew, 0, state.ratios)),
        reference=point.value,
        accepted=jnp.where(stepped, accepted, state.accepted),
        steps=jnp.where(anew, 0, state.steps + stepped.astype(jnp.int32)),
        evaluations=jnp.where(anew, 0, state.evaluations) + 1,
        status=jnp.where(failed, int(Status.NONFINITE), state.status),
        fresh=jnp.zeros_like(state.fresh),
        expansions=models.update(state.expansions, found, move),
        overall=overall,
        journey=select(anew, journey, state.journey),
    )
    return judged, Event(step, stepped, accepted, anew)


def _ratio(decreases: Decreases) -> Scalar:
    actual, predicted = jnp.sum(decreases.actual), jnp.maximum(jnp.sum(decreases.predicted), 0)
    limit = _RATIO_LIMIT * predicted
    return divide(jnp.clip(actual, -limit, limit), predicted, -_RATIO_LIMIT)


def _first_radii(settings: Settings, models: Models, x: Vector) -> tuple[PerElement, PerElement]:
    sizes = jnp.concatenate([jnp.max(each, axis=0) for each in models.gather(jnp.abs(x))])
    radii = jnp.maximum(jnp.where(jnp.isfinite(sizes), sizes, 0), 1)
    radii = radii if settings.initial is None else jnp.full_like(sizes, settings.initial)
    return radii, jnp.min(radii, keepdims=True)


def _next_radii(
    settings: Settings,
    models: Models,
    state: StructuredState,
    step: Vector,
    decreases: Decreases,
    success: Flag,
) -> tuple[PerElement, PerElement]:
    lengths = settings.regions(models, state.scale).lengths(step)
    radii = settings.rules.resize(state.radius, lengths, decreases, success)
    if not settings.hybrid:
        return radii, state.overall
    overall = settings.rules.resize(state.overall, jnp.max(lengths), decreases.total(), success)
    return jnp.maximum(radii, overall), overall


def _is_same(models: Models, state: StructuredState, trial: Point) -> Flag:
    """Whether evaluating the state's point again gave what it gave before, up to rounding."""
    (x, value, gradient), scale, problem = state.point, state.scale, models.problem
    slope = norm(problem.descent(x, gradient, scale) / scale)  # it changes with the constraints
    change = norm((trial.gradient - gradient) / scale) + jnp.abs(slope - state.slope)
    size = norm(gradient / scale) + norm(scale * x) + root(jnp.abs(value))
    rounding = 100 * problem.precision * size
    same_value = jnp.abs(trial.value - value) <= rounding * size
    return jnp.all(trial.x == x) & same_value & (change <= rounding)


def look_ahead(
    settings: Settings, models: Models, state: StructuredState, event: Event
) -> StructuredState:
    """Propose the next trial, and decide whether to stop."""
    problem, secant, running = (
        models.problem,
        models.model._is_secant,
        state.status == Status.RUNNING,
    )
    survey, curvature = _survey(models, state, event)
    noise, journey = noise_at(survey, state.journey, problem.precision), state.journey
    zero = jnp.zeros_like(curvature)
    request = Request(zero, running & (survey.optimality > state.tol), zero, zero)
    request = with_accuracy(request, survey, journey.first_value, state.tol, secant)
    # A loose step leaves some elements near their Cauchy points, where their radii cannot grow.
    request = request._replace(residual=request.residual / 10)
    widths = settings.regions(models, survey.scale).widths(state.radius)
    proposal = within_box(problem, survey, widths, request)
    limits = (jnp.min(widths), curvature, settings.rules.kappa)
    allowance = jnp.where(request.wanted, noise.careful, jnp.inf)
    proposal = with_enough_decrease(problem, survey, proposal, *limits, allowance, settings.weak)

    trial, step, predicted, interior = proposal
    later = journey.after(survey.point, survey.optimality, event.accepted, predicted, noise)
    journey = select(event.stepped | event.restarted, later, journey)
    slowed = event.stepped & (~event.accepted | (predicted >= 0.8 * state.predicted))
    outlook = Outlook(step, predicted, interior, noise, slowed, not secant, False)
    status, measured = verdict(survey, outlook, journey, state.tol, problem.precision)
    status = jnp.where(running, status, state.status)
    return dataclasses.replace(
        state,
        optimality=jnp.where(running, survey.optimality, jnp.inf),
        evaluations=state.evaluations + PROBES * (secant & running & measured).astype(jnp.int32),
        status=status,
        trial=jnp.where(status == Status.RUNNING, trial, state.point.x),
        predicted=predicted,
        slope=norm(survey.descent / survey.scale),
        scale=survey.scale,
        journey=journey,
    )


def _survey(models: Models, state: StructuredState, event: Event) -> tuple[Survey, Scalar]:
    # A lane that has failed goes through the motions on harmless numbers.
    problem, x, zero = models.problem, state.point.x, jnp.zeros_like(state.point.value)
    point = select(state.status == Status.RUNNING, state.point, Point(x, zero, zero))
    local, curvature = models.local(point, state.expansions)

    def reshape() -> Vector:
        shaped = problem.region is None or problem.region.takes_weights
        previous = jnp.where(event.restarted, 0, state.scale)
        extent = jnp.maximum(jnp.abs(x), state.journey.extent)
        scale = next_scale(previous, local, extent, shaped, problem.is_coupled)
        return stiffen(scale, point.gradient, extent) if problem.is_coupled else scale

    scale = when(event.accepted, reshape, state.scale)
    descent, optimality = problem.descent_and_optimality(x, point.gradient, scale)
    size = size_of(point, scale, state.journey, problem)
    return Survey(point, local, scale, descent, optimality, size, problem.is_coupled), curvature
