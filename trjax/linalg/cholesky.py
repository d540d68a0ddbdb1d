"""A Cholesky factorisation that reports failure, and is fast for batches of small matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from ..options import usual_promotion
from .arithmetic import (
    LARGEST_SMALL,
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal_of,
    divide,
    entry,
    times,
    tiny,
    with_entry,
)
from .control import is_reversible


class Cholesky(NamedTuple):
    """A = L L^T. The solves mean nothing unless A is `definite`."""

    definite: Flag
    forward: Callable[[Array], Array]  # by L^-1
    backward: Callable[[Array], Array]  # by L^-T
    deficit: Callable[[], Scalar]  # A + t I is not definite for any t below this

    def solve(self, right: Array) -> Array:
        return self.backward(self.forward(right))


def cholesky(matrix: Matrix) -> Cholesky:
    return _eliminate(matrix) if len(matrix) <= LARGEST_SMALL else _lapack(matrix)


def _eliminate(matrix: Matrix) -> Cholesky:
    """Form L^-1 itself, so that a solve is one product instead of a sequential substitution."""
    work = _reduce_by_blocks(matrix) if is_reversible() else _reduce_by_rows(matrix)
    pivots = diagonal_of(work)
    below = work * np.tri(len(matrix), k=-1, dtype=matrix.dtype)  # of the unit triangle's inverse
    definite = jnp.all(pivots > tiny(matrix))
    roots = jnp.sqrt(jnp.where(definite, pivots, 1))

    def deficit() -> Scalar:
        # Row k of that inverse has curvature pivots[k], which bounds the lowest eigenvalue.
        curvatures = pivots / (1 + jnp.sum(below**2, axis=1))
        return jnp.max(jnp.where(curvatures < 0, -curvatures, 0))

    def backward(right: Array) -> Array:
        right = (right.T / roots).T
        return right + times(below.T, right)

    return Cholesky(
        definite, lambda right: ((right + times(below, right)).T / roots).T, backward, deficit
    )


def _pivot_row(work: Matrix, column: ArrayLike) -> tuple[Vector, Vector]:
    """The multiple of the pivot row that each row loses, and that row.

    The extra one leaves the inverse of the unit triangle in the entries that get cleared. It is
    exact enough, since the callers scale their matrices to entries of size one.
    """
    row = entry(work, column)
    pivot = entry(row, column)
    factors = row * divide(1.0, jnp.where(pivot > tiny(work), pivot, 0))
    return factors, row + (jnp.arange(len(work)) == column).astype(work.dtype)


def _reduce_by_blocks(matrix: Matrix) -> Matrix:
    def clear(column: Array, work: Matrix) -> Matrix:
        factors, row = _pivot_row(work, column)
        return work - jnp.where(jnp.arange(len(work)) > column, factors, 0)[:, None] * row

    return lax.fori_loop(0, len(matrix) - 1, clear, matrix)


@custom_vmap
def _reduce_by_rows(matrix: Matrix) -> Matrix:
    """The same in half the work, but in more operations than suit a batch."""

    def clear(column: Array, work: Matrix) -> Matrix:
        factors, row = _pivot_row(work, column)

        def subtract(below: Array, work: Matrix) -> Matrix:
            return with_entry(work, below, entry(work, below) - entry(factors, below) * row)

        return lax.fori_loop(column + 1, len(matrix), subtract, work)

    return lax.fori_loop(0, len(matrix) - 1, clear, matrix)


@_reduce_by_rows.def_vmap
@usual_promotion()
def _reduce_batch(size: int, batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    return jax.vmap(_reduce_by_blocks)(matrices), True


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
        lambda: jnp.zeros((), matrix.dtype),
    )
