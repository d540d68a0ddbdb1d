"""Limits on each flat variable."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Vector


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, but a value on a limit has one side's derivative instead of half of each."""
    return jnp.where(
        values < lower, lower, jnp.where((values > upper) | (lower == upper), upper, values)
    )


class Bounds(eqx.Module):
    """Infinite where there is no limit."""

    lower: Vector
    upper: Vector

    @classmethod
    def absent(cls, x: Vector) -> "Bounds":
        return cls(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))

    def is_valid(self) -> Flag:
        ordered = self.lower <= self.upper
        return jnp.all(ordered & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    def meet(self, other: "Bounds") -> "Bounds":
        """The intersection. Of two equal limits, this one's counts."""
        return Bounds(
            jnp.where(other.lower > self.lower, other.lower, self.lower),
            jnp.where(other.upper < self.upper, other.upper, self.upper),
        )

    def joined(self, other: "Bounds") -> "Bounds":
        """The limits of a longer vector: these, and then the other's."""
        return Bounds(jnp.append(self.lower, other.lower), jnp.append(self.upper, other.upper))

    def clip(self, x: Vector) -> Vector:
        return clip(x, self.lower, self.upper)

    def gaps(self, x: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """weights * (limit - x) for both limits. No infinity enters a derivative."""

        def gap(limit: Vector, absent: float) -> Vector:
            finite = jnp.isfinite(limit)
            return jnp.where(finite, weights * (jnp.where(finite, limit, 0) - x), absent)

        return gap(self.lower, -jnp.inf), gap(self.upper, jnp.inf)
