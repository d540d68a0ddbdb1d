"""Solves with a square matrix that need not be symmetric, by its factors or by its products."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..control import is_reversible, when, while_loop
from ..hints import PLATFORM
from .arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Vector,
    diagonal_of,
    divide,
    dot,
    entry,
    epsilon,
    largest,
    norm,
    select,
    times,
    tiny,
)
from .probing import signs

_CANCELLED = 8  # roundings of its terms, within which a pivot is zero
_LARGEST_UNROLLED, _LARGEST_IN_KERNEL = 8, 64
_PROBES, _MOST_SWEEPS = 3, 4
_TYPICAL = 20.0  # the factor within which a probed size counts as the typical one
_FEW = 0.05  # the share of the rows that may then be odd
_REMEMBERED = 2  # directions; one would do for a symmetric matrix
_STAGNANT = 0.05  # the share of the squared residual gained in n iterations


def balanced(matrix: Matrix, sizes: Vector) -> tuple[Vector, Matrix, Bool[Array, " n"]]:
    """Weights for the rows, that suit variables of these `sizes` (Skeel 1979); the weighted matrix;
    and its columns that were zero. Those are filled, so that they take up the surplus equations,
    whichever these are."""
    entries = jnp.abs(lax.stop_gradient(matrix))
    rows, is_empty = times(entries, sizes), jnp.all(entries == 0, axis=0)
    if len(matrix) == 1:
        return jnp.ones_like(rows), matrix, is_empty
    top = jnp.max(entries, axis=1)
    weights = divide(1.0, jnp.where(rows > tiny(matrix) ** 0.5 * top, rows, top), 1.0)
    filler = np.cos(2.4 * np.arange(matrix.size) ** 1.5).reshape(matrix.shape).astype(matrix.dtype)
    return weights, jnp.where(is_empty, filler, weights[:, None] * matrix), is_empty


def solve_by_factors(matrix: Matrix, right: Array) -> tuple[Array, Flag]:
    """By LU, and whether it is regular. An unknown whose pivot is lost to cancellation is zero."""
    columns = right.reshape(len(right), -1)
    by_library = functools.partial(_by_factors, lambda matrix: lax.linalg.lu(matrix)[::2])
    if len(matrix) == 1:
        found, regular = _written_out(matrix, columns)
    elif len(matrix) > _LARGEST_IN_KERNEL or is_reversible():
        found, regular = by_library(matrix, columns)
    else:
        is_short = len(matrix) <= _LARGEST_UNROLLED
        own = _written_out if is_short else functools.partial(_by_factors, _eliminate)
        routes = {PLATFORM: own, "default": by_library}
        found, regular = lax.platform_dependent(matrix, columns, **routes)
    return found.reshape(right.shape), regular


def _eliminate(matrix: Matrix) -> tuple[Matrix, Array]:
    """Both triangles, and the order of the rows."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def clear(k: Array, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        work, order = carry
        column = entry(work.T, k)
        pivot = jnp.argmax(jnp.where(places >= k, jnp.abs(column), -1)).astype(jnp.int32)
        top, rest = entry(work, pivot), jnp.where((places == pivot)[:, None], entry(work, k), work)
        column = jnp.where(places == pivot, entry(column, k), column)
        factors = jnp.where(places > k, column * divide(1.0, entry(top, k)), 0)[:, None]
        rest -= factors * jnp.where(places > k, top, 0)
        work = jnp.where((places > k)[:, None] & (places == k), factors, rest)
        swapped = jnp.where(places == pivot, entry(order, k), order)
        order = jnp.where(places == k, entry(order, pivot), swapped)
        return jnp.where((places == k)[:, None], top, work), order

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), clear, (matrix, places))


def _by_factors(factorise: Any, matrix: Matrix, columns: Matrix) -> tuple[Matrix, Flag]:
    factors, order = factorise(matrix)
    terms = jnp.sum(jnp.abs(jnp.tril(factors, -1) * factors.T), axis=1)
    is_lost = (jnp.abs(diagonal_of(factors)) <= _CANCELLED * epsilon(matrix) * terms)[:, None]
    ordered = columns.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True)
    half = jnp.where(is_lost, 0, solve(factors, ordered, lower=True, unit_diagonal=True))
    upper = jnp.where(is_lost, np.eye(len(matrix), dtype=bool), factors)
    return solve(upper, half), ~jnp.any(is_lost)


@jax.jit
def _written_out(matrix: Matrix, columns: Matrix) -> tuple[Matrix, Flag]:
    """The same for the kernel, in which a row that each lane picks for itself is slow to fetch."""
    size, rows = len(matrix), list(jnp.hstack([matrix, columns]))
    places, inverses = np.arange(len(rows[0])), []
    for k in range(size):
        for i in range(k + 1, size):
            swaps = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = select(swaps, (rows[i], rows[k]), (rows[k], rows[i]))
        terms = sum(jnp.abs(rows[k][j] * rows[j][k]) for j in range(k))
        is_kept = jnp.abs(rows[k][k]) > _CANCELLED * epsilon(matrix) * terms
        inverses.append(jnp.where(is_kept, 1 / jnp.where(is_kept, rows[k][k], 1), 0))
        for i in range(k + 1, size):
            factor = rows[i][k] * inverses[k]
            cleared = jnp.where(places > k, rows[i] - factor * rows[k], rows[i])
            rows[i] = jnp.where(places == k, factor, cleared)
    found = [row[size:] for row in rows]
    for k in reversed(range(size)):
        found[k] = (found[k] - sum(rows[k][j] * found[j] for j in range(k + 1, size))) * inverses[k]
    return jnp.stack(found), jnp.all(jnp.stack(inverses) != 0)


