"""What `TrustRegion` adds to the paper's iteration. The manual gives the worth of each."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    dot,
    epsilon,
    huge,
    largest,
    norm,
    root,
    select,
)
from ...models.evaluators import StoredFit
from ...problem.problem import FlatProblem
from ...radius import Trial
from ...sets.bounds import Bounds
from ...sets.region import Region
from ..common.constants import FEW_IDLE, MOST_IDLE
from ..common.iterate import Iterate
from ..common.noise import rounding_error
from ..common.progress import Progress
from ..common.ratio import next_radius, reduction_ratio, with_rejections
from ..state import Evaluation, Point, Verdict
from . import saddles
from .constants import (
    CAUTION,
    EARLY_GAIN,
    EXPANSION,
    EXPANSION_PERIOD,
    FIT_SIZE,
    FIT_STEP,
    KEPT_GAP,
    LARGEST_RADIUS,
    LAST_SHRINK,
    LEAST_GAP,
    SLOW,
    STEEPER,
)
from .state import Parts, TrustRegionState


class Textbook:
    """The paper's method, at each place where `Safeguards` departs from it."""

    damps = False  # the model
    explores = False  # trial points may measure noise, or leave a saddle

    def ratio(self, problem: FlatProblem, state: TrustRegionState, found: Evaluation) -> Scalar:
        actual = state.reference - found.point.value
        return reduction_ratio(actual, state.promise.decrease, found.finite, clips=False)

    def resized(self, parts: Parts, state: TrustRegionState, tried: Trial) -> TrustRegionState:
        radius, carry = next_radius(parts.radius, tried, state.carry, _largest(tried), halves=False)
        progress = with_rejections(state.progress, radius, tried)
        return replace(state, radius=radius, carry=carry, progress=progress)

    def region(self, parts: Parts, region: Region, iterate: Iterate, progress: Progress) -> Region:
        """The feasible set of the next step."""
        return region

    def after_judging(self, parts: Parts, state: TrustRegionState) -> TrustRegionState:
        return state

    def review(
        self, parts: Parts, problem: FlatProblem, iterate: Iterate, *proposed: Any
    ) -> tuple[TrustRegionState, Verdict]:
        """The state that was `proposed`, and the verdict on it."""
        return proposed


class Safeguards(Textbook):
    damps = True

    def __init__(self, explores: bool) -> None:
        self.explores = explores

    def ratio(self, problem: FlatProblem, state: TrustRegionState, found: Evaluation) -> Scalar:
        decreases = state.reference - found.point.value, state.promise.decrease
        ratio = reduction_ratio(
            *through_noise(problem, state, found.point, *decreases), found.finite
        )
        return ratio if state.escape is None else saddles.jump_ratio(state.escape, found, ratio)

    def resized(self, parts: Parts, state: TrustRegionState, tried: Trial) -> TrustRegionState:
        radius, carry = next_radius(parts.radius, tried, state.carry, _largest(tried), halves=True)
        radius = periodic_expansion(radius, tried) if parts.scaling and parts.is_direct else radius
        return replace(state, radius=last_shrinks(radius, tried, state.progress), carry=carry)

    def region(self, parts: Parts, region: Region, iterate: Iterate, progress: Progress) -> Region:
        narrows = isinstance(parts.model, StoredFit) and region.body is None
        return off_the_bounds(region, iterate, progress) if narrows else region

    def after_judging(self, parts: Parts, state: TrustRegionState) -> TrustRegionState:
        if state.escape is not None:
            return saddles.after_jump(state.escape, state)
        return state if parts.model.is_exact else restarted(parts, state)

    def review(
        self, parts: Parts, problem: FlatProblem, iterate: Iterate, *proposed: Any
    ) -> tuple[TrustRegionState, Verdict]:
        state, verdict = proposed
        if state.escape is not None:
            return saddles.review(state.escape, problem, state, iterate, verdict)
        return proposed if parts.model.is_exact else with_restart(state, verdict)


def _largest(tried: Trial) -> float:
    return huge(tried.radius) ** LARGEST_RADIUS


