"""The row space of a matrix of any rank, by Gram-Schmidt with pivoting.

It uses row operations only, so a column that is scaled down keeps its relative accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .arithmetic import LARGEST_SMALL, Matrix, Vector, divide, entry, epsilon, largest, norm, times


class RowSpace(NamedTuple):
    basis: Matrix  # orthonormal rows, and zeros in place of dependent ones
    weights: Matrix  # basis = weights @ A

    def least_norm(self, right: Vector) -> Vector:
        """The shortest v that solves the independent rows of A v = right."""
        return times(self.basis.T, times(self.weights, right))

    def coefficients(self, vector: Vector) -> Vector:
        """A y that minimises ||A^T y - vector||."""
        return times(self.weights.T, times(self.basis, vector))

    def null_part(self, vector: Vector) -> Vector:
        return vector - times(self.basis.T, times(self.basis, vector))

    def mixed(self, sizes: Vector) -> Vector:
        """How a projection spreads errors of these sizes."""
        return times(jnp.abs(self.basis).T, times(jnp.abs(self.basis), sizes))


def row_space(matrix: Matrix) -> RowSpace:
    count, size = matrix.shape
    identity = jnp.eye(count, dtype=matrix.dtype)
    if not count:
        return RowSpace(matrix, identity)
    cutoff = 16 * size**0.5 * epsilon(matrix)

    def take_row(_: int, carry: tuple[Matrix, Bool[Array, " m"]]) -> tuple[Matrix, Array]:
        work, taken = carry
        rows = work[:, :size]
        pivot = jnp.argmax(jnp.where(taken, -1, jnp.sum(rows**2, axis=1)))
        row = entry(work, pivot)
        # Orthogonalising once is not enough in floating point.
        row -= times(work.T, jnp.where(taken, times(rows, row[:size]), 0))
        length = norm(row[:size])
        row *= divide(1.0, jnp.where(length > cutoff, length, 0))
        work -= jnp.where(taken, 0, times(rows, row[:size]))[:, None] * row
        here = jnp.arange(count) == pivot
        return jnp.where(here[:, None], row, work), taken | here

    unit = divide(1.0, jax.vmap(largest)(matrix))
    work = unit[:, None] * jnp.concatenate([matrix, identity], axis=1)
    work, taken = lax.fori_loop(0, min(count, size), take_row, (work, jnp.zeros(count, bool)))
    work = jnp.where(taken[:, None], work, 0)
    return RowSpace(work[:, :size], work[:, size:])


def independent_row_space(matrix: Matrix, used: Bool[Array, " m"]) -> RowSpace:
    """For a matrix whose `used` rows are independent, and whose others are zero."""
    size = matrix.shape[1]
    if size <= LARGEST_SMALL:
        return row_space(matrix)
    basis, triangle = jnp.linalg.qr(jnp.vstack([matrix.T, jnp.diag((~used).astype(matrix.dtype))]))
    picked = jnp.diag(used.astype(matrix.dtype))
    return RowSpace(basis[:size].T, jax.scipy.linalg.solve_triangular(triangle, picked, trans="T"))
