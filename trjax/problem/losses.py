"""The robust losses of least squares, as functions of a squared residual z."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Loss(NamedTuple):
    value: Callable[[Array], Array]  # rho(z)
    slope: Callable[[Array], Array]  # rho'(z)
    curvature: Callable[[Array], Array]  # rho'(z) + 2 z rho''(z)


def _beyond_one(z: Array) -> Array:
    return jnp.sqrt(jnp.where(z > 1, z, 1))


LOSSES = {
    "linear": Loss(lambda z: z, jnp.ones_like, jnp.ones_like),
    "huber": Loss(
        lambda z: jnp.where(z > 1, 2 * _beyond_one(z) - 1, z),
        lambda z: 1 / _beyond_one(z),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": Loss(
        lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2 (sqrt(1 + z) - 1), without cancellation
        lambda z: (1 + z) ** -0.5,
        lambda z: (1 + z) ** -1.5,
    ),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), lambda z: (2 / (1 + z) - 1) / (1 + z)),
    "arctan": Loss(
        jnp.arctan, lambda z: 1 / (1 + z**2), lambda z: (4 / (1 + z**2) - 3) / (1 + z**2)
    ),
}