def through_noise(
    problem: FlatProblem, state: TrustRegionState, trial: Point, actual: Scalar, predicted: Scalar
) -> tuple[Scalar, Scalar]:
    """The two decreases. Where values differ by no more than rounding, gradients give them."""
    (x, _, gradient), noise = state.point, state.promise.noise
    # The rise is from the lowest value, so that a wrong derivative cannot creep uphill.
    hidden = jnp.maximum(predicted, trial.value - state.progress.lowest_value) <= noise.cancelled
    if state.measurement is not None:  # its noise can be a jump to a far larger gradient
        slope = lambda gradient: norm(gradient / state.positive_scale)
        is_gentle = lambda: slope(trial.gradient) <= STEEPER * slope(gradient)
        hidden = when(hidden & (state.measured_noise > 0), is_gentle, hidden)
    estimate, allowance = -dot(gradient + trial.gradient, trial.x - x) / 2, 0 * actual
    if problem.is_coupled:  # a projection's error works against the constraints' force
        size = norm(state.scale * x) * norm(gradient / state.positive_scale)
        allowance = rounding_error(size, problem.precision)
    return select(hidden, (estimate + allowance, predicted + allowance), (actual, predicted))


def periodic_expansion(radius: Scalar, tried: Trial) -> Scalar:
    """Ripples on a long slope hold the radius to their size, though a long step clears them."""
    expands = tried.accepted & (tried.steps % EXPANSION_PERIOD == 0)
    return jnp.where(expands, jnp.maximum(radius, EXPANSION * tried.length), radius)


def last_shrinks(radius: Scalar, tried: Trial, progress: Progress) -> Scalar:
    """Long steps along a curved valley end on its wall. Short ones leave the point on its floor."""
    ending = progress.idle >= MOST_IDLE - FEW_IDLE
    return jnp.where(ending, jnp.minimum(radius, LAST_SHRINK * tried.length), radius)


def first_radius(parts: Parts, iterate: Iterate) -> Scalar:
    """From the lengths of x, and of the step that the model's diagonal alone would take."""
    scale = iterate.scale
    size, diagonal_step = norm(scale * iterate.point.x), norm(iterate.descent / scale)
    radius = (
        near_start(size, diagonal_step)
        if isinstance(parts.model, StoredFit)
        else jnp.maximum(size, diagonal_step)
    )
    radius = jnp.where(radius > 0, radius, root(jnp.abs(iterate.point.value)))
    radius = jnp.where(radius > 0, radius / jnp.min(scale), 1)
    return cautious_start(radius) if parts.model.sees_saddles and parts.is_direct else radius


def near_start(size: Scalar, diagonal_step: Scalar) -> Scalar:
    """A fit's start is a guess at one basin, and a long first step often leaves it."""
    return jnp.where(
        size > 0, jnp.maximum(FIT_SIZE * size, FIT_STEP * diagonal_step), diagonal_step
    )


def cautious_start(radius: Scalar) -> Scalar:
    """A Newton model may be indefinite, and then its step goes as far as it may, into any basin."""
    return CAUTION * radius


def off_the_bounds(region: Region, iterate: Iterate, progress: Progress) -> Region:
    """Narrower bounds, while a fit has far to go. A height that lands on zero takes the slopes of
    its peak's other parameters with it, and early steps are too rough to decide that."""
    x, value, _ = iterate.point
    early = jnp.any(iterate.descent**2 > EARLY_GAIN * value * iterate.local.diagonal)
    gaps = region.bounds.gaps(x, jnp.ones_like(x))

    def narrowed(limit: Vector, gap: Vector) -> Vector:
        keeps = early & jnp.isfinite(gap) & (jnp.abs(gap) > LEAST_GAP * progress.extent)
        return limit - KEPT_GAP * jnp.where(keeps, gap, 0)

    bounds = Bounds(*map(narrowed, (region.bounds.lower, region.bounds.upper), gaps))
    return replace(region, bounds=bounds)


def with_restart(state: TrustRegionState, verdict: Verdict) -> tuple[TrustRegionState, Verdict]:
    """A secant model that has become far too stiff stalls where a new one would not. It also
    barely moves once x has shrunk to the rounding error of the points that it learnt from."""
    value = state.point.value
    slow = (
        _has_vanished(state) & ~verdict.converged & (state.promise.decrease < SLOW * jnp.abs(value))
    )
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
