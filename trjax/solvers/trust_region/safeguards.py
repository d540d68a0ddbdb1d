"""What `TrustRegion` adds to the paper's iteration. The manual gives the worth of each."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    dot,
    epsilon,
    largest,
    norm,
    root,
    select,
)
from ...problem.problem import FlatProblem
from ...radius import Trial
from ...sets.bounds import Bounds
from ...sets.region import Region
from ..common.constants import FEW_IDLE, MOST_IDLE
from ..common.iterate import Iterate
from ..common.noise import rounding_error
from ..common.progress import Progress
from ..state import Point, Verdict
from . import constants, saddles
from .state import Parts, TrustRegionState


class Safeguards(NamedTuple):
    """The places where the default departs from the paper, each with the paper's choice."""

    decreases: Callable[..., tuple[Scalar, Scalar]] = lambda *inputs: inputs[-2:]
    clips_ratio: bool = False
    halves_rejections: bool = False
    radius: Callable[..., Scalar] = lambda parts, radius, tried, progress: radius
    region: Callable[..., Region] = lambda parts, region, iterate, progress: region
    after_step: Callable[..., TrustRegionState] = lambda parts, state: state
    review: Callable[..., tuple[TrustRegionState, Verdict]] = lambda *inputs: inputs[-2:]
    damps: bool = False  # the model
    explores: bool = False  # trial points may measure noise, or leave a saddle


def default_safeguards(explores: bool) -> Safeguards:
    return Safeguards(
        through_noise, True, True, _radius, _region, _after_step, _review, True, explores
    )


def _radius(parts: Parts, radius: Scalar, tried: Trial, progress: Progress) -> Scalar:
    radius = periodic_expansion(radius, tried) if parts.scaling and parts.is_direct else radius
    return last_shrinks(radius, tried, progress)


def _region(parts: Parts, region: Region, iterate: Iterate, progress: Progress) -> Region:
    narrows = parts.model.is_small_fit and region.body is None
    return off_the_bounds(region, iterate, progress) if narrows else region


def _after_step(parts: Parts, state: TrustRegionState) -> TrustRegionState:
    if state.escape is not None:
        return saddles.after_jump(state.escape, state)
    return state if parts.model.is_exact else restarted(parts, state)


def _review(
    parts: Parts, problem: FlatProblem, iterate: Iterate, state: TrustRegionState, verdict: Verdict
) -> tuple[TrustRegionState, Verdict]:
    if state.escape is not None:
        return saddles.review(state.escape, problem, state, iterate, verdict)
    return (state, verdict) if parts.model.is_exact else with_restart(state, verdict)


def through_noise(
    problem: FlatProblem, state: TrustRegionState, trial: Point, actual: Scalar, predicted: Scalar
) -> tuple[Scalar, Scalar]:
    """The two decreases. Where values differ by no more than rounding, gradients give them."""
    (x, _, gradient), noise = state.point, state.promise.noise
    # The rise is from the lowest value, so that a wrong derivative cannot creep uphill.
    hidden = jnp.maximum(predicted, trial.value - state.progress.lowest_value) <= noise.cancelled
    if state.measurement is not None:  # its noise can be a jump to a far larger gradient
        slope = lambda gradient: norm(gradient / state.positive_scale)
        is_gentle = lambda: slope(trial.gradient) <= constants.STEEPER * slope(gradient)
        hidden = when(hidden & (state.measured_noise > 0), is_gentle, hidden)
    estimate, allowance = -dot(gradient + trial.gradient, trial.x - x) / 2, 0 * actual
    if problem.l1 is not None:
        estimate -= problem.l1.change(x, trial.x)
    if problem.is_coupled:  # a projection's error works against the constraints' force
        size = norm(state.scale * x) * norm(gradient / state.positive_scale)
        allowance = rounding_error(size, problem.precision)
    return select(hidden, (estimate + allowance, predicted + allowance), (actual, predicted))


