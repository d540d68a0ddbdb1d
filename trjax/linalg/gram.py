"""Factors of the products of some rows, as accurate as a QR factorisation makes them.

Forming the products squares the condition number. Only a lane that this harms pays for the rows'
orthogonalisation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..control import needs_care, when
from .arithmetic import Flag, Matrix, Vector, diagonal_of, divide, dot, entry, epsilon, root, times
from .cholesky import Cholesky, Factorisation, cholesky

# As powers of the machine epsilon:
_WEAK = 0.5  # a pivot below this share of its diagonal entry has lost too many digits
_DEPENDENT = 0.85  # it leaves condition numbers of 1e12, or in float32 1e5, to be resolved
_LONG = 256  # sums of more terms than this are so rough that a row must be cleared twice


class Orthogonalised(NamedTuple):
    """rows = lower @ Q, where Q has orthonormal rows.

    A row that depends on the others counts as standing off from them by a rounding error's root.
    """

    lower: Matrix
    inverse: Matrix
    dependent: Bool[Array, " n"]  # the rows of each combination that vanishes
    vanished: Bool[Array, " n"]  # the last of each, whose row of `inverse` is that combination


def shortest_combination(precision: float) -> float:
    """Of unit rows with unit weights, that is still more than rounding error."""
    return precision**_DEPENDENT


def rounding_floor(diagonal: Vector) -> Vector:
    """The rounding error of a Cholesky factorisation's pivots."""
    return (4 + len(diagonal) ** 0.5) * epsilon(diagonal) * jnp.abs(diagonal)


def orthogonalise(rows: Matrix, precision: float | None = None) -> Orthogonalised:
    """Modified Gram-Schmidt, whose triangle is as good as Householder's (Björck 1967)."""
    size, precision = len(rows), precision or epsilon(rows)
    lengths, places = root(jnp.sum(rows * rows, axis=1)), jnp.arange(size)
    unit, identity = divide(1.0, lengths), jnp.eye(size, dtype=rows.dtype)

    def clear(place: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rest, lower, inverse, pivots, dependent, vanished = carry
        row, combination, here = entry(rest, place), entry(inverse, place), places == place
        reach = dot(combination, combination)
        for _ in range(1 + (rows.shape[1] > _LONG)):
            products = times(rest, row)
            square = entry(products, place)
            vanishes = square <= shortest_combination(precision) ** 2 * reach
            factors = jnp.where(places > place, products, 0) * divide(1.0, ~vanishes * square)
            rest, inverse = rest - factors[:, None] * row, inverse - factors[:, None] * combination
            lower += factors[:, None] * here
        pivots = jnp.where(here, jnp.where(vanishes, 6 * precision * reach, square), pivots)
        dependent |= vanishes & (combination**2 > precision**0.5 * reach)
        return rest, lower, inverse, pivots, dependent, vanished | (here & vanishes)

    start = (unit[:, None] * rows, identity, identity, jnp.ones_like(unit), places < 0, places < 0)
    _, lower, inverse, pivots, *flags = lax.fori_loop(0, size, clear, start)
    heights = jnp.sqrt(pivots)
    lower, inverse = lengths[:, None] * lower * heights, inverse * unit / heights[:, None]
    return Orthogonalised(lower, inverse, *flags)


def _is_weak(factor: Cholesky, diagonal: Vector) -> Flag:
    lost = jnp.any(factor.pivots <= epsilon(diagonal) ** _WEAK * diagonal)
    return needs_care(~factor.definite | lost)


def _widened(rows: Matrix, added: Vector) -> Matrix:
    """Rows whose products have `added` more on their diagonal."""
    return jnp.hstack([rows, jnp.where(np.eye(len(rows), dtype=bool), root(added), 0)])


def triangle(
    rows: Matrix, products: Matrix, added: Vector, precision: float | None = None
) -> tuple[Matrix, Bool[Array, " n"]]:
    """`lower` and `dependent`, as from `orthogonalise`. `products` are those of the rows, with
    `added` on their diagonal."""
    lengths, is_diagonal = root(diagonal_of(products)), np.eye(len(rows), dtype=bool)
    unit = divide(1.0, lengths)
    factor = cholesky(jnp.where(is_diagonal, 1, unit[:, None] * products * unit))
    quick = lengths[:, None] * factor.lower(), lengths == 0
    careful = lambda: orthogonalise(_widened(rows, added), precision)[::2]
    return when(_is_weak(factor, jnp.ones_like(unit)), careful, quick)


def true_on_faces(lower: Matrix, products: Matrix, wanted: Flag) -> Matrix:
    """`lower` from `triangle`, or if that overstates a row, a factor that is true to rounding.

    The curvature that `orthogonalise` gives a long combination all goes to its last row. It is
    slight along the combination, but once bounds hold the others, it stops that variable moving.
    """
    squares, precision = diagonal_of(products), epsilon(products)
    wanted &= jnp.any(jnp.sum(lower * lower, axis=1) > (1 + precision**_WEAK) * squares)

    def floored() -> Matrix:
        lengths, is_diagonal = root(squares), np.eye(len(lower), dtype=bool)
        unit, floor = divide(1.0, lengths), len(lower) * precision
        factor = cholesky(jnp.where(is_diagonal, 1 + floor, unit[:, None] * products * unit))
        return jnp.where(factor.definite, lengths[:, None] * factor.lower(), lower)

    return when(wanted, floored, lower)


def shifted(matrix: Matrix, rows: Matrix, added: Vector) -> Factorisation:
    """The factorisation of `matrix`, which holds the products of `rows`, plus a positive diagonal.

    Where a row is zero, `matrix` may have a diagonal entry all the same.
    """
    is_diagonal, diagonal = np.eye(len(rows), dtype=bool), diagonal_of(matrix)
    quick = cholesky(matrix + jnp.where(is_diagonal, added, 0))
    weak = _is_weak(quick, diagonal + added)

    def carefully() -> Matrix:
        more = added + jnp.where(jnp.all(rows == 0, axis=1), diagonal, 0)
        return orthogonalise(_widened(rows, more)).inverse

    inverse = when(weak, carefully, jnp.zeros_like(matrix))
    solve = lambda right: times(inverse.T, times(inverse, right))
    either = lambda right: jnp.where(weak, solve(right), quick.solve(right))
    return Factorisation(jnp.ones_like(weak), either, quick.least_curved)
