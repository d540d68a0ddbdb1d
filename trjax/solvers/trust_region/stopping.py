"""When to stop, and what counts as rounding noise. No test here depends on units.

With `tol=None` a point succeeds if its gradient is small beside the terms that it is made of,
and nothing more can be gained. Neither is enough alone: a narrow valley has a small gradient all
along its floor, and a wrong derivative ends progress anywhere.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, huge, largest, root
from ...linalg.control import when
from ...models.base import Local
from ...problem.problem import FlatProblem
from ...status import Status
from ..state import Point

_ROUNDINGS = 10  # how many units of rounding error a computed number may carry
_MOST_IDLE = 20  # steps within the noise that set no new record for optimality
_FEW_IDLE = 6
_MOST_REJECTIONS = 60  # in a row; by then the radius has fallen by 18 orders of magnitude or more
_DIVERGED = 1e20


class Journey(eqx.Module):
    """What the tests remember of the run so far."""

    origin: Vector
    extent: Vector  # the largest |x|
    first_value: Scalar
    lowest_value: Scalar
    lowest_optimality: Scalar
    idle: Int[Array, ""]
    rejections: Int[Array, ""]

    @classmethod
    def start(cls, x: Vector, value: Scalar, extent: Vector | float = 0.0) -> "Journey":
        count, extent = jnp.zeros_like(value, jnp.int32), jnp.maximum(jnp.abs(x), extent)
        return cls(x, extent, value, value, jnp.full_like(value, huge(value)), count, count)

    @property
    def is_ending(self) -> Flag:
        """Whether the run has only a few idle steps left."""
        return self.idle >= _MOST_IDLE - _FEW_IDLE

    def after(
        self, point: Point, optimality: Scalar, accepted: Flag, predicted: Scalar, noise: "Noise"
    ) -> "Journey":
        # A steady fall is progress, even by steps that cancellation might have explained.
        progress = (predicted > noise.cancelled) | (point.value < self.lowest_value - noise.careful)
        progress |= optimality < 0.9 * self.lowest_optimality
        # So is a value on its way to zero, which a stiffer variable's noise would hide.
        progress |= (point.value > 0) & (point.value < 0.5 * self.lowest_value)
        return Journey(
            self.origin,
            jnp.maximum(self.extent, jnp.abs(point.x)),
            self.first_value,
            jnp.minimum(self.lowest_value, point.value),
            jnp.where(progress, optimality, self.lowest_optimality),
            jnp.where(progress, 0, self.idle + 1),
            jnp.where(accepted, 0, self.rejections + 1),
        )


class Noise(NamedTuple):
    """The rounding error of the objective's value at a point."""

    careful: Scalar  # if the value is computed with care
    cancelled: Scalar  # if large terms cancel, as in x^2 - 2x + 1


class Survey(NamedTuple):
    """What is known at the current point."""

    point: Point
    local: Local
    scale: Vector
    descent: Vector  # minus the gradient, less what the constraints hold back
    optimality: Scalar
    size: Vector  # of x, for the purpose of rounding
    coupled: bool

    def terms(self) -> Vector:
        """The size of the terms that each entry of `descent` sums."""
        terms = self.local.terms(self.size, jnp.abs(self.point.value))
        return terms + self.scale**2 * self.size if self.coupled else terms


def size_of(point: Point, scale: Vector, journey: Journey, problem: FlatProblem) -> Vector:
    # Kept off zero, so that an answer of zero can be reached.
    size = jnp.abs(point.x) + problem.precision * journey.extent
    if not problem.is_coupled:
        return size
    # A projection spreads the rounding errors of the largest entries over all of them.
    return jnp.maximum(largest(scale * size), largest(point.gradient / scale)) / scale


def noise_at(survey: Survey, journey: Journey, precision: float) -> Noise:
    unit, size, diagonal = _ROUNDINGS * precision, survey.size, survey.local.diagonal
    height = jnp.abs(survey.point.value)
    shaken = unit * root(dot(diagonal * size, size))  # squared, what rounding x adds to a minimum
    slope = dot(jnp.abs(survey.point.gradient), size)
    careful = unit * (height + slope) + shaken * (root(height) + shaken)
    reach = jnp.maximum(size, journey.extent)
    terms = jnp.minimum(dot(diagonal * reach, reach), jnp.abs(journey.first_value))
    return Noise(careful, careful + unit * terms)


