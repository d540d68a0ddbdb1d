"""Units for a problem with general constraints, read off its first derivatives at the start."""

import jax.numpy as jnp

from ..linalg.arithmetic import Scalar, Vector, tiny
from ..sets.bounds import Bounds


def distance_to_limits(values: Vector, limits: Bounds) -> Vector:
    """To the nearer limit, from either side, and zero if there is none."""
    below, above = limits.gaps(values, jnp.ones_like(values))
    nearer = jnp.minimum(jnp.abs(below), jnp.abs(above))
    return jnp.where(jnp.isfinite(nearer), nearer, 0)


def unit_for(size: Vector | Scalar, widest: float) -> Vector:
    """The number nearest to one in which `size` lies between 1 and `widest`.

    Users' own units are usually good, and a derivative at one point can mislead.
    """
    return jnp.where(size > tiny(size) ** 0.75, jnp.clip(1.0, size / widest, size), 1)
