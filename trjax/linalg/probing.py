"""The sizes of a symmetric operator's rows, estimated from a few products."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..control import loop
from .arithmetic import Flag, Operator, Vector, divide, largest

_PROBES = 4
_FIRST_SWEEPS = 5  # each halves the number of orders of magnitude by which an estimate is off
_SETTLED = 1.5  # a sweep that changes no entry by this factor is within the error of its probes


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
    image = lambda probe: jnp.abs(product(signs(probe, weights) * weights))
    if probes == 1:
        return image(0)
    images = lax.map(image, jnp.arange(probes))
    top = jnp.max(images, axis=0)  # a plain sum of squares could overflow in float32
    squares = jnp.sum((images * divide(1.0, top)) ** 2, axis=0)
    return top * jnp.sqrt(jnp.where(squares > 1, squares, 1) / probes)


def diagonal_size(product: Operator, guess: Vector, first: Flag) -> Vector:
    """A d for which A / sqrt(d d^T) has rows of norm near one: `guess`, improved."""

    def sweep(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        left, diagonal = carry
        top = largest(diagonal)
        scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.where(top > 0, top, 1)))
        found = scale * row_sizes(product, 1 / scale)
        settled = jnp.all((found <= _SETTLED * diagonal) & (diagonal <= _SETTLED * found))
        return jnp.where(settled, 0, left - 1), found

    sweeps = jnp.where(first, _FIRST_SWEEPS, 1)
    return loop(lambda carry: carry[0] > 0, sweep, (sweeps, guess), _FIRST_SWEEPS)[1]


def jacobi(diagonal: Vector, scale: Vector) -> Operator:
    """The preconditioner from `diagonal`, for the variables scale * x."""
    scaled = diagonal / scale / scale
    # A diagonal entry can vanish by accident, as at a point of inflection.
    inverse = 1 / jnp.where(scaled > 0, jnp.maximum(scaled, 1e-3), 1)
    return lambda vector: inverse * vector
