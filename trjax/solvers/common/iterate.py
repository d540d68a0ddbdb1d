"""The current point of a method that stays within bounds and sets, with its model and scale."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, huge, largest, norm, root, select
from ...linalg.quadratic import Quadratic
from ...models.evaluators import Local
from ...problem.penalty import AT_KINK, L1
from ...problem.problem import FlatProblem
from ...status import Status
from ...steps.base import Request
from ..state import Evidence, FlatState, Outcome, Point
from . import constants, scaling
from .noise import Noise, noise_at


class Promise(NamedTuple):
    """What is needed to judge a trial point."""

    decrease: Scalar  # the model's
    noise: Noise  # at the point that it starts from

    @classmethod
    def none(cls, zero: Scalar) -> "Promise":
        return cls(zero + huge(zero), Noise(zero, zero))


class ScaledState(FlatState):
    promise: Promise
    scale: Vector  # in the variables scale * x, curvature is about one; zero before the start

    def evidence(self, precision: float) -> Evidence:
        (x, value, gradient), scale = self.point, self.positive_scale
        terms = norm(gradient / scale) + norm(scale * x) + root(jnp.abs(value))
        error = constants.RECOMPUTED * precision * terms * scale
        # The optimality changes with the constraints.
        return [
            (value, self.promise.noise.cancelled),
            (gradient, error),
            (self.optimality, jnp.max(error) + constants.RECOMPUTED * precision * self.optimality),
        ]

    @property
    def positive_scale(self) -> Vector:
        return jnp.where(self.scale > 0, self.scale, 1)

    @property
    def sound_point(self) -> Point:
        """With a zero value and gradient in a lane that has ended, so that no NaN spreads."""
        x, zero = self.point.x, jnp.zeros_like(self.point.value)
        return select(self.status == Status.RUNNING, self.point, Point(x, zero, zero))

    def outcome(self, problem: FlatProblem, point: Point) -> Outcome:
        x, sound, scale = point.x, self.status <= Status.STALLED, self.positive_scale
        gradient = jnp.where(sound, point.gradient, 0)
        optimality = self.optimality
        if self.best is not None:
            optimality = jnp.where(sound, problem.optimality(x, gradient), optimality)
        if problem.region is None:
            return Outcome(point, optimality, jnp.zeros_like(x), scale)
        if problem.l1 is not None:
            gradient = problem.l1.subgradient(x, gradient)
            point = point._replace(gradient=jnp.where(sound, gradient, point.gradient))
        lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
        gap = jnp.where(gradient > 0, x - lower, upper - x)
        # A run can end a little short of a bound that its next step would have reached.
        reach = jnp.where(self.status == Status.CONVERGED, jnp.abs(gradient) / scale**2, 0)
        reach = jnp.where(self.tol < 0, reach, jnp.minimum(reach, self.tol))
        active = sound & (((gap <= reach) & (gradient != 0)) | (lower == upper))
        side = jnp.where(active, jnp.where(gradient < 0, 1, -1), 0)
        if problem.l1 is not None:
            side = jnp.where(problem.l1.is_kink(x) & ~active, AT_KINK, side)
        return Outcome(point, optimality, side.astype(x.dtype), scale)


class Iterate(NamedTuple):
    point: Point
    local: Local
    scale: Vector
    descent: Vector  # minus the gradient, less what the constraints hold back
    optimality: Scalar
    size: Vector  # of x, for the purpose of rounding
    noise: Noise
    coupled: bool
    # A variable is yet to reach the zero that the penalty's proximal step gives it.
    short_of_zero: Flag | None = None

    def terms(self) -> Vector:
        """The size of the terms that each entry of `descent` sums."""
        terms = self.local.terms(self.size, jnp.abs(self.point.value))
        return terms + self.scale**2 * self.size if self.coupled else terms


def next_scale(problem: FlatProblem, state: ScaledState, local: Local, fitted: bool) -> Vector:
    """`fitted` to each variable's unit, if the feasible set allows that."""
    extent = state.progress.extent
    if not (fitted and (problem.region is None or problem.region.takes_weights)):
        scale = scaling.uniform_scale(local, extent)
    elif local.axes == "diagonal":
        scale = scaling.diagonal_scale(local, extent)
    else:
        # A projection leaves variables at accidental sizes.
        by_size = local.axes != "evened" and not problem.is_coupled
        limits = None if problem.region is None else problem.region.bounds
        scale = scaling.fitted_scale(state.scale, local, state.progress, by_size, limits)
    if problem.is_coupled:
        scale = scaling.stiffened(scale, local.quadratic.gradient, extent)
    return jnp.where(state.accepted | (state.scale == 0), scale, state.scale)


def iterate_at(
    problem: FlatProblem, point: Point, local: Local, scale: Vector, state: FlatState
) -> Iterate:
    descent, optimality = problem.descent_and_optimality(point.x, point.gradient, scale)
    # Kept off zero, so that an answer of zero can be reached.
    rounded = jnp.abs(point.x)
    size = rounded + problem.precision * state.progress.extent
    if problem.is_coupled:  # a projection spreads the errors of the largest entries over all
        rounded = size = jnp.maximum(largest(scale * size), largest(point.gradient / scale)) / scale
    noise = noise_at(point, rounded, local.diagonal, state.progress, problem.precision)
    noise = Noise(*(each + state.measured_noise for each in noise))
    iterate = Iterate(point, local, scale, descent, optimality, size, noise, problem.is_coupled)
    return iterate if problem.l1 is None else _in_orthant(problem.l1, iterate)


def _in_orthant(l1: L1, iterate: Iterate) -> Iterate:
    """With the penalty's slope in the gradient and in the model. The noise needs nothing more: near
    the answer, the objective's own slope is as large as the penalty's."""
    (x, value, gradient), local = iterate.point, iterate.local
    short = (x != 0) & (jnp.abs(iterate.scale**2 * x - gradient) < l1.weights)
    gradient = l1.in_orthant(x, gradient)
    penalised = local._replace(
        quadratic=Quadratic(gradient, local.quadratic.curvature),
        terms=lambda size, height: local.terms(size, height) + l1.weights,
    )
    point = Point(x, value, gradient)
    return iterate._replace(point=point, local=penalised, short_of_zero=jnp.any(short))


def with_accuracy(request: Request, iterate: Iterate, state: FlatState, exact: bool) -> Request:
    """Iterative steps are loose far from the answer and tighter near it, but not past `tol`."""
    slope, tol = norm(iterate.descent / iterate.scale), state.tol
    if not exact:
        return request._replace(residual=constants.SECANT_FORCING * slope)
    forcing = root(divide(slope, slope + root(state.progress.first_value - iterate.point.value)))
    # A run that starts near the answer has not fallen far.
    share = divide(slope, norm(iterate.terms() / iterate.scale), 1.0)
    forcing = jnp.minimum(forcing, constants.NEAR_FORCING * root(share))
    # The test of tol=None takes a short step as evidence, so near the end it must be whole.
    fades = (tol > 0) | (forcing > constants.LOOSEST_FORCING**2)
    return request._replace(
        residual=slope * jnp.minimum(forcing, constants.LOOSEST_FORCING),
        entries=constants.SHARE_OF_TOL * tol / iterate.scale,
        fading=jnp.where(fades, constants.FADING, 0).astype(tol.dtype),
    )
