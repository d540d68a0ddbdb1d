"""When to stop, and what counts as rounding noise. No test here depends on units.

With `tol=None` a point succeeds if its gradient is small beside the terms that it is made of,
and nothing more can be gained. Neither is enough alone: a narrow valley has a small gradient all
along its floor, and a wrong derivative ends progress anywhere.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..linalg.arithmetic import Flag, Scalar, Vector, dot, huge, largest, norm, root
from ..models.base import Local
from ..status import Status

_ROUNDINGS = 10  # how many units of rounding error a computed number may carry
_MOST_IDLE = 20  # steps within the noise that set no new record for optimality
_MOST_REJECTIONS = 60  # in a row; by then the radius has fallen by 18 orders of magnitude or more
_DIVERGED = 1e20


class Journey(eqx.Module):
    """What the tests remember of the run so far."""

    origin: Vector
    first_value: Scalar
    lowest_value: Scalar
    lowest_optimality: Scalar
    idle: Int[Array, ""]
    rejections: Int[Array, ""]

    @classmethod
    def start(cls, x: Vector, value: Scalar) -> "Journey":
        count = jnp.zeros_like(value, jnp.int32)
        return cls(x, value, value, jnp.full_like(value, huge(value)), count, count)

    def after(self, value: Scalar, optimality: Scalar, accepted: Flag, noisy: Flag) -> "Journey":
        record = optimality < 0.9 * self.lowest_optimality
        return Journey(
            self.origin,
            self.first_value,
            jnp.minimum(self.lowest_value, value),
            jnp.where(record | ~noisy, optimality, self.lowest_optimality),
            jnp.where(record | ~noisy, 0, self.idle + 1),
            jnp.where(accepted, 0, self.rejections + 1),
        )


class Noise(NamedTuple):
    """The size of rounding errors at a point."""

    size: Vector  # |x|, kept off zero so that an answer of zero can be reached
    terms: Vector  # the size of the terms that each entry of the gradient sums
    value: Scalar  # the error of the value, if it is computed with care
    cancelled: Scalar  # its error if large terms cancel, as in x^2 - 2x + 1


def noise_at(x: Vector, value: Scalar, local: Local, journey: Journey, precision: float) -> Noise:
    unit = _ROUNDINGS * precision
    size = jnp.abs(x) + precision * jnp.abs(journey.origin)
    stiffness, height = root(local.diagonal), root(jnp.abs(value))
    shaken = unit * norm(stiffness * size)  # squared, what rounding x adds to a minimum
    slope = dot(jnp.abs(local.quadratic.gradient), size)
    careful = unit * (jnp.abs(value) + slope) + shaken * (height + shaken)
    reach = stiffness * jnp.maximum(size, jnp.abs(journey.origin))
    cancelled = careful + unit * jnp.minimum(dot(reach, reach), jnp.abs(journey.first_value))
    return Noise(size, local.magnitude(size) + stiffness * height, careful, cancelled)


class Outlook(NamedTuple):
    """A point, the step that led to it, and the step that the model proposes from it."""

    x: Vector
    value: Scalar
    optimality: Scalar
    descent: Vector  # minus the gradient, less what the constraints hold back
    diagonal: Vector
    step: Vector
    predicted: Scalar
    interior: Flag
    curved: Flag  # the step follows clearly negative curvature
    slowed: Flag  # the last step was rejected, or promised little more than this one


def verdict(
    outlook: Outlook, noise: Noise, journey: Journey, tol: Scalar, precision: float, trusted: bool
) -> Int[Array, ""]:
    """The status. A negative `tol` stands for None. Only a `trusted` model's step is evidence."""
    unit, loose = _ROUNDINGS * precision, precision**0.5
    slope, step = jnp.abs(outlook.descent), jnp.abs(outlook.step)

    def gradient_within(share: float) -> Flag:
        return jnp.all(slope <= share * noise.terms)

    def step_within(share: float) -> Flag:
        excess = step - share * noise.size
        return outlook.interior & jnp.all(excess * outlook.diagonal <= unit * noise.terms)

    # On the way to infinity the terms grow until any gradient looks small, but the slope stays.
    descended = journey.first_value - outlook.value + noise.cancelled
    levelled = 10 * dot(slope, jnp.abs(outlook.x - journey.origin)) <= descended
    near = gradient_within(_ROUNDINGS * loose) & (levelled | (descended <= 2 * noise.cancelled))

    fine = precision ** (2 / 3)
    arrived = gradient_within(fine) & step_within(fine) if trusted else gradient_within(unit)
    arrived &= outlook.predicted <= noise.value
    wandering = gradient_within(unit) | (step_within(loose) & trusted)
    wandering &= outlook.slowed & (outlook.predicted <= noise.cancelled)
    stuck = jnp.all(step <= 0.5 * precision * noise.size)
    stuck |= (journey.idle >= _MOST_IDLE) | (journey.rejections >= _MOST_REJECTIONS)

    exhausted = arrived | wandering | stuck | jnp.all(slope == 0)
    passes = jnp.where(tol < 0, near & exhausted, outlook.optimality <= tol)
    depth = jnp.minimum(_DIVERGED * jnp.maximum(1, jnp.abs(journey.first_value)), huge(tol))
    diverged = (outlook.value < -depth) | (largest(outlook.x) > huge(tol) ** 0.75)
    status = jnp.where(stuck, Status.STALLED, Status.RUNNING)
    status = jnp.where(diverged & ~outlook.interior, Status.UNBOUNDED, status)
    status = jnp.where(passes & (stuck | ~outlook.curved), Status.CONVERGED, status)
    return status.astype(jnp.int32)