class Outlook(NamedTuple):
    """The step that the model proposes."""

    step: Vector
    predicted: Scalar
    interior: Flag
    noise: Noise
    slowed: Flag  # the last step was rejected, or promised little more than this one
    trusted: bool  # the model's curvature is the objective's, so a small step is evidence
    seeks_saddles: bool


def verdict(
    survey: Survey, outlook: Outlook, journey: Journey, tol: Scalar, precision: float
) -> tuple[Int[Array, ""], Flag]:
    """The status, and whether the test of `tol=None` was made. A negative `tol` stands for None."""
    x, value, _ = survey.point
    stuck = jnp.all(jnp.abs(outlook.step) <= 0.5 * precision * survey.size)
    stuck |= (journey.idle >= _MOST_IDLE) | (journey.rejections >= _MOST_REJECTIONS)

    def converged() -> Flag:
        at_limit = lambda: _is_at_limit(survey, outlook, journey, stuck, precision)
        passes = when(possible & (tol < 0), at_limit, possible)
        return passes & (stuck | ~_is_saddle(survey, outlook, precision))

    quiet = stuck | (outlook.predicted <= outlook.noise.cancelled)
    possible = jnp.where(tol < 0, quiet, survey.optimality <= tol)
    depth = jnp.minimum(_DIVERGED * jnp.maximum(1, jnp.abs(journey.first_value)), huge(tol))
    diverged = (value < -depth) | (largest(x) > huge(tol) ** 0.75)
    status = jnp.where(stuck, Status.STALLED, Status.RUNNING)
    status = jnp.where(diverged & ~outlook.interior, Status.UNBOUNDED, status)
    status = jnp.where(when(possible, converged, possible), Status.CONVERGED, status)
    return status.astype(jnp.int32), possible & (tol < 0)


def _is_at_limit(
    survey: Survey, outlook: Outlook, journey: Journey, stuck: Flag, precision: float
) -> Flag:
    """The test of `tol=None`."""
    unit, fine, loose = _ROUNDINGS * precision, precision ** (2 / 3), precision**0.5
    slope, terms, noise = jnp.abs(survey.descent), survey.terms(), outlook.noise

    def gradient_within(share: float) -> Flag:
        return jnp.all(slope <= share * terms)

    def step_within(share: float) -> Flag:
        excess = (jnp.abs(outlook.step) - share * survey.size) * survey.local.diagonal
        return outlook.interior & jnp.all(excess <= unit * terms) & outlook.trusted

    # On the way to infinity the terms grow until any gradient looks small, but the slope stays.
    descended = journey.first_value - survey.point.value
    levelled = 10 * dot(slope, jnp.abs(survey.point.x - journey.origin)) <= descended
    near = gradient_within(_ROUNDINGS * loose) & (levelled | (descended <= 10 * noise.cancelled))

    arrived = gradient_within(fine) & step_within(fine) & (outlook.predicted <= noise.careful)
    wandering = outlook.slowed & (gradient_within(unit) | step_within(loose))
    # A stiff problem's gradient can still be large then. It differs widely between neighbouring
    # points, so a few more steps often find one that also passes a user's absolute test.
    small = survey.optimality <= precision ** (1 / 3)
    settled = small | (journey.idle >= _FEW_IDLE)
    # If patience ran out while exact steps still succeed at the region's edge, nothing is shown.
    cut_short = outlook.trusted & ~outlook.interior & (journey.rejections == 0)
    ended = stuck & (small | gradient_within(fine) | ~cut_short)
    return near & ((settled & (arrived | wandering)) | ended | jnp.all(slope == 0))


def _is_saddle(survey: Survey, outlook: Outlook, precision: float) -> Flag:
    """Whether the proposed step follows clearly negative curvature."""
    if not outlook.seeks_saddles:
        return jnp.asarray(False)
    step, local = outlook.step, survey.local
    terms = dot(jnp.abs(step), local.terms(jnp.abs(step), jnp.zeros_like(outlook.predicted)))
    return dot(step, local.quadratic.product(step)) < -(precision**0.5) * terms
