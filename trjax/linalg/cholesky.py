"""A Cholesky factorisation that reports failure, and is fast for batches of small matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arithmetic import Flag, Matrix, Scalar, Vector, matmul, tiny
from .control import is_reversible

# Above this size one LAPACK call per lane beats elimination vectorised over the lanes.
_LARGEST_SMALL = 12


class Cholesky(NamedTuple):
    """A = L L^T. The solves are finite, but mean nothing, unless A is `definite`."""

    definite: Flag
    forward: Callable[[Array], Array]  # by L^-1
    backward: Callable[[Array], Array]  # by L^-T
    pivots: Vector  # the squares of L's diagonal
    deficit: Scalar  # A + t I is not definite for any t below this

    def solve(self, right: Array) -> Array:
        return self.backward(self.forward(right))


def cholesky(matrix: Matrix) -> Cholesky:
    return _eliminate(matrix) if len(matrix) <= _LARGEST_SMALL else _lapack(matrix)


def _eliminate(matrix: Matrix) -> Cholesky:
    """Form L^-1 itself, so that a solve is one product instead of a sequential substitution."""
    size = len(matrix)
    index = jnp.arange(size)

    def clear_column(column: int, work: Matrix) -> Matrix:
        # Row operations leave the inverse of the unit triangle in the entries that they clear.
        row = work[column]
        usable = row[column] > tiny(matrix)
        below = index > column
        factors = jnp.where(below & usable, row / jnp.where(usable, row[column], 1), 0)
        cleared = below[:, None] & (index == column)
        return jnp.where(cleared, -factors[:, None], work - factors[:, None] * row)

    work = lax.fori_loop(0, size - 1, clear_column, matrix, unroll=size <= 4)
    diagonal = index[:, None] == index
    pivots = jnp.sum(jnp.where(diagonal, work, 0), axis=1)
    unit_inverse = jnp.where(index[:, None] > index, work, diagonal.astype(work.dtype))
    positive = pivots > tiny(matrix)
    definite = jnp.all(positive)
    # Row k of the unit inverse has curvature pivots[k], which bounds the lowest eigenvalue.
    curvatures = pivots / jnp.sum(unit_inverse**2, axis=1)
    deficit = jnp.max(jnp.where(curvatures < 0, -curvatures, 0))
    pivots = jnp.where(definite, pivots, 1)
    inverse = jnp.where(definite, unit_inverse * lax.rsqrt(pivots)[:, None], 0)
    return Cholesky(
        definite,
        lambda right: matmul(inverse, right),
        lambda right: matmul(inverse.T, right),
        pivots,
        deficit,
    )


def _lapack(matrix: Matrix) -> Cholesky:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    with jax.debug_nans(False):  # NaN is how LAPACK's failure is reported
        lower = lax.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False)
        definite = lower[-1, -1] > 0
        lower = jnp.where(definite, lower, identity)
    if is_reversible():  # factorise again, where no NaN can reach the derivative
        lower = lax.linalg.cholesky(jnp.where(definite, matrix, identity))

    def substitute(right: Array, transpose: bool) -> Array:
        return lax.linalg.triangular_solve(
            lower, right, left_side=True, lower=True, transpose_a=transpose
        )

    return Cholesky(
        definite,
        lambda right: substitute(right, False),
        lambda right: substitute(right, True),
        jnp.diagonal(lower) ** 2,
        jnp.zeros((), matrix.dtype),
    )
