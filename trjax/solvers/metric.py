"""The shape of the trust region: an ellipsoid that follows the model's diagonal."""

import os

import jax.numpy as jnp

from ..linalg.arithmetic import Scalar, Vector, divide, largest, root, tiny

DECAY = float(os.environ.get("DECAY", 0.5))
BAND = float(os.environ.get("BAND", 1))
REL = float(os.environ.get("REL", 0))


def next_scale(
    previous: Vector, diagonal: Vector, x: Vector, gradient: Vector, shaped: bool, dense: bool, value: Scalar
) -> Vector:
    """Positive factors d such that the model, in the variables d * x, has a diagonal near one."""
    scale = root(diagonal)
    if REL:
        scale = jnp.maximum(scale, REL * root(divide(jnp.abs(gradient), jnp.abs(x))))
    scale = jnp.maximum(scale, DECAY * previous)
    scale = jnp.where(scale > tiny(x) ** 0.5, scale, 0)
    known = scale > 0
    logs = jnp.log(jnp.where(known, scale, 1))
    count = jnp.sum(known, dtype=x.dtype)
    # With no curvature at all, make the natural step as long as x.
    slope = root(divide(largest(gradient), jnp.where(largest(x) > 0, largest(x), 1)))
    middle = divide(jnp.sum(logs), count, otherwise=jnp.log(jnp.where(slope > 0, slope, 1)))
    if not shaped:
        return jnp.full_like(x, jnp.where(count > 0, jnp.max(scale), jnp.exp(middle)))
    band = jnp.log(BAND if dense else 4.0)
    return jnp.exp(jnp.where(known, logs - jnp.clip(logs - middle, -band, band), middle))
