"""The sizes of a symmetric operator's rows, estimated from a few products."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..control import loop
from .arithmetic import Flag, Operator, Vector, divide, largest, root

_PROBES = 4
_FIRST_SWEEPS = 5  # each halves the number of orders of magnitude by which an estimate is off


def signs(probe: Int[Array, ""] | int, like: Vector) -> Vector:
    """Fixed pseudo-random signs. Probes 0 to 3 are orthogonal on each block of four entries."""
    index = jnp.arange(len(like), dtype=jnp.uint32)
    number = jnp.asarray(probe).astype(jnp.uint32)
    bits = (index >> 2) * 4 + number * (index >= 4).astype(jnp.uint32)
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B):
        bits = (bits ^ (bits >> 15)) * multiplier
    parity = (bits >> 31) + lax.population_count(index & number & 3)
    return 1 - 2 * (parity & 1).astype(like.dtype)


def irregular(like: Vector) -> Vector:
    """Irrational entries, so that no symmetry makes it orthogonal to an eigenvector."""
    return jnp.asarray(np.cos(np.arange(len(like)) ** 1.5 * 2.4), like.dtype)


def row_sizes(product: Operator, weights: Vector, probes: int = _PROBES) -> Vector:
    """An estimate of the 2-norm of each row of A diag(weights)."""

    def add(probe: Int[Array, ""], total: Vector) -> Vector:
        image = jnp.abs(product(signs(probe, weights) * weights))
        # A sum of squares could overflow in float32.
        larger = jnp.maximum(total, image)
        return larger * root(1 + divide(jnp.minimum(total, image), larger) ** 2)

    return lax.fori_loop(0, probes, add, jnp.zeros_like(weights)) / probes**0.5


def diagonal_size(product: Operator, guess: Vector, first: Flag) -> Vector:
    """A d for which A / sqrt(d d^T) has rows of norm near one: `guess`, improved."""

    def sweep(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        left, diagonal = carry
        top = largest(diagonal)
        scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.where(top > 0, top, 1)))
        return left - 1, scale * row_sizes(product, 1 / scale)

    sweeps = jnp.where(first, _FIRST_SWEEPS, 1)
    return loop(lambda carry: carry[0] > 0, sweep, (sweeps, guess), _FIRST_SWEEPS)[1]


def jacobi(diagonal: Vector, scale: Vector) -> Operator:
    """The preconditioner from `diagonal`, for the variables scale * x."""
    scaled = diagonal / scale / scale
    # A diagonal entry can vanish by accident, as at a point of inflection.
    inverse = 1 / jnp.where(scaled > 0, jnp.maximum(scaled, 1e-3), 1)
    return lambda vector: inverse * vector