def periodic_expansion(radius: Scalar, tried: Trial) -> Scalar:
    """Ripples on a long slope hold the radius to their size, though a long step clears them."""
    expands = tried.accepted & (tried.steps % constants.EXPANSION_PERIOD == 0)
    return jnp.where(expands, jnp.maximum(radius, constants.EXPANSION * tried.length), radius)


def last_shrinks(radius: Scalar, tried: Trial, progress: Progress) -> Scalar:
    """Long steps along a curved valley end on its wall. Short ones leave the point on its floor."""
    ending = progress.idle >= MOST_IDLE - FEW_IDLE
    return jnp.where(ending, jnp.minimum(radius, constants.LAST_SHRINK * tried.length), radius)


def first_radius(parts: Parts, iterate: Iterate) -> Scalar:
    """From the lengths of x, and of the step that the model's diagonal alone would take."""
    scale = iterate.scale
    lengths = norm(scale * iterate.point.x), norm(iterate.descent / scale)
    radius = near_start(*lengths) if parts.model.is_small_fit else jnp.maximum(*lengths)
    radius = jnp.where(radius > 0, radius, root(jnp.abs(iterate.point.value)))
    radius = jnp.where(radius > 0, radius / jnp.min(scale), 1)
    return cautious_start(radius) if parts.model.sees_saddles and parts.is_direct else radius


def near_start(size: Scalar, diagonal_step: Scalar) -> Scalar:
    """A fit's start is a guess at one basin, and a long first step often leaves it."""
    near = jnp.maximum(constants.FIT_SIZE * size, constants.FIT_STEP * diagonal_step)
    return jnp.where(size > 0, near, diagonal_step)


def cautious_start(radius: Scalar) -> Scalar:
    """A Newton model may be indefinite, and then its step goes as far as it may, into any basin."""
    return constants.CAUTION * radius


def off_the_bounds(region: Region, iterate: Iterate, progress: Progress) -> Region:
    """Narrower bounds, while a fit has far to go. A height that lands on zero takes the slopes of
    its peak's other parameters with it, and early steps are too rough to decide that."""
    x, value, _ = iterate.point
    early = jnp.any(iterate.descent**2 > constants.EARLY_GAIN * value * iterate.local.diagonal)
    gaps = region.bounds.gaps(x, jnp.ones_like(x))

    def narrowed(limit: Vector, gap: Vector) -> Vector:
        keeps = early & jnp.isfinite(gap) & (jnp.abs(gap) > constants.LEAST_GAP * progress.extent)
        return limit - constants.KEPT_GAP * jnp.where(keeps, gap, 0)

    bounds = Bounds(*map(narrowed, (region.bounds.lower, region.bounds.upper), gaps))
    return replace(region, bounds=bounds)


def with_restart(state: TrustRegionState, verdict: Verdict) -> tuple[TrustRegionState, Verdict]:
    """A secant model that has become far too stiff stalls where a new one would not. It also
    barely moves once x has shrunk to the rounding error of the points that it learnt from."""
    value = state.point.value
    slow = state.promise.decrease < constants.SLOW * jnp.abs(value)
    slow &= _has_vanished(state) & ~verdict.converged
    progressed = value < state.progress.first_value - state.promise.noise.careful
    renewing = progressed & (verdict.stalled | slow)
    return replace(state, renewing=renewing), verdict._replace(stalled=~renewing & verdict.stalled)


def _has_vanished(state: TrustRegionState) -> Flag:
    return largest(state.point.x) < epsilon(state.radius) * largest(state.progress.origin)


def restarted(parts: Parts, state: TrustRegionState) -> TrustRegionState:
    (x, value, gradient), zero = state.point, jnp.zeros_like(state.radius)
    afresh = replace(
        state,
        radius=zero,
        progress=Progress.start(x, value, _has_vanished(state) * state.progress.extent),
        scale=jnp.zeros_like(x),
        shift=zero,
        memory=parts.model.start(state.memory, None, x, gradient, state.renewing),
    )
    return select(state.renewing, afresh, state)
