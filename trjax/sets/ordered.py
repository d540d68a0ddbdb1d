"""Non-decreasing vectors."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..control import while_loop
from ..linalg.arithmetic import LARGEST_SMALL, Flag, Vector, divide
from .base import AbstractSet, Projected, Violation
from .bounds import Bounds, clip


class Ordered(AbstractSet):
    """The points with `x[0] <= x[1] <= ...`, over the flattened variables.

    The multiplier has an entry for each condition `x[i] - x[i + 1] <= 0`.
    """

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        fixed = lax.stop_gradient((y, weights, bounds))

        def pool(carry: tuple[Array, Flag]) -> tuple[Array, Flag]:
            # Pooling all adjacent violators at once needs few passes, each of them vectorised.
            x = _pooled(_blocks(carry[0]), *fixed)
            violated = x[:-1] > x[1:]
            return carry[0] | violated, jnp.any(violated)

        start = (jnp.zeros(len(y) - 1, bool), jnp.asarray(True))
        joined = while_loop(lambda carry: carry[1], pool, start)[0]
        blocks = _blocks(joined)
        x = _pooled(blocks, y, weights, bounds)

        # A block's sum is the multiplier of its first active lower bound, or its last upper one.
        residual, index = weights * (y - x), jnp.arange(len(y))
        net = _by_block("sum", residual, blocks)
        first = _by_block("min", jnp.where(x <= bounds.lower, index, len(y)), blocks)
        last = _by_block("max", jnp.where(x >= bounds.upper, index, -1), blocks)
        normal = residual - jnp.where(index == jnp.where(net < 0, first, last), net, 0)
        # A block that misses its bounds means an empty set. Then the bounds are what holds.
        return Projected(bounds.clip(x), jnp.where(joined, jnp.cumsum(normal)[:-1], 0), normal)

    def _conditions(self, x: Vector) -> tuple[Vector, Bounds]:
        return x[:-1] - x[1:], Bounds(jnp.full_like(x[1:], -jnp.inf), jnp.zeros_like(x[1:]))

    def _violation(self, x: Vector) -> Violation:
        return Violation(x[:-1] - x[1:], jnp.abs(x[1:]))


def _blocks(joined: Bool[Array, " n-1"]) -> Int[Array, " n"]:
    return jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), ~joined]))


def _by_block(kind: str, values: Array, blocks: Int[Array, " n"]) -> Array:
    """For each entry, the "sum", "min" or "max" over its block."""
    if len(values) > LARGEST_SMALL:
        reduce = getattr(jax.ops, f"segment_{kind}")
        return reduce(values, blocks, len(values), indices_are_sorted=True)[blocks]
    # A mask compiles and runs faster than a scatter. An entry is neutral to its own extremes.
    neutral = 0 if kind == "sum" else values[:, None]
    return getattr(jnp, kind)(jnp.where(blocks[:, None] == blocks, values, neutral), axis=1)


def _pooled(blocks: Int[Array, " n"], y: Vector, weights: Vector, bounds: Bounds) -> Vector:
    total = _by_block("sum", weights * y, blocks)
    mean = divide(total, _by_block("sum", weights, blocks))
    lower = _by_block("max", bounds.lower, blocks)
    return clip(mean, lower, _by_block("min", bounds.upper, blocks))
