"""Solves with a sparse Hessian, alone or on the null space of sparse rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..control import is_reversible
from ..linalg.arithmetic import Flag, Scalar, Tree, Vector, divide, epsilon, largest, root, tiny
from ..linalg.cholesky import Factorisation
from ..linalg.curvature import Explicit
from ..linalg.gram import rounding_floor
from ..linalg.residuals import Effort, conjugate_residuals
from ..linalg.saddle_point import Factoring
from .factoriser import Budget, Factoriser, choose_factoriser, if_available, is_narrow
from .matrix import Pattern, Sparse, Symmetric, add_at, row_maxima, scaled
from .ordering import find_band
from .squares import Squares, square_of

_MOST_REFINEMENTS = 12
_LEAST_GAIN = 0.3  # a refinement that gains less is chasing the part that has no solution


def _factorised(factoriser: Factoriser, matrix: Symmetric, size: int) -> Any:
    """A constraint's zero on the diagonal becomes slightly negative, so that its row may repeat
    others, or come first. Refinement undoes that."""
    matrix = lax.stop_gradient(matrix)
    if size < len(matrix.diagonal):
        lengths = squared_lengths(matrix.below)[size:]
        share = epsilon(lengths) ** factoriser.softness / largest(matrix.diagonal[:size])
        matrix = matrix.plus(jnp.pad(-share * lengths, (size, 0)))
    return factoriser.factorise(matrix)


def _has_inertia(pivots: Vector, positive: int) -> Flag:
    regular = jnp.all((jnp.abs(pivots) > tiny(pivots)) & jnp.isfinite(pivots))
    return regular & (jnp.sum(pivots > 0) == positive)


def squared_lengths(rows: Sparse) -> Vector:
    return add_at(jnp.zeros_like(rows.values, shape=rows.shape[0]), rows.places[0], rows.values**2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _refined(
    factoriser: Factoriser, most: int, matrix: Symmetric, factor: Any, right: Vector
) -> Vector:
    if most == 1:
        return factoriser.solve(factor, right)

    effort = Effort(16 * epsilon(right), _LEAST_GAIN, 2, most)
    return conjugate_residuals(
        matrix.times, functools.partial(factoriser.solve, factor), right, effort
    )


def _solve(
    factoriser: Factoriser, matrix: Symmetric, factor: Any, size: int, right: Vector
) -> Vector:
    most = 1 if size == len(right) else _MOST_REFINEMENTS
    solve = lambda _, right: _refined(factoriser, most, *lax.stop_gradient((matrix, factor)), right)
    if is_reversible():
        return lax.custom_linear_solve(matrix.times, right, solve, symmetric=True)
    return solve(None, right)


@dataclasses.dataclass(frozen=True)
class SparseCurvature(Explicit):
    """From [[H, A^T], [A, -D]], where H has `size` rows.

    If it is `hard`, D is zero and steps stay in A's null space. Otherwise D is the identity, and
    the curvature is H + A^T A. A Lagrangian's Hessian has the `system` that adds its rows.
    """

    matrix: Symmetric
    size: int
    factoriser: Any = None
    hard: bool = False
    system: Any = None

    def _holding(self, matrix: Symmetric) -> Self:
        return dataclasses.replace(self, matrix=matrix)

    def _padded(self, vector: Vector, filler: float = 0.0) -> Vector:
        return jnp.pad(vector, (0, len(self.matrix.diagonal) - self.size), constant_values=filler)

    def __call__(self, vector: Vector) -> Vector:
        image = self.matrix.times(self._padded(vector))
        if len(image) > self.size and not self.hard:
            image = self.matrix.times(jnp.concatenate([vector, image[self.size :]]))
        return image[: self.size]

    def __abs__(self) -> Self:
        return self._holding(abs(self.matrix))

    def __mul__(self, factor: Scalar) -> Self:
        return self.scaled(jnp.full(self.size, jnp.sqrt(factor)))

    def without_derivatives(self) -> Self:
        return self._holding(lax.stop_gradient(self.matrix))

    def scaled(self, unit: Vector) -> Self:
        return self._holding(self.matrix.scaled(self._padded(unit, 1.0)))

    def plus(self, diagonal: Vector) -> Self:
        return self._holding(self.matrix.plus(self._padded(diagonal)))

    def restricted(self, free: Vector) -> Self:
        kept = self.scaled(free)
        height = largest(kept.bounds()[0])
        return kept.plus((1 - free) * jnp.where(height > 0, height, 1))

    def bounds(self) -> tuple[Vector, Vector]:
        diagonal = self.matrix.diagonal[: self.size]
        rows = abs(self)(jnp.ones_like(diagonal))
        if len(self.matrix.diagonal) == self.size:
            return rows, diagonal
        return jnp.full_like(rows, jnp.max(rows)), jnp.zeros_like(diagonal)

    def padded(self, size: int) -> Self:
        return dataclasses.replace(self, matrix=self.system.over_slacks(self.matrix), size=size)

    def with_squares(self, rows: Sparse, ridge: float) -> "SparseCurvature":
        return self.system.with_squares(self.matrix.plus(ridge * squared_lengths(rows.T)), rows)

    def on_null_space(self, space: "SparseRowSpace") -> "SparseCurvature":
        return self.system.on_null_space(self.matrix, space.rows)[0]

    def if_factorisable(self, use: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
        return if_available(self.factoriser, use, otherwise)

    def solver(self) -> tuple[Flag, Any]:
        """Whether the curvature is positive, by the inertia; and a solve with the matrix."""
        matrix, size = self.matrix, self.size
        if size < len(matrix.diagonal):
            matrix = matrix.plus(self._padded(rounding_floor(matrix.diagonal[:size])))
        factor = _factorised(self.factoriser, matrix, size if self.hard else len(matrix.diagonal))
        definite = _has_inertia(self.factoriser.pivots(factor), size)
        return definite, functools.partial(_solve, self.factoriser, matrix, factor, size)

    def factorise(self, shift: Vector) -> Factorisation:
        definite, whole = self.plus(shift).solver()
        solve = lambda right: jnp.where(definite, whole(self._padded(right))[: self.size], 0)
        return Factorisation(
            definite, solve, lambda: (jnp.zeros_like(shift), jnp.zeros_like(shift[0]))
        )


class System:
    """The pattern of [[H + A^T A, A^T], [A, -D]]. The square leaves out the `is_full` rows."""

    def __init__(
        self, hessian: Pattern, rows: Pattern, is_full: np.ndarray, budget: Budget
    ) -> None:
        self._arrange(hessian, rows, is_full)
        band = find_band(self._pattern, self.size)
        if not (budget.is_stored or is_narrow(band, self._pattern.shape[0])):
            self._arrange(hessian, rows, np.ones_like(is_full))  # the square would fill the factor
            band = find_band(self._pattern, self.size)
        self.factoriser = choose_factoriser(self._pattern, self.size, budget, band)

    def _arrange(self, hessian: Pattern, rows: Pattern, is_full: np.ndarray) -> None:
        (count, size), short = rows.shape, ~is_full[rows.rows]
        self.size, self.rows, self.is_full, shape = size, rows, is_full, (size + count,) * 2
        self.hessian = Pattern(hessian.rows, hessian.columns, (size, size))
        kept = Pattern(rows.rows[short], rows.columns[short], rows.shape)
        block = Pattern.of(self.hessian.marked() + square_of(kept).marked())
        self._squares = Squares(kept, np.flatnonzero(short), len(rows), block)
        self._places = block.find(hessian.rows, hessian.columns)
        self._coupling = Pattern(size + rows.rows, rows.columns, shape)
        places = np.r_[block.rows, size + rows.rows], np.r_[block.columns, rows.columns]
        self._pattern = Pattern(*places, shape)

    def __hash__(self) -> int:
        return hash(self.rows)

    def __eq__(self, other: object) -> bool:
        key = lambda system: (system.rows, system.hessian, system.factoriser.describe())
        return isinstance(other, System) and key(self) == key(other)

    def over_slacks(self, hessian: Symmetric) -> Symmetric:
        diagonal = jnp.pad(hessian.diagonal, (0, self.size - len(hessian.diagonal)))
        return Symmetric(diagonal, Sparse(hessian.below.values, self.hessian))

    def _joined(self, block: Symmetric, rows: Sparse, corner: Vector) -> Symmetric:
        values = jnp.concatenate([block.below.values, rows.values])
        return Symmetric(jnp.concatenate([block.diagonal, -corner]), Sparse(values, self._pattern))

    def _with_squares(self, hessian: Symmetric, rows: Sparse) -> Symmetric:
        block = self._squares(rows.values).plus(hessian.diagonal)
        values = add_at(block.below.values, self._places, hessian.below.values)
        return Symmetric(block.diagonal, block.below.holding(values))

    def with_squares(self, hessian: Symmetric, rows: Sparse) -> SparseCurvature:
        """H + A^T A."""
        full = rows.holding(rows.values * self.is_full[self.rows.rows])
        corner = jnp.ones_like(rows.values, shape=rows.shape[0])
        matrix = self._joined(self._with_squares(hessian, rows), full, corner)
        return SparseCurvature(matrix, self.size, self.factoriser)

    def on_null_space(self, hessian: Symmetric, rows: Sparse) -> tuple[SparseCurvature, Scalar]:
        """For unit rows, and the factor that it gives them. Adding their square changes nothing
        there, but gives a variable without curvature a pivot."""
        height = jnp.maximum(largest(hessian.diagonal), largest(hessian.below.values))
        weight = jnp.sqrt(jnp.where(height > tiny(height) ** 0.5, height, 1))
        corner, rows = _empty(rows), rows.holding(weight * rows.values)
        matrix = self._joined(self._with_squares(hessian, rows), rows, corner)
        return SparseCurvature(matrix, self.size, self.factoriser, True), weight

    def factoring(self, hessian: Symmetric, rows: Sparse, corner: Vector) -> Factoring:
        """Each row's weight 1 / D is split. A part of at most one goes into H as the row's square,
        which gives a variable without curvature a pivot."""
        corner = jnp.maximum(corner, epsilon(corner) ** self.factoriser.least_softness)
        moved = jnp.where(self.is_full, 0, 1 / (1 + corner))
        weighted = scaled(rows, jnp.sqrt(moved), jnp.ones_like(hessian.diagonal))
        block = self._with_squares(hessian, weighted)
        rest = jnp.where(self.is_full, corner, corner * (1 + corner))

        def factorise(shift: Vector) -> tuple[Flag, Any]:
            factor = self.factoriser.factorise(self._joined(block.plus(shift), rows, rest))
            return _has_inertia(self.factoriser.pivots(factor), self.size), factor

        def solve(factor: Any, right: Vector) -> Vector:
            top, bottom = jnp.split(right, [self.size])
            right = jnp.concatenate([rows.T.times(moved * bottom, top), bottom])
            step, rest = jnp.split(self.factoriser.solve(factor, right), [self.size])
            return jnp.concatenate([step, rest * jnp.where(self.is_full, 1, 1 + corner)])

        return Factoring(factorise, solve)

    def row_space(self, matrix: Sparse) -> "SparseRowSpace":
        rows, unit = unit_rows(matrix)
        identity = Symmetric.zeros(self._squares.pattern, unit.dtype).plus(jnp.ones((), unit.dtype))
        whole = self._joined(identity, rows, _empty(rows))
        return SparseRowSpace(rows, unit, _factorised(self.factoriser, whole, self.size), self)


def _empty(rows: Sparse) -> Vector:
    return (squared_lengths(rows) == 0).astype(rows.values.dtype)


def unit_rows(matrix: Sparse) -> tuple[Sparse, Vector]:
    """The rows with a length of one, and their factors."""
    ones = jnp.ones_like(matrix.values, shape=matrix.shape[1])
    unit = divide(1.0, row_maxima(matrix))
    unit *= divide(1.0, root(squared_lengths(scaled(matrix, unit, ones))))
    return scaled(matrix, unit, ones), unit


class SparseRowSpace(eqx.Module):
    """What `linalg.row_space.RowSpace` offers, from the system whose H is the identity."""

    rows: Sparse
    unit: Vector
    factor: Any
    system: System = eqx.field(static=True)

    def _solve(self, top: Vector, bottom: Vector) -> list[Vector]:
        system = self.system
        diagonal = jnp.append(
            jnp.ones_like(top), jnp.where(self.unit == 0, -1, 0).astype(top.dtype)
        )
        matrix = Symmetric(diagonal, Sparse(self.rows.values, system._coupling))
        found = _solve(system.factoriser, matrix, self.factor, len(top), jnp.append(top, bottom))
        return jnp.split(found, [len(top)])

    def least_norm(self, right: Vector) -> Vector:
        return self._solve(jnp.zeros_like(right, shape=self.system.size), self.unit * right)[0]

    def coefficients(self, vector: Vector) -> Vector:
        return self.unit * self._solve(vector, jnp.zeros_like(self.unit))[1]

    def null_part(self, vector: Vector) -> Vector:
        return self._solve(vector, jnp.zeros_like(self.unit))[0]

    def mixed(self, sizes: Vector) -> Vector:
        return abs(self.rows).T.times(abs(self.rows).times(sizes))
