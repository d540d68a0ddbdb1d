"""Sets given by one condition on a norm or a sum. Each projection finds its one multiplier."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..linalg.arithmetic import Scalar, Vector, divide, epsilon, largest, norm
from ..options import real_scalar, require
from ..variables.layout import Layout
from ..variables.limits import read_limit, spread
from .base import AbstractSet, Projected, Violation
from .bounds import Bounds
from .roots import decreasing_root


def _is_size(value: Any) -> Any:
    return (value >= 0) & (value < jnp.inf)


class Ball(AbstractSet):
    """The points within Euclidean distance `radius` of `center`.

    `center` is a scalar, an array or a pytree prefix of `x0`. The multiplier is the scalar of
    `||x - center|| <= radius`.
    """

    _is_polyhedral: ClassVar[bool] = False
    radius: Scalar
    center: PyTree

    def __init__(self, radius: ArrayLike, center: PyTree = 0.0) -> None:
        self.radius, self.center = real_scalar(radius, "radius"), read_limit(center)

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield _is_size(self.radius), "0 <= radius < inf"

    def _bind(self, layout: Layout, name: str) -> "Ball":
        center = spread(self.center, layout, f"{name}.center", 0.0, real_is_both=False)
        require(abs(center) < jnp.inf, f"{name}.center must be finite.")
        return eqx.tree_at(lambda ball: ball.center, self, center, is_leaf=lambda x: x is None)

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        def point(shift: Scalar) -> Vector:
            return bounds.clip(self.center + (y - self.center) * (weights / (weights + shift)))

        def excess(shift: Scalar) -> Scalar:  # almost linear in `shift`, unlike the distance
            return 1 - divide(self.radius, norm(point(shift) - self.center), otherwise=2.0)

        outside = norm(bounds.clip(y) - self.center) > self.radius
        # Beyond this shift the point is, to rounding, the one in the bounds nearest the center.
        highest = divide(norm(weights * (y - self.center)), self.radius) / epsilon(y)
        shift = decreasing_root(excess, jnp.zeros_like(highest), highest, outside)
        shift = jnp.where(outside, shift, 0)
        x = jnp.where(outside, point(shift), bounds.clip(y))
        x = jnp.where(self.radius == 0, bounds.clip(self.center), x)
        return Projected(x, shift * self.radius, shift * (x - self.center))

    def _conditions(self, x: Vector) -> tuple[Vector, Bounds]:
        square = jnp.sum((x - self.center) ** 2, keepdims=True)
        return square, Bounds(jnp.full_like(square, -jnp.inf), self.radius[None] ** 2)

    def _violation(self, x: Vector) -> Violation:
        return Violation(norm(x - self.center) - self.radius, self.radius + norm(x))


class L1Ball(AbstractSet):
    """The points whose absolute values sum to at most `radius`. The multiplier is a scalar."""

    radius: Scalar

    def __init__(self, radius: ArrayLike) -> None:
        self.radius = real_scalar(radius, "radius")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield _is_size(self.radius), "0 <= radius < inf"

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        sign = jnp.where(y < 0, -1, 1)

        def shrunk(threshold: Scalar) -> Vector:
            left = sign * y - threshold / weights
            return jnp.where(left > 0, sign * left, 0)

        total = lambda x: jnp.sum(jnp.where(x < 0, -x, x))
        excess = lambda threshold: total(bounds.clip(shrunk(threshold))) - self.radius
        outside = total(bounds.clip(y)) > self.radius
        highest = largest(weights * y)
        threshold = decreasing_root(excess, jnp.zeros_like(highest), highest, outside)
        threshold = jnp.where(outside, threshold, 0)
        x = bounds.clip(jnp.where(outside & (self.radius > 0), shrunk(threshold), ~outside * y))
        subgradient = jnp.clip(weights * y, -threshold, threshold)
        return Projected(x, threshold, jnp.where(x == 0, subgradient, threshold * jnp.sign(x)))

    def _violation(self, x: Vector) -> Violation:
        total = jnp.sum(jnp.abs(x))
        return Violation(total - self.radius, total)


class Simplex(AbstractSet):
    """The points that are not negative and sum to `total`.

    The multiplier is the scalar of the sum. Those of `x >= 0` are in `bound_multipliers`.
    """

    total: Scalar

    def __init__(self, total: ArrayLike = 1.0) -> None:
        self.total = real_scalar(total, "total")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield _is_size(self.total), "0 <= total < inf"

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        # `bounds` already holds x >= 0.
        point = lambda multiplier: bounds.clip(y - multiplier / weights)
        low = jnp.min(weights * (y - jnp.minimum(bounds.upper, 2 * self.total)))
        high = jnp.max(weights * (y - bounds.lower))
        excess = lambda multiplier: jnp.sum(point(multiplier)) - self.total
        multiplier = decreasing_root(excess, low, high, jnp.asarray(True))
        x = jnp.where(self.total == 0, bounds.lower, point(multiplier))
        return Projected(x, multiplier, jnp.full_like(y, multiplier))

    def _conditions(self, x: Vector) -> tuple[Vector, Bounds]:
        return jnp.sum(x, keepdims=True), Bounds(self.total[None], self.total[None])

    def _violation(self, x: Vector) -> Violation:
        return Violation(jnp.abs(jnp.sum(x) - self.total), jnp.sum(jnp.abs(x)))
