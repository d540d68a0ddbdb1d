"""The feasible set over flat vectors, and its view from one point."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Scalar, Vector, divide, largest
from ..linalg.quadratic import Quadratic


class Bounds(eqx.Module):
    """Limits on each variable, infinite where there is none."""

    lower: Vector
    upper: Vector

    def is_valid(self) -> Flag:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    def clip(self, x: Vector) -> Vector:
        return clip(x, self.lower, self.upper)

    def descent(self, x: Vector, gradient: Vector, weights: Vector | float = 1.0) -> Vector:
        """weights * (P(x - gradient / weights) - x), without the cancellation."""
        below, above = self.gaps(x, weights)
        return clip(-gradient, below, above)

    def gaps(self, x: Vector, weights: Vector | float) -> tuple[Vector, Vector]:
        """weights * (limit - x) for both limits. No infinity enters a derivative."""

        def gap(limit: Vector, absent: float) -> Vector:
            finite = jnp.isfinite(limit)
            return jnp.where(finite, weights * (jnp.where(finite, limit, 0) - x), absent)

        return gap(self.lower, -jnp.inf), gap(self.upper, jnp.inf)


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, but a value on a limit has one side's derivative instead of half of each."""
    return jnp.where(values <= lower, lower, jnp.where(values >= upper, upper, values))


class Face(NamedTuple):
    """The variables that a second-order step may move."""

    free: Vector  # ones and zeros

    def tangent(self, vector: Vector) -> Vector:
        return self.free * vector

    def restrict(self, quadratic: Quadratic, base: Vector) -> Quadratic:
        """The model of moves along the face from the step `base`."""
        gradient = self.tangent(quadratic.gradient + quadratic.product(base))
        if quadratic.matrix is None:
            return Quadratic(gradient, lambda v: self.tangent(quadratic.product(self.tangent(v))))
        matrix = self.free[:, None] * quadratic.matrix * self.free
        filler = jnp.where(largest(matrix) > 0, largest(matrix), 1)
        return Quadratic.dense(gradient, matrix + jnp.eye(len(base), dtype=base.dtype) * filler * (1 - self.free))


class BoxView:
    """The feasible steps from `x`, measured as `scale * (point - x)`."""

    def __init__(self, bounds: Bounds, x: Vector, scale: Vector) -> None:
        self.bounds, self.x, self.scale = bounds, x, scale
        self.below, self.above = bounds.gaps(x, scale)

    def project(self, step: Vector) -> Vector:
        return clip(step, self.below, self.above)

    def point(self, step: Vector) -> Vector:
        """The point that `step` reaches: exactly on a bound, if it reaches one."""
        point = self.bounds.clip(self.x + step / self.scale)
        point = jnp.where(step <= self.below, self.bounds.lower, point)
        return jnp.where(step >= self.above, self.bounds.upper, point)

    def breakpoints(self, step: Vector, direction: Vector) -> Vector:
        """For each variable, the multiple of `direction` that takes it from `step` to a bound."""
        limit = jnp.where(direction > 0, self.above, self.below)
        reaches = jnp.isfinite(limit) & (direction != 0)
        return jnp.where(reaches, divide(jnp.where(reaches, limit, 0) - step, direction), jnp.inf)

    def first_breakpoint(self, step: Vector, direction: Vector) -> Scalar:
        return jnp.min(self.breakpoints(step, direction))

    def face(self, target: Vector) -> Face:
        """The face on which the projection of `target` lies."""
        free = (target >= self.below) & (target <= self.above) & (self.below < self.above)
        return Face(free.astype(target.dtype))
