"""The shape of the trust region: an ellipsoid that follows the model's diagonal."""

import jax.numpy as jnp

from ..linalg.arithmetic import Scalar, Vector, divide, dot, largest, root, tiny
from ..models.base import Local

T = dict(decay=0.5, rel=0.0, r0=1.0, g0=1.0, floor=0.0, rmin=0.0)


def next_scale(previous: Vector, local: Local, x: Vector, shaped: bool) -> Vector:
    """Positive factors d such that the model, in the variables d * x, has a diagonal near one."""
    gradient = local.quadratic.gradient
    square = local.diagonal
    square = jnp.maximum(square, T["rel"] * divide(jnp.abs(gradient), jnp.abs(x)))
    square = jnp.maximum(square, (T["decay"] * previous) ** 2)
    known = square > tiny(x) ** 0.75
    # With no curvature at all, make the natural step as long as x.
    top = jnp.max(jnp.where(known, square, 0))
    top = jnp.where(top > 0, top, divide(largest(gradient), largest(x), largest(gradient)))
    top = jnp.where(top > tiny(x) ** 0.75, top, 1)
    if not shaped:
        return jnp.full_like(x, jnp.sqrt(top))
    square = jnp.where(known, square, top)
    square = jnp.maximum(square, T["floor"] * top)
    if local.quadratic.matrix is not None:
        return jnp.sqrt(square)
    # The diagonal is only an estimate. Its noise would scatter the eigenvalues that CG needs
    # clustered, so only large departures from the typical entry count.
    logs = jnp.log(square)
    return jnp.exp((logs - jnp.clip(logs - jnp.mean(logs), -3, 3)) / 2)


def carry_radius(radius: Scalar, step: Vector, old: Vector, new: Vector) -> Scalar:
    """The radius that keeps the region's reach along `step` when its scale changes."""
    direction = divide(step, largest(step))
    before, after = divide(old, jnp.min(old)) * direction, new / jnp.min(new) * direction
    size = jnp.maximum(largest(before), largest(after))
    before, after = divide(before, size), divide(after, size)
    return radius * root(divide(dot(after, after), dot(before, before), 1.0))


def stiffen(scale: Vector, gradient: Vector, size: Vector) -> Vector:
    """Keep the natural step no longer than x: the projection of a distant point is inexact."""
    return scale * jnp.sqrt(jnp.maximum(divide(largest(gradient / scale), largest(scale * size)), 1))
