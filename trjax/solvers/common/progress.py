"""What the stopping tests remember of a run, and what that says of stalling and divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, huge, largest
from .constants import DIVERGED, LEVELLED, MOST_IDLE, MOST_REJECTIONS, RECORD


class Progress(NamedTuple):
    origin: Vector
    extent: Vector  # the largest |x|
    first_value: Scalar
    lowest_value: Scalar
    lowest_error: Scalar  # by the solver's measure of optimality, since the last real gain
    idle: Int[Array, ""]  # steps since then that set no record for it
    rejections: Int[Array, ""]  # in a row

    @classmethod
    def start(cls, x: Vector, value: Scalar, extent: Vector | float = 0.0) -> "Progress":
        count, extent = jnp.zeros_like(value, jnp.int32), jnp.maximum(jnp.abs(x), extent)
        return cls(x, extent, value, value, jnp.full_like(value, huge(value)), count, count)

    def after_step(self, x: Vector, value: Scalar, accepted: Flag) -> "Progress":
        return self._replace(
            extent=jnp.maximum(self.extent, jnp.abs(x)),
            lowest_value=jnp.minimum(self.lowest_value, value),
            idle=self.idle + 1,
            rejections=jnp.where(accepted, 0, self.rejections + 1),
        )

    def with_gain(self, gained: Flag) -> "Progress":
        """A gain above the noise makes the next error a record, whatever it is."""
        lowest = self.lowest_error
        return self._replace(lowest_error=jnp.where(gained, huge(lowest), lowest))

    def confirms(self, accepted: Flag, change: Scalar, noise: Scalar) -> Flag:
        """Whether the promise of a step counts as a gain. A wrong derivative alternates lone
        rejections with steps whose `change` of the value hides in the noise, and neither does."""
        return jnp.where(accepted, jnp.abs(change) > noise, self.rejections > 0)

    def with_error(self, error: Scalar) -> "Progress":
        record = error < RECORD * self.lowest_error
        return self._replace(
            lowest_error=jnp.where(record, error, self.lowest_error),
            idle=jnp.where(record, 0, self.idle),
        )

    @property
    def is_stuck(self) -> Flag:
        return (self.idle >= MOST_IDLE) | (self.rejections >= MOST_REJECTIONS)

    def has_levelled(self, x: Vector, slope: Vector, fall: Scalar) -> Flag:
        """On the way to infinity any gradient looks small beside its terms, but the slope stays."""
        return dot(jnp.abs(slope), jnp.abs(x - self.origin)) <= LEVELLED * fall

    def has_diverged(self, x: Vector, value: Scalar) -> Flag:
        """Whether the value has fallen without end, or the square of x is about to overflow."""
        depth = jnp.minimum(DIVERGED * jnp.maximum(1, jnp.abs(self.first_value)), huge(x))
        far = jnp.maximum(huge(x) ** 0.45, huge(x) ** 0.15 * largest(self.origin))
        return (value < -depth) | (largest(x) > jnp.minimum(far, huge(x) ** 0.75))
