"""Differentiable solves with a symmetric operator that may be indefinite or singular.

A `strict` solve gives NaN where it fails. Any other gives the best that it found.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Int

from ..control import when
from .arithmetic import (
    Flag,
    Matrix,
    Operator,
    Tree,
    Vector,
    diagonal_of,
    divide,
    epsilon,
    largest,
    matmul,
    norm,
    select,
    times,
)
from .cholesky import cholesky
from .minimum_residual import minimum_residual
from .probing import signs
from .row_space import row_space

_BACKWARD_ERROR = 100  # the units of rounding in the matrix that may explain a residual
_ZERO = 4  # units of rounding
_MOST_RESIDUAL = 0.1  # beside the right side; with more, rounding has left no digit


class _Inverted(NamedTuple):
    unit: Vector
    matrix: Matrix  # in those units, as is its inverse
    inverse: Matrix
    regular: Flag
    basis: Matrix | None = None  # if there is one, the two matrices are in that basis


def solve_dense(
    form: Callable[[Tree], Matrix],
    data: Tree,
    right: Vector,
    multipliers: int = 0,
    strict: bool = False,
    as_constant: Callable[..., Any] = lambda function, data: function(lax.stop_gradient(data)),
    rebase: Callable[[Tree], tuple[Matrix, Matrix]] | None = None,
) -> Vector:
    """Apply the inverse of `form(data)`, or where that is singular a pseudo-inverse.

    If the last unknowns are `multipliers`, the matrix is a saddle point's. Its diagonal then says
    little of units, so scale it roughly first. `as_constant` runs the inversion, which needs no
    derivative. If the matrix is ill conditioned, `rebase` gives a better basis B, and B^T A B found
    without forming A.
    """

    def invert(data: Tree) -> _Inverted:
        plain = _invert(form(data), multipliers > 0)
        return plain if rebase is None else _rebased(plain, lambda: rebase(data))

    found = as_constant(invert, data)
    found = _with_basis(found) if multipliers else found
    unit, matrix, inverse, regular, basis = when(
        ~found.regular, lambda: _pseudo_inverted(found, multipliers), found
    )

    def solve(_: Operator, right: Vector) -> Vector:
        right = right if basis is None else times(basis.T, right)
        refined = lambda guess: guess + times(inverse, right - times(matrix, guess))
        second = refined(times(inverse, right))
        last = when(~regular, lambda: refined(refined(second)), second)
        last = or_nan(lambda vector: times(matrix, vector), right, last) if strict else last
        return last if basis is None else times(basis, last)

    # Only higher derivatives read this second copy. Otherwise the compiler drops it.
    varying = unit[:, None] * form(data) * unit
    product = lambda vector: matmul(varying, vector)
    return unit * lax.custom_linear_solve(product, unit * right, solve, symmetric=True)


def solve_by_products(
    product: Operator,
    right: Vector,
    strict: bool = False,
    method: Callable[[Operator, Vector], Vector] = minimum_residual,
) -> Vector:
    def solve(product: Operator, right: Vector) -> Vector:
        found = method(product, right)
        return or_nan(product, right, found) if strict else found

    return lax.custom_linear_solve(product, right, solve, symmetric=True)


def or_nan(product: Operator, right: Vector, found: Vector) -> Vector:
    """`found`, if its residual is as small as rounding explains, and that leaves it a digit."""
    precision, unit, probe = epsilon(right), divide(1.0, largest(right)), signs(1, right)
    residual, length = norm(unit * (product(found) - right)), norm(unit * right)
    rounding = precision * norm(product(probe)) / norm(probe) * norm(unit * found)
    allowed = precision**0.5 * length + _BACKWARD_ERROR * rounding
    return jnp.where(residual <= jnp.minimum(allowed, _MOST_RESIDUAL * length), found, jnp.nan)


def _equilibrate(matrix: Matrix, saddle: bool) -> Vector:
    """Units in which the rows have like sizes, so that rank does not depend on the user's."""
    diagonal = jnp.abs(diagonal_of(matrix))
    unit = lax.rsqrt(jnp.where((diagonal > 0) & (not saddle), diagonal, 1))
    # A saddle point's matrix is roughly scaled, so such a row is a zero, as cos(pi / 2) is.
    noise = _ZERO * epsilon(matrix) * saddle
    for _ in range(4 if saddle else 2):  # mends rows whose diagonal is small or zero
        rows = jnp.max(jnp.abs(unit[:, None] * matrix * unit), axis=1)
        unit *= lax.rsqrt(jnp.where(rows > noise, rows, 1))
    return unit


def _invert(matrix: Matrix, saddle: bool) -> _Inverted:
    unit = _equilibrate(matrix, saddle)
    matrix = unit[:, None] * matrix * unit
    factor = cholesky(matrix)
    inverse = factor.solve(jnp.eye(len(matrix), dtype=matrix.dtype))
    regular = factor.definite & (largest(inverse) * len(matrix) * epsilon(matrix) < 0.0025)
    return _Inverted(unit, matrix, inverse, regular)


def _with_basis(plain: _Inverted) -> _Inverted:
    return plain._replace(basis=jnp.eye(len(plain.unit), dtype=plain.unit.dtype))


def _rebased(plain: _Inverted, rebase: Callable[[], tuple[Matrix, Matrix]]) -> _Inverted:
    plain = _with_basis(plain)

    def better() -> _Inverted:
        basis, matrix = rebase()
        found = _invert(matrix, False)
        found = found._replace(unit=plain.unit, basis=basis * found.unit / plain.unit[:, None])
        return select(found.regular, found, plain)

    ill = ~plain.regular | (largest(plain.inverse) > epsilon(plain.unit) ** -0.5)
    return when(ill, better, plain)


def _pseudo_inverted(found: _Inverted, multipliers: int) -> _Inverted:
    """Poor units can only hide rank. So of two bases, the one that shows more is right."""
    inverse, rank = _pseudo_inverse(found.matrix)
    plain = found._replace(inverse=inverse)
    if not multipliers:
        return plain

    def in_other_basis() -> _Inverted:
        basis = _saddle_basis(found.matrix, len(inverse) - multipliers)
        matrix = matmul(basis.T, matmul(found.matrix, basis))
        other, other_rank = _pseudo_inverse(matrix)
        return select(
            other_rank > rank, plain._replace(matrix=matrix, inverse=other, basis=basis), plain
        )

    return when(rank < len(inverse), in_other_basis, plain)


def _saddle_basis(matrix: Matrix, size: int) -> Matrix:
    """One in which the Hessian has entries of size one, and the constraints are orthonormal."""
    unit, held = _equilibrate(matrix[:size, :size], False), diagonal_of(matrix)[size:] != 0
    weights = row_space(matrix[size:, :size] * unit).weights
    return block_diag(jnp.diag(unit), weights.T + jnp.diag(held.astype(unit.dtype)))


def _pseudo_inverse(matrix: Matrix) -> tuple[Matrix, Int[Array, ""]]:
    """And the rank. Only eigenvalues within their own rounding error count as zero: to cut a real
    one ruins every derivative, while to keep a false one adds a move among equal answers."""
    values, vectors = jnp.linalg.eigh(matrix)
    kept = jnp.abs(values) > (4 + len(matrix) ** 0.5 / 2) * epsilon(matrix) * largest(values)
    return matmul(vectors * divide(1.0, kept * values), vectors.T), jnp.sum(kept)
