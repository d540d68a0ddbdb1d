"""Differentiable solves with a symmetric operator that may be indefinite or singular."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Tree,
    Vector,
    diagonal_of,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    norm,
    select,
    times,
)
from .cholesky import cholesky
from .control import when, while_loop
from .quadratic import Operator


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
    saddle: bool,
    as_constant: Callable[..., Any] = lambda function, data: function(lax.stop_gradient(data)),
    rebase: Callable[[Tree], tuple[Matrix, Matrix]] | None = None,
) -> Vector:
    """Apply the inverse of `form(data)`, or where that is singular a pseudo-inverse.

    The diagonal of a `saddle` point's matrix says nothing of units, so scale it roughly first.
    `as_constant` runs the inversion, which needs no derivative. If the matrix is ill conditioned,
    `rebase` gives a better basis B, and B^T A B found without forming A.
    """

    def invert(data: Tree) -> _Inverted:
        plain = _invert(form(data), saddle)
        return plain if rebase is None else _rebased(plain, lambda: rebase(data))

    unit, matrix, inverse, regular, basis = as_constant(invert, data)
    inverse = when(~regular, lambda: _pseudo_inverse(matrix), inverse)

    def solve(_: Operator, right: Vector) -> Vector:
        right = right if basis is None else times(basis.T, right)
        first = times(inverse, right)
        second = first + times(inverse, right - times(matrix, first))
        return second if basis is None else times(basis, second)

    # Only higher derivatives read this second copy. Otherwise the compiler drops it.
    varying = unit[:, None] * form(data) * unit
    product = lambda vector: matmul(varying, vector)
    return unit * lax.custom_linear_solve(product, unit * right, solve, symmetric=True)


def _equilibrate(matrix: Matrix, saddle: bool) -> Vector:
    """Units in which the rows have like sizes, so that rank does not depend on the user's."""
    diagonal = jnp.abs(diagonal_of(matrix))
    unit = lax.rsqrt(jnp.where((diagonal > 0) & (not saddle), diagonal, 1))
    for _ in range(4 if saddle else 2):  # mends rows whose diagonal is small or zero
        rows = jnp.max(jnp.abs(unit[:, None] * matrix * unit), axis=1)
        unit *= lax.rsqrt(jnp.where(rows > 0, rows, 1))
    return unit


def _cutoff(matrix: Matrix) -> float:
    return 4 * len(matrix) * epsilon(matrix)


def _invert(matrix: Matrix, saddle: bool) -> _Inverted:
    unit = _equilibrate(matrix, saddle)
    matrix = unit[:, None] * matrix * unit
    factor = cholesky(matrix)
    inverse = factor.solve(jnp.eye(len(matrix), dtype=matrix.dtype))
    regular = factor.definite & (largest(inverse) * _cutoff(matrix) < 0.01)
    return _Inverted(unit, matrix, inverse, regular)


def _rebased(plain: _Inverted, rebase: Callable[[], tuple[Matrix, Matrix]]) -> _Inverted:
    plain = plain._replace(basis=jnp.eye(len(plain.unit), dtype=plain.unit.dtype))

    def better() -> _Inverted:
        basis, matrix = rebase()
        found = _invert(matrix, False)
        found = found._replace(unit=plain.unit, basis=basis * found.unit / plain.unit[:, None])
        return select(found.regular, found, plain)

    ill = ~plain.regular | (largest(plain.inverse) > epsilon(plain.unit) ** -0.5)
    return when(ill, better, plain)


def _pseudo_inverse(matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    kept = jnp.where(jnp.abs(values) > _cutoff(matrix) * largest(values), values, 0)
    return matmul(vectors * divide(1.0, kept), vectors.T)


def solve_matrix_free(product: Operator, right: Vector) -> Vector:
    return lax.custom_linear_solve(product, right, minimum_residual, symmetric=True)


class _Lanczos(NamedTuple):
    solution: Vector
    fallback: Vector  # the iterate nearest to a least-squares solution
    nearness: Scalar  # its ||A r|| / ||r||
    basis: tuple[Vector, Vector]  # this Lanczos vector and the last
    directions: tuple[Vector, Vector]
    coupling: Scalar  # the off-diagonal entry between the two Lanczos vectors
    cosines: tuple[Scalar, Scalar]  # of the last two Givens rotations
    sines: tuple[Scalar, Scalar]
    residual: Scalar
    size: Scalar  # an estimate of the operator's norm
    iterations: Scalar
    running: Flag


def minimum_residual(product: Operator, right: Vector) -> Vector:
    """MINRES (Paige and Saunders 1975), which needs no definiteness."""
    precision = epsilon(right)
    unit = largest(right)
    right = divide(right, unit)
    length = norm(right)

    def iterate(last: _Lanczos) -> _Lanczos:
        (vector, previous), (cosine, old_cosine) = last.basis, last.cosines
        sine, old_sine = last.sines
        image = product(vector) - last.coupling * previous
        diagonal = dot(vector, image)
        image -= diagonal * vector
        coupling = norm(image)
        size = jnp.maximum(last.size, jnp.abs(diagonal) + coupling)
        pivot = cosine * diagonal - old_cosine * sine * last.coupling
        above = sine * diagonal + old_cosine * cosine * last.coupling
        nearness = jnp.hypot(pivot, cosine * coupling)
        rotated = jnp.hypot(pivot, coupling)
        new_cosine, new_sine = divide(pivot, rotated), divide(coupling, rotated)
        newer, older = last.directions
        direction = divide(vector - above * newer - old_sine * last.coupling * older, rotated)
        residual = -new_sine * last.residual
        solution = last.solution + new_cosine * last.residual * direction
        fallback = jnp.where(nearness < last.nearness, last.solution, last.fallback)
        # If part of `right` lies in the null space, the iterates blow up once the rest is solved.
        singular = (nearness <= precision * size) | (largest(solution) * size > precision**-0.85)
        return _Lanczos(
            jnp.where(singular, fallback, solution),
            fallback,
            jnp.minimum(nearness, last.nearness),
            (divide(image, coupling), vector),
            (direction, newer),
            coupling,
            (new_cosine, cosine),
            (new_sine, sine),
            residual,
            size,
            last.iterations + 1,
            ~singular & (jnp.abs(residual) > precision**0.75 * length),
        )

    zeros, zero = jnp.zeros_like(right), jnp.zeros_like(length)
    start = _Lanczos(
        solution=zeros,
        fallback=zeros,
        nearness=zero + jnp.inf,
        basis=(divide(right, length), zeros),
        directions=(zeros, zeros),
        coupling=zero,
        cosines=(zero + 1, zero + 1),
        sines=(zero, zero),
        residual=length,
        size=zero,
        iterations=zero.astype(jnp.int32),
        running=length > 0,
    )
    limit = min(20 * len(right) + 100, 2**31 - 1)
    end = while_loop(lambda last: last.running & (last.iterations < limit), iterate, start)
    solved = norm(product(end.solution) - right) <= norm(product(end.fallback) - right) / 2
    return unit * jnp.where(solved, end.solution, end.fallback)
