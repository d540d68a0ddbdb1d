"""A Cholesky factorisation that reports failure, and is fast for batches of small matrices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..control import is_reversible
from ..hints import PLATFORM
from .arithmetic import (
    LARGEST_SMALL,
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal_of,
    divide,
    entry,
    norm,
    root,
    times,
    tiny,
)


class Factorisation(NamedTuple):
    """Of a symmetric A. The solve means nothing unless A is `definite`."""

    definite: Flag
    solve: Callable[[Array], Array]
    # If A is not definite, a unit vector and A's curvature along it; or zeros if none is known.
    least_curved: Callable[[], tuple[Vector, Scalar]]


class Cholesky(NamedTuple):
    """A = L L^T. It begins as a `Factorisation`."""

    definite: Flag
    solve: Callable[[Array], Array]
    least_curved: Callable[[], tuple[Vector, Scalar]]
    pivots: Vector  # the squares of L's diagonal
    lower: Callable[[], Matrix]
    forward: Callable[[Array], Array]  # by L^-1
    backward: Callable[[Array], Array]  # by L^-T


def cholesky(matrix: Matrix, compact: bool = False) -> Cholesky:
    """If `compact`, the kernel too gets loops, which compile faster and run slower."""
    return _eliminate(matrix, compact) if len(matrix) <= LARGEST_SMALL else backward_stable(matrix)


def _eliminate(matrix: Matrix, compact: bool) -> Cholesky:
    """A = L D L^T. The kernel wants the least arithmetic, so it keeps L and substitutes. XLA wants
    the fewest operations on arrays, so it keeps L^-1, and a solve is one product."""
    by_route = functools.partial(_by_route, compact)
    pivots, below = by_route(_factor, _invert_factor, matrix)
    definite = jnp.all(pivots > tiny(matrix))
    inverses = _inverse(pivots)
    forward = lambda right: by_route(_forward, _forward_by_inverse, below, right)
    backward = lambda right: by_route(_backward, _backward_by_inverse, below, right)

    def least_curved() -> tuple[Vector, Scalar]:
        # Row k of L^-1 has curvature pivots[k].
        row = backward((jnp.arange(len(matrix)) == jnp.argmin(pivots)).astype(matrix.dtype))
        unit = divide(1.0, norm(row))
        return jnp.where(unit > 0, unit * row, 0), jnp.where(unit > 0, jnp.min(pivots) * unit**2, 0)

    def lower() -> Matrix:
        in_kernel = lambda below, matrix, pivots: (below + np.eye(len(below), dtype=bool)) * pivots
        in_xla = lambda below, matrix, pivots: _forward_by_inverse(below, matrix).T
        return by_route(in_kernel, in_xla, below, matrix, pivots) * root(inverses)

    return Cholesky(
        definite,
        lambda right: by_route(_solve, _solve_by_inverse, below, inverses, right),
        least_curved,
        pivots,
        lower,
        lambda right: (forward(right).T * root(inverses)).T,
        lambda right: backward((right.T * root(inverses)).T),
    )


def _by_route(
    compact: bool, in_kernel: Callable[..., Any], in_xla: Callable[..., Any], *inputs: Array
) -> Any:
    if compact or is_reversible():
        return in_xla(*inputs)
    return lax.platform_dependent(*inputs, default=in_xla, **{PLATFORM: in_kernel})


def _inverse(pivot: Scalar) -> Scalar:
    return divide(1.0, jnp.where(pivot > tiny(pivot), pivot, 0))


def _invert_factor(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Gaussian elimination. An extra one on each pivot leaves L^-1 in the entries that get
    cleared, exactly enough since the callers scale their matrices to entries of size one."""
    places = jnp.arange(len(matrix))

    def clear(column: Array, work: Matrix) -> Matrix:
        row = entry(work, column)
        factors = jnp.where(places > column, row * _inverse(entry(row, column)), 0)
        return work - factors[:, None] * (row + (places == column).astype(row.dtype))

    work = lax.fori_loop(0, len(matrix) - 1, clear, matrix)
    return diagonal_of(work), work * np.tri(len(matrix), k=-1, dtype=matrix.dtype)


@jax.jit
def _factor(rest: Matrix) -> tuple[Vector, Matrix]:
    pivots, columns = [], []
    for done in range(len(rest)):
        pivots.append(rest[0, 0])
        column = rest[0, 1:] * _inverse(pivots[-1])
        rest = rest[1:, 1:] - column[:, None] * rest[0, 1:]
        columns.append(lax.pad(column, np.zeros((), rest.dtype), [(done + 1, 0, 0)]))
    return jnp.stack(pivots), jnp.stack(columns, axis=1)


@jax.jit
def _forward(below: Matrix, rest: Array) -> Array:
    found = []
    for done in range(len(rest)):
        found.append(rest[0])
        rest = rest[1:] - (found[-1][..., None] * below[done + 1 :, done]).T
    return jnp.stack(found)


def _backward(below: Matrix, right: Array) -> Array:
    return _forward(below[::-1, ::-1].T, right[::-1])[::-1]


@jax.jit
def _solve(below: Matrix, inverses: Vector, right: Array) -> Array:
    return _backward(below, (_forward(below, right).T * inverses).T)


def _forward_by_inverse(below: Matrix, right: Array) -> Array:
    return right + times(below, right)


def _backward_by_inverse(below: Matrix, right: Array) -> Array:
    return right + times(below.T, right)


def _solve_by_inverse(below: Matrix, inverses: Vector, right: Array) -> Array:
    return _backward_by_inverse(below, (_forward_by_inverse(below, right).T * inverses).T)


# The jit lets the kernel emit it once.
@functools.partial(jax.jit, static_argnums=2)
def _substitute(lower: Matrix, right: Array, transpose: bool) -> Array:
    options = {"left_side": True, "lower": True, "transpose_a": transpose}
    return lax.linalg.triangular_solve(lower, right, **options)


def backward_stable(matrix: Matrix) -> Cholesky:
    """By LAPACK in XLA, at any size. It forms no inverse, so it suits an ill-conditioned matrix."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    with jax.debug_nans(False):  # NaN is how LAPACK's failure is reported
        lower = lax.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False)
        definite = lower[-1, -1] > 0
        lower = jnp.where(definite, lower, identity)
    if is_reversible():  # factorise again, where no NaN can reach the derivative
        lower = lax.linalg.cholesky(jnp.where(definite, matrix, identity))
    substitute = functools.partial(_substitute, lower)
    return Cholesky(
        definite,
        lambda right: substitute(substitute(right, False), True),
        lambda: (jnp.zeros_like(matrix[0]), jnp.zeros((), matrix.dtype)),
        diagonal_of(lower) ** 2,
        lambda: lower,
        lambda right: substitute(right, False),
        lambda right: substitute(right, True),
    )
