"""Whether a model is positive definite and well conditioned, found without a dense matrix.

Conjugate gradients solve a system whose right side favours no eigenvector. While they meet only
positive curvature, they shrink no part of the residual that belongs to a negative eigenvalue. So a
small residual rules those out, and a short solution rules out tiny positive ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ..control import loop, when
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, dot, epsilon, root
from ..linalg.curvature import Curvature, Explicit
from ..linalg.probing import irregular

# Lengths of the residual, where the right side has entries of size one. Each is also about the
# chance that one eigenvector is overlooked.
LOOSE, STRICT = 0.3, 1e-4


class Conditioning(NamedTuple):
    resolved: Flag
    curves_down: Flag


class _Iteration(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar
    curves_down: Flag
    left: Array  # products


def conditioning_of(
    curvature: Curvature,
    diagonal: Vector,
    free: Bool[Array, " n"],
    wanted: Flag,
    accuracy: ArrayLike,
    products: ArrayLike,
    limit: int,
) -> Conditioning:
    """For the `free` variables, in the units of the `diagonal`, and by at most so many `products`.
    Those may differ by lane, up to `limit`. The answer means nothing unless it is `wanted`."""
    diagonal, least = lax.stop_gradient(diagonal), epsilon(diagonal) ** 0.5
    scaled = curvature.scaled(jnp.where(free, divide(1.0, root(diagonal), 1.0), 0))
    if isinstance(scaled, Explicit):
        shift = jnp.where(free, -least, 1).astype(diagonal.dtype)
        resolved = when(wanted, lambda: scaled.factorise(shift).definite, wanted)
        return Conditioning(resolved, jnp.zeros_like(wanted))

    def iterate(last: _Iteration) -> _Iteration:
        image = lax.stop_gradient(scaled(last.direction))
        along = dot(last.direction, image)
        length = jnp.where(along > 0, divide(last.energy, along), 0)
        residual = last.residual - length * image
        energy = dot(residual, residual)
        direction = residual + divide(energy, last.energy) * last.direction
        solution, left = last.solution + length * last.direction, (along > 0) * (last.left - 1)
        return _Iteration(solution, residual, direction, energy, along < 0, left)

    right = jnp.where(free, irregular(diagonal), 0)
    left = jnp.where(wanted, products, 0).astype(jnp.int32)
    start = _Iteration(0 * right, right, right, dot(right, right), jnp.zeros_like(wanted), left)
    enough = jnp.asarray(accuracy, diagonal.dtype) ** 2
    end = loop(lambda last: (last.left > 0) & (last.energy > enough), iterate, start, limit)
    is_short = least**2 * dot(end.solution, end.solution) <= 1
    return Conditioning((end.energy <= enough) & is_short, end.curves_down)
