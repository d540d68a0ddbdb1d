"""A Cholesky factorisation that reports failure, and is fast for batches of small matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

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
    work, pivots = _reduce_by_blocks(matrix) if is_reversible() else _reduce_by_rows(matrix)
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


def _inverse(pivot: Scalar) -> Scalar:
    return divide(1.0, jnp.where(pivot > tiny(pivot), pivot, 0))


def _plus_one(row: Vector, column: Array) -> Vector:
    """The extra one leaves the inverse of the unit triangle in the entries that get cleared.

    It is exact enough, since the callers scale their matrices to entries of size one.
    """
    return row + (jnp.arange(len(row)) == column).astype(row.dtype)


def _reduce_by_blocks(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The rows after Gaussian elimination, and the pivots."""

    def clear(column: Array, work: Matrix) -> Matrix:
        row = entry(work, column)
        factors = jnp.where(jnp.arange(len(work)) > column, row * _inverse(entry(row, column)), 0)
        return work - factors[:, None] * _plus_one(row, column)

    work = lax.fori_loop(0, len(matrix) - 1, clear, matrix)
    return work, diagonal_of(work)


@custom_vmap
def _reduce_by_rows(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The same, a row at a time: each is one product, which XLA vectorises."""

    def finish(row: Array, done: tuple[Matrix, Vector, Vector]) -> tuple[Matrix, Vector, Vector]:
        rows, pivots, inverses = done
        factors = lax.dynamic_index_in_dim(rows, row, 1, False, allow_negative_indices=False)
        reduced = entry(matrix, row) - times(rows.T, factors * inverses)
        pivot = entry(reduced, row)
        return (
            with_entry(rows, row, _plus_one(reduced, row)),
            with_entry(pivots, row, pivot),
            with_entry(inverses, row, _inverse(pivot)),
        )

    empty = jnp.zeros_like(matrix)
    return lax.fori_loop(0, len(matrix), finish, (empty, empty[0], empty[0]))[:2]


@_reduce_by_rows.def_vmap
@usual_promotion()
def _reduce_batch(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    return jax.vmap(_reduce_by_blocks)(matrices), (True, True)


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
