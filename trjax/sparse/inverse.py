"""Chosen entries of the inverse of a sparse J^T J."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..control import reversible, when
from ..linalg.arithmetic import all_finite, divide, epsilon, norm, root, select
from .factoriser import Factoriser
from .matrix import Symmetric, take
from .system import SparseCurvature

_LEAST_EIGENVALUE = 100  # in units of the precision, with ones on the diagonal


@reversible()
def inverse_blocks(
    factoriser: Factoriser, matrix: Symmetric, free: Array, places: np.ndarray
) -> tuple[Array, Array, Array]:
    """A block for each row of `places`, among the `free` variables; which variables are not
    determined; and the rank."""
    size, unit = len(free), jnp.where(free, divide(1.0, root(matrix.diagonal)), 0)
    matrix = matrix.scaled(unit).plus(~free)
    identity = jax.tree.map(jnp.zeros_like, matrix).plus(jnp.ones_like(unit))
    is_finite, least = all_finite(matrix), _LEAST_EIGENVALUE * epsilon(unit)
    matrix, probe = select(is_finite, matrix, identity), np.cos(np.arange(size) ** 1.5)
    fixed, probe = lax.stop_gradient(matrix), jnp.asarray(probe, unit.dtype)
    definite, solve = SparseCurvature(fixed, size, factoriser).solver()
    image = solve(probe)
    regular = definite & (norm(solve(image / norm(image))) * least < 1)

    def null_space() -> tuple[Array, Array]:
        """Solves with a slightly shifted matrix keep only the probe's part in it."""
        shifted, weak = fixed.plus(jnp.full_like(unit, least)), epsilon(unit) ** 0.5
        definite, solve = SparseCurvature(shifted, size, factoriser).solver()
        part = least * solve(least * solve(least * solve(probe)))
        pivots = factoriser.pivots(factoriser.factorise(shifted))
        return ~definite | ~(jnp.abs(part) < weak), jnp.sum(pivots < weak, dtype=unit.dtype)

    undetermined, nullity = when(~regular, null_space, (free & False, 0 * probe[0]))
    matrix = matrix.plus(jnp.where(regular, 0, jnp.full_like(unit, least)))
    matrix = select(jnp.all(undetermined), identity, matrix)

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
    rank = jnp.sum(free, dtype=unit.dtype) - nullity
    return unit[rows] * blocks * unit[columns], undetermined | ~is_finite, rank
