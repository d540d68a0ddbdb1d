"""Solves with a sparse Hessian, alone or with sparse rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..control import is_reversible
from ..linalg.arithmetic import Flag, Scalar, Tree, Vector, divide, epsilon, largest, root, tiny
from ..linalg.cholesky import Factorisation
from ..linalg.curvature import Explicit
from ..linalg.quadratic import Operator
from ..linalg.saddle_point import Factoring
from .banded import Banded
from .dependence import TooDense
from .host import OnHost, has_host
from .matrix import Pattern, Sparse, Symmetric, add_at, row_maxima, scaled
from .ordering import eliminate, find_band
from .squares import Squares, square_of

Factoriser = Banded | OnHost

_WIDEST_BAND = 64  # with its border
_WIDEST_ORDERED = 4000  # a graph with a wider band, unless it is nearly a tree, is slow to order


class Budget(NamedTuple):
    """The multiplications that one factorisation may take."""

    on_host: float
    for_each_entry: float = np.inf  # of the matrix


def choose_factoriser(pattern: Pattern, size: int, budget: Budget) -> Factoriser:
    """For a matrix of `size` variables, and then constraints."""
    band, nodes = find_band(pattern, size), pattern.shape[0]
    most_work = budget.for_each_entry * (nodes + len(pattern))
    if band.reach <= min(_WIDEST_BAND, nodes / 4, (most_work / nodes) ** 0.5):
        return Banded(pattern, band)
    if not (most_work := min(most_work, budget.on_host)):
        raise TooDense("its pattern is no narrow band")
    is_tangled = band.width > _WIDEST_ORDERED and len(pattern) > 1.5 * nodes
    if is_tangled or (tree := eliminate(pattern, most_work)) is None:
        raise TooDense("the factor of its pattern would cost too much")
    return OnHost(pattern, band, tree, size == nodes)


def if_available(
    factoriser: Factoriser, use: Callable[[], Tree], otherwise: Callable[[], Tree]
) -> Tree:
    """`use()`, unless the factoriser needs a host that the compiled program lacks."""
    return use() if factoriser.is_portable else lax.cond(has_host(), use, otherwise)


def squared_lengths(rows: Sparse) -> Vector:
    return add_at(jnp.zeros_like(rows.values, shape=rows.shape[0]), rows.places[0], rows.values**2)


def _has_inertia(pivots: Vector, positive: int) -> Flag:
    regular = jnp.all((jnp.abs(pivots) > tiny(pivots)) & jnp.isfinite(pivots))
    return regular & (jnp.sum(pivots > 0) == positive)


# The jit lets the kernel emit it once.
@functools.partial(jax.jit, static_argnums=0)
def _substitute(factoriser: Factoriser, factor: Any, right: Vector) -> Vector:
    return factoriser.solve(factor, right)


@dataclasses.dataclass(frozen=True)
class SparseCurvature(Explicit):
    matrix: Symmetric
    factoriser: Any = None

    def _holding(self, matrix: Symmetric) -> Self:
        return dataclasses.replace(self, matrix=matrix)

    def __call__(self, vector: Vector) -> Vector:
        return self.matrix.times(vector)

    def __abs__(self) -> Self:
        return self._holding(abs(self.matrix))

    def __mul__(self, factor: Scalar) -> Self:
        return self.scaled(jnp.full_like(self.matrix.diagonal, jnp.sqrt(factor)))

    def without_derivatives(self) -> Self:
        return self._holding(lax.stop_gradient(self.matrix))

    def scaled(self, unit: Vector) -> Self:
        return self._holding(self.matrix.scaled(unit))

    def plus(self, diagonal: Vector) -> Self:
        return self._holding(self.matrix.plus(diagonal))

    def restricted(self, free: Vector) -> Self:
        kept = self.scaled(free)
        height = largest(kept.bounds()[0])
        return kept.plus((1 - free) * jnp.where(height > 0, height, 1))

    def bounds(self) -> tuple[Vector, Vector]:
        return abs(self)(jnp.ones_like(self.matrix.diagonal)), self.matrix.diagonal

    def if_factorisable(self, use: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
        return if_available(self.factoriser, use, otherwise)

    def solver(self) -> tuple[Flag, Operator]:
        """Whether it is definite, and a solve with it."""
        factor = self.factoriser.factorise(lax.stop_gradient(self.matrix))
        substitute = lambda _, right: _substitute(self.factoriser, factor, right)

        def solve(right: Vector) -> Vector:
            if is_reversible():
                return lax.custom_linear_solve(self, right, substitute, symmetric=True)
            return substitute(None, right)

        return _has_inertia(self.factoriser.pivots(factor), len(self.matrix.diagonal)), solve

    def factorise(self, shift: Vector) -> Factorisation:
        definite, whole = self.plus(shift).solver()
        solve = lambda right: jnp.where(definite, whole(right), 0)
        return Factorisation(
            definite, solve, lambda: (jnp.zeros_like(shift), jnp.zeros_like(shift[0]))
        )


class System:
    """The pattern of [[H + A^T A, A^T], [A, -D]]. The square leaves out the `is_full` rows."""

    def __init__(
        self, hessian: Pattern, rows: Pattern, is_full: np.ndarray, budget: Budget
    ) -> None:
        (count, size), short = rows.shape, ~is_full[rows.rows]
        self.size, self.rows, self.is_full, shape = size, rows, is_full, (size + count,) * 2
        self.hessian = Pattern(hessian.rows, hessian.columns, (size, size))
        kept = Pattern(rows.rows[short], rows.columns[short], rows.shape)
        block = Pattern.of(self.hessian.marked() + square_of(kept).marked())
        self._squares = Squares(kept, np.flatnonzero(short), len(rows), block)
        self._places = block.find(hessian.rows, hessian.columns)
        places = np.r_[block.rows, size + rows.rows], np.r_[block.columns, rows.columns]
        self._pattern = Pattern(*places, shape)
        self.factoriser = choose_factoriser(self._pattern, size, budget)

    def __hash__(self) -> int:
        return hash(self.rows)

    def __eq__(self, other: object) -> bool:
        key = lambda system: (system.rows, system.hessian, system.factoriser.is_portable)
        return isinstance(other, System) and key(self) == key(other)

    def factoring(self, hessian: Symmetric, rows: Sparse, corner: Vector) -> Factoring:
        """Each row's weight 1 / D is split. A part of at most one goes into H as the row's square,
        which gives a variable without curvature a pivot."""
        corner = jnp.maximum(corner, epsilon(corner) ** self.factoriser.softness)
        moved = jnp.where(self.is_full, 0, 1 / (1 + corner))
        weighted = scaled(rows, jnp.sqrt(moved), jnp.ones_like(hessian.diagonal))
        block = self._squares(weighted.values).plus(hessian.diagonal)
        values = add_at(block.below.values, self._places, hessian.below.values)
        below = Sparse(jnp.concatenate([values, rows.values]), self._pattern)
        rest = jnp.where(self.is_full, corner, corner * (1 + corner))

        def factorise(shift: Vector) -> tuple[Flag, Any]:
            matrix = Symmetric(jnp.concatenate([block.diagonal + shift, -rest]), below)
            factor = self.factoriser.factorise(matrix)
            return _has_inertia(self.factoriser.pivots(factor), self.size), factor

        def solve(factor: Any, right: Vector) -> Vector:
            top, bottom = jnp.split(right, [self.size])
            right = jnp.concatenate([rows.T.times(moved * bottom, top), bottom])
            step, rest = jnp.split(self.factoriser.solve(factor, right), [self.size])
            return jnp.concatenate([step, rest * jnp.where(self.is_full, 1, 1 + corner)])

        return Factoring(factorise, solve)


def unit_rows(matrix: Sparse) -> tuple[Sparse, Vector]:
    """The rows with a length of one, and their factors."""
    ones = jnp.ones_like(matrix.values, shape=matrix.shape[1])
    unit = divide(1.0, row_maxima(matrix))
    unit *= divide(1.0, root(squared_lengths(scaled(matrix, unit, ones))))
    return scaled(matrix, unit, ones), unit