def equilibrated(product: Operator, transposed: Operator, like: Vector) -> tuple[Vector, Vector]:
    """Weights for an operator's rows and for its columns, which give them sizes of about one."""

    def sweep(last: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, columns = last
        rows, is_even = _probed_weights(lambda vector: product(columns * vector), like)
        columns, is_too = _probed_weights(lambda vector: transposed(rows * vector), like)
        return jnp.where(is_even & is_too, _MOST_SWEEPS, count + 1), rows, columns

    start = jnp.zeros_like(like, jnp.int32, ()), jnp.ones_like(like), jnp.ones_like(like)
    return while_loop(lambda last: last[0] < _MOST_SWEEPS, sweep, start)[1:]


def _probed_weights(product: Operator, like: Vector) -> tuple[Vector, Flag]:
    """If most rows are alike, those get equal weights: the probes' noise would break a symmetry."""

    def probe(number: Array) -> Vector:
        uneven = (jnp.arange(len(like), dtype=jnp.int32) % 61 * (7 + 16 * number)) % 61
        return signs(number, like) * (1 + uneven.astype(like.dtype) / 61) / 2

    images = jax.vmap(lambda number: product(probe(number)))(np.arange(_PROBES, dtype=np.int32))
    sizes = jnp.max(jnp.abs(images), axis=0)
    is_known = (sizes > 0) & (sizes < jnp.inf)
    logarithms = jnp.log(jnp.where(is_known, sizes, 1))
    typical = jnp.exp(jnp.sum(logarithms) / jnp.maximum(jnp.sum(is_known, dtype=like.dtype), 1))
    is_odd = is_known & ((sizes > _TYPICAL * typical) | (_TYPICAL * sizes < typical))
    is_even = jnp.sum(is_odd, dtype=like.dtype) <= _FEW * len(like)
    return 1 / jnp.where(is_odd | (is_known & ~is_even), sizes, typical), is_even


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    square: Scalar  # of the residual's length
    earlier: tuple[tuple[Vector, Vector], ...]  # directions, and their orthonormal images
    pace: Scalar  # the share of `square` that recent iterations gained
    transposes: Flag
    count: Any
    running: Flag


def solve_by_residuals(
    product: Operator,
    transposed: Operator,
    right: Vector,
    tolerance: float,
    sweeps: int,
    reach: Any = np.inf,
) -> Vector:
    """Truncated conjugate residuals, for an operator with rows and columns of size one.

    Where they stagnate, directions come from the transpose (van der Vorst and Vuik 1994), which
    always gains. Each entry of the residual ends small beside its own terms, and so does its norm
    beside `right`, unless that takes more than `sweeps` iterations for each unknown, or
    a solution longer than `reach`.
    """
    unit, size, precision = largest(right), len(right), epsilon(right)
    right = right * divide(1.0, unit)
    first, limit = dot(right, right), min(sweeps * (size + 20), 2**31 - 1)

    def iterate(last: _Search) -> _Search:
        direction = when(last.transposes, lambda: transposed(last.residual), last.residual)
        # The residual is then that of least squares.
        gives_up = last.transposes & (dot(direction, direction) <= precision**1.7 * last.square)
        image = product(direction)
        for old, its_image in last.earlier:
            share = dot(its_image, image)
            direction, image = direction - share * old, image - share * its_image
        stretched = dot(image, image)
        is_null = stretched <= precision**1.7 * dot(direction, direction)
        scale = jnp.where(is_null, 0, lax.rsqrt(jnp.where(is_null, 1, stretched)))
        direction, image = scale * direction, scale * image
        length = dot(image, last.residual)
        solution, residual = last.solution + length * direction, last.residual - length * image
        square, pace = dot(residual, residual), (last.pace + length**2 / last.square) / 2
        terms = jnp.abs(right) + jnp.abs(solution)
        is_fine = jnp.all(jnp.abs(residual) <= tolerance ** (2 / 3) * terms)
        is_done = (square <= tolerance**2 * first) & (is_fine | (square <= tolerance**5 * first))
        is_done |= unit * norm(solution) > reach
        turns = ~last.transposes & ((pace * size < _STAGNANT) | (last.count > 2 * size + 20))
        return _Search(
            solution,
            residual,
            square,
            ((direction, image), *last.earlier[:-1]),
            pace,
            last.transposes | turns,
            last.count + 1,
            ~is_done & ~gives_up & (square > 0) & (last.count < limit),
        )

    zeros, count = jnp.zeros_like(right), jnp.zeros_like(unit, jnp.int32)
    earlier = ((zeros, zeros),) * _REMEMBERED
    start = _Search(zeros, right, first, earlier, jnp.ones_like(unit), count > 0, count, first > 0)
    return unit * while_loop(lambda last: last.running, iterate, start).solution
