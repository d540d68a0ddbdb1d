"""Chosen entries of the inverse of a sparse J^T J."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..control import reversible
from ..linalg.arithmetic import Flag, all_finite, divide, epsilon, norm, root, select
from .matrix import Symmetric, take
from .system import Factoriser, SparseCurvature

_LEAST_EIGENVALUE = 100  # in units of the precision, with ones on the diagonal


@reversible()
def inverse_blocks(
    factoriser: Factoriser, matrix: Symmetric, free: Array, places: np.ndarray
) -> tuple[Array, Flag]:
    """A block for each row of `places`, among the `free` variables; and whether it exists."""
    size, unit = len(free), jnp.where(free, divide(1.0, root(matrix.diagonal)), 0)
    matrix = matrix.scaled(unit).plus(~free)
    definite, solve = SparseCurvature(lax.stop_gradient(matrix), size, factoriser).solver()
    image = solve(jnp.asarray(np.cos(np.arange(size) ** 1.5), unit.dtype))
    exists = norm(solve(image / norm(image))) * _LEAST_EIGENVALUE * epsilon(unit) < 1
    exists &= definite & all_finite(matrix)
    matrix = select(exists, matrix, jax.tree.map(jnp.zeros_like, matrix).plus(jnp.ones_like(unit)))

    rows, columns = np.broadcast_arrays(places[..., None], places[..., None, :])
    pattern = matrix.below.pattern
    below = pattern.find(np.maximum(rows, columns), np.minimum(rows, columns))
    if factoriser.is_portable and np.all((rows == columns) | (below < len(pattern))):
        # On the pattern, the inverse is the gradient of the determinant's logarithm.
        log_determinant = lambda x: jnp.sum(jnp.log(factoriser.pivots(factoriser.factorise(x))))
        slopes = jax.grad(log_determinant)(matrix)
        entries = jnp.append(slopes.diagonal, slopes.below.values / 2)
        blocks = take(entries, np.where(rows == columns, rows, size + below))
    else:
        solve = SparseCurvature(matrix, size, factoriser).solver()[1]
        column = lambda pair: solve((jnp.arange(size) == pair[0]).astype(unit.dtype))[pair[1]]
        pairs = places.ravel(), columns.reshape(places.size, -1)
        blocks = lax.map(column, pairs).reshape(rows.shape)
    return unit[rows] * blocks * unit[columns], exists
