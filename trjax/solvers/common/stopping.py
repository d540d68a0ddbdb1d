"""When a method that stays within bounds and sets stops."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, divide, dot, root
from ...models.evaluators import Evaluator
from ...models.secant import PROBES
from ...problem.problem import FlatProblem
from ...status import Status
from ...steps.base import Step
from ..state import Verdict
from .constants import FEW_IDLE, LEVELLED, ROUNDINGS, SLOWED
from .convergence import Error, NextStep, is_converged, shares_of, slope_noise
from .iterate import Iterate, Promise, ScaledState
from .noise import residual_error, slope_limits
from .progress import Progress

Scaled = TypeVar("Scaled", bound=ScaledState)


def with_gain(state: Scaled, value: Scalar, accepted: Flag) -> Scaled:
    """Note whether the step that ends at `value` gained more than noise."""
    (decrease, noise), lowest = state.promise, state.progress.lowest_value
    confirmed = state.progress.confirms(accepted, value - state.point.value, noise.careful)
    gained = (decrease > noise.cancelled) & confirmed
    # A steady fall is progress, even by steps that cancellation might have explained.
    gained |= value < lowest - noise.careful
    # So is a value on its way to zero, which a stiffer variable's noise would hide.
    gained |= (value > 0) & (value < lowest / 2)
    return dataclasses.replace(state, progress=state.progress.with_gain(gained))


def conclude(
    state: Scaled, iterate: Iterate, step: Step, model: Evaluator, problem: FlatProblem
) -> tuple[Scaled, Verdict]:
    """The state that holds the promise of the next `step`, and whether to take it."""
    progress, tol = state.progress.with_error(iterate.optimality), state.tol
    state, precision = dataclasses.replace(state, progress=progress), problem.precision
    stuck = progress.is_stuck | jnp.all(jnp.abs(step.step) <= precision / 2 * iterate.size)
    quiet = stuck | (-step.value <= iterate.noise.cancelled)
    possible = jnp.where(tol < 0, quiet, iterate.optimality <= tol)
    if iterate.short_of_zero is not None:
        possible &= stuck | ~iterate.short_of_zero

    def converged() -> Flag:
        at_limit = lambda: _is_at_limit(state, iterate, step, stuck, model, problem)
        passes = when(possible & (tol < 0), at_limit, possible)
        if model.sees_saddles:
            passes &= stuck | ~iterate.local.quadratic.curvature.curves_down(step.step, precision)
        return passes

    diverged = progress.has_diverged(iterate.point.x, iterate.point.value) & ~step.interior
    probed = (not model.is_exact) & possible & (tol < 0) & (state.status == Status.RUNNING)
    concluded = dataclasses.replace(
        state,
        optimality=iterate.optimality,
        evaluations=state.evaluations + PROBES * probed.astype(jnp.int32),
        promise=Promise(-step.value, iterate.noise),
        scale=iterate.scale,
    )
    return concluded, Verdict(when(possible, converged, possible), stuck, diverged)


def _is_at_limit(
    state: ScaledState, iterate: Iterate, step: Step, stuck: Flag, model: Any, problem: FlatProblem
) -> Flag:
    """The test of `tol=None`. Only the steps of an exact model are evidence."""
    trusted, progress = model.is_exact, state.progress
    precision, unit = problem.precision, slope_limits(problem)[0]
    terms, diagonal, level = iterate.terms(), iterate.local.diagonal, state.confirmed_noise
    # A secant model may be far too stiff, and only its terms are measured.
    believed = diagonal if trusted else jnp.minimum(diagonal, divide(terms, iterate.size))
    noise = slope_noise(state, believed, problem)
    of_x = residual_error(iterate.size, believed, 1.0)
    hidden = (level > 0) & jnp.all(jnp.abs(iterate.descent) <= noise)
    # Rounding that is shared, as a fit's residuals are, reaches even a variable that is zero.
    noise += root(believed) * precision * of_x
    if problem.slope_error:
        noise += ROUNDINGS * unit * _differenced_terms(iterate, progress)

    excess = (jnp.abs(step.step) - precision**0.5 * iterate.size) * diagonal
    short = step.interior & jnp.all(excess <= unit * terms)
    small = iterate.optimality <= precision ** (1 / 3)
    levelled = _has_levelled(iterate, progress, small | short | hidden, of_x, problem)
    next_step = NextStep(
        short=short & trusted,
        gains=-step.value > iterate.noise.careful,
        slowed=~state.accepted | (-step.value >= SLOWED * state.promise.decrease),
        cut_short=trusted & ~step.interior & (progress.rejections == 0),
        idle=progress.idle >= FEW_IDLE,
        stuck=stuck,
        convex=model.is_fit,
    )
    error = Error(shares_of(iterate.descent, terms), small, levelled)
    return is_converged(error, divide(noise, terms), next_step, problem)


def _differenced_terms(iterate: Iterate, progress: Progress) -> Vector:
    """A finite difference divides the value's rounding by its step, which near zero is longer
    than the variable."""
    height = jnp.abs(iterate.point.value) / jnp.maximum(iterate.size, 1)
    return height + iterate.local.diagonal * jnp.minimum(progress.extent, 1)


def _has_levelled(
    iterate: Iterate, progress: Progress, plausible: Flag, of_x: Scalar, problem: FlatProblem
) -> Flag:
    """On the way to infinity or into a singularity, any gradient looks small beside its terms.
    But it is not small beside the run's average slope, and far less so than at a minimum. The
    first suffices if other signs make a minimum `plausible`."""
    fine, (x, value, _), noise = slope_limits(problem)[1], iterate.point, iterate.noise
    # Along the way that the run came, the gradient's errors cancel, but for the rounding of x.
    slope, fall = jnp.abs(dot(iterate.descent, x - progress.origin)), progress.first_value - value
    rounding = root(fall) * problem.slope_precision * of_x
    error = jnp.minimum(fine * fall + noise.careful + rounding, LEVELLED * fall)
    has_barely_fallen = LEVELLED * fall <= noise.cancelled
    return has_barely_fallen | (slope <= jnp.where(plausible, LEVELLED * fall, error))
