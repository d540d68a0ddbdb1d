"""L D L^T without pivoting for any pattern, in small square tiles and plain JAX.

Each tile of the factor is a sum over a list of pairs of earlier tiles, which is known in advance.
In the kernel that sum stays in registers. XLA is far too slow at such loops, and never runs them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float

from ..linalg.arithmetic import Vector, entry
from .matrix import Pattern, Symmetric, add_at, take
from .ordering import Elimination, filled_columns, resolved

_SIDES = 4, 3, 2  # a larger tile does not fit in the registers
_MOST_PAIRS = 4 * 10**6  # beyond which listing them takes seconds

# A tile of L, and below it the pivots of its columns.
Factor = Float[Array, "tiles side+1 side"]


class _Shape(NamedTuple):
    """The tiles of L, column by column, each of which begins on the diagonal."""

    side: int
    places: np.ndarray  # of each node, among the rows of all tiles
    rows: np.ndarray
    heights: np.ndarray  # the tiles of each column

    @property
    def cycles(self) -> float:
        """An estimate for a factorisation and a few solves."""
        pairs = np.sum(self.heights * (self.heights - 1.0)) / 2
        return pairs * (self.side**3 / 2 + 6) + len(self.rows) * (12 * self.side**2 + 40)


class _Lists(NamedTuple):
    """List k holds the `pairs` from starts[k] up to starts[k + 1]."""

    starts: np.ndarray
    pairs: np.ndarray

    @classmethod
    def of(cls, owners: np.ndarray, count: int, *members: np.ndarray) -> "_Lists":
        starts = np.r_[0, np.cumsum(np.bincount(owners, minlength=count))].astype(np.int32)
        pairs = np.stack(members, axis=1).astype(np.int32)[np.argsort(owners, kind="stable")]
        return cls(starts, np.pad(pairs, [(0, 1), (0, 0)]))  # an empty array cannot be indexed

    def subtract(self, number: Array, term: Callable[[Array, Array], Array], total: Array) -> Array:
        starts, pairs = map(jnp.asarray, self)
        subtract = lambda place, total: total - term(*entry(pairs, place))
        return lax.fori_loop(entry(starts, number), entry(starts, number + 1), subtract, total)


def in_tiles(pattern: Pattern, tree: Elimination) -> "Tiles | None":
    """With the best side, unless the factor is too large."""
    if np.sum(tree.counts.astype(float) ** 2) > 2 * _MOST_PAIRS * max(_SIDES) ** 3:
        return None
    shapes = [shape for side in _SIDES if (shape := _shape(pattern, tree, side))]
    return Tiles(pattern, min(shapes, key=lambda shape: shape.cycles)) if shapes else None


def _tops(tree: Elimination, side: int) -> np.ndarray:
    """For each column, the last one of its tile. It shares its parent's if there is room, or else
    that of a sibling with much the same rows. Neither changes a pivot."""
    parents, counts = tree.parents.tolist(), tree.counts.tolist()
    tops, members = np.arange(len(parents)), [1] * len(parents)

    def join(column: int, later: int) -> None:
        if members[column] + members[later] <= side:
            tops[column], members[later] = later, members[later] + members[column]

    # From the root down, so that a separator's columns stay together, and no leaf parts them.
    for column in reversed(range(len(parents))):
        if parents[column] >= 0:
            join(column, tops[parents[column]])
    above, waiting = tops[parents].tolist(), dict[int, int]()
    for column in np.flatnonzero(tops == np.arange(len(tops))).tolist():
        if (parent := parents[column]) >= 0 and 2 * counts[column] > counts[parent]:
            if above[column] in waiting:
                join(waiting[above[column]], column)
            waiting[above[column]] = column
    return resolved(tops)


def _shape(pattern: Pattern, tree: Elimination, side: int) -> _Shape | None:
    tops = _tops(tree, side)
    order, sizes = tree.order[np.argsort(tops, kind="stable")], np.unique_counts(tops).counts
    places = np.flatnonzero(np.arange(side) < sizes[:, None])[np.argsort(order)]

    ends = np.sort(places[[pattern.rows, pattern.columns]] // side, axis=0)
    above = scipy.sparse.csr_array((np.ones(len(pattern)), tuple(ends)), 2 * sizes.shape)
    rows, heights, pairs = [], [], 0
    for column, below in enumerate(filled_columns(above)):
        if (pairs := pairs + len(below) * (len(below) + 1) // 2) > _MOST_PAIRS:
            return None
        rows += [column, *sorted(below)]
        heights.append(1 + len(below))
    return _Shape(side, places, np.array(rows), np.array(heights))


class Tiles:
    def __init__(self, pattern: Pattern, shape: _Shape) -> None:
        side, places, rows, heights = shape
        self.side, self.count, self._places = side, len(rows), places.astype(np.int32)
        self._order = np.full(side * len(heights), len(places), np.int32)
        self._order[places] = np.arange(len(places))
        columns, numbers = np.repeat(np.arange(len(heights)), heights), np.arange(len(rows))
        self._diagonal = (np.cumsum(heights) - heights).astype(np.int32)
        self._heads = self._diagonal[columns]
        keys = columns * len(heights) + rows
        tile_at = lambda row, column: keys.searchsorted(column * len(heights) + row)

        def address(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            tile = tile_at(row // side, column // side)
            return (((side + 1) * tile + row % side) * side + column % side).astype(np.int32)

        ends, every = places[[pattern.rows, pattern.columns]], np.arange(len(self._order))
        self._targets = address(every, every), address(ends.max(0), ends.min(0))
        self._pivots = (self._targets[0] + side * (side - every % side))[places].astype(np.int32)

        # A tile below the diagonal pairs with itself, and with each between it and the diagonal.
        depths = numbers - self._heads
        left = np.repeat(numbers, depths)
        right = left - np.arange(len(left)) + np.repeat(np.cumsum(depths) - depths, depths)
        self._updates = _Lists.of(tile_at(rows[left], rows[right]), len(rows), left, right)
        below, rows, columns = (each[depths > 0] for each in (numbers, rows, columns))
        self._forward = _Lists.of(rows, len(heights), below, columns)
        self._backward = _Lists.of(columns, len(heights), below, rows)

    def describe(self) -> str:
        return f"{self.count:,} tiles of {self.side} x {self.side}"

    def blank(self, like: Array) -> Factor:
        return jnp.zeros_like(like, shape=(self.count, self.side + 1, self.side))

    def factorise(self, matrix: Symmetric) -> Factor:
        side, blank = self.side, self.blank(matrix.diagonal)
        diagonal = take(matrix.diagonal, self._order) + (self._order == len(self._places))
        entries = add_at(blank.ravel(), self._targets[0], diagonal)
        entries = add_at(entries, self._targets[1], matrix.below.values)

        def complete(number: Array, factor: Factor) -> Factor:
            def product(left: Array, right: Array) -> Array:
                left, right = entry(factor, left), entry(factor, right)
                return jnp.sum((left[:side] * left[side])[:, None] * right[:side], axis=-1)

            rest = list(self._updates.subtract(number, product, entry(factor, number)[:side]).T)
            head_number, columns = entry(self._heads, number), []
            head, is_head = entry(factor, head_number), head_number == number
            for k in range(side):
                pivot = jnp.where(is_head, rest[k][k], head[side, k])
                columns.append(jnp.append(rest[k] * (1 / pivot), pivot))
                shares = jnp.where(is_head, columns[k], head[:, k])
                rest[k + 1 :] = [rest[j] - shares[j] * rest[k] for j in range(k + 1, side)]
            return _put(factor, number, jnp.stack(columns, axis=1))

        return _each(self.count, complete, entries.reshape(blank.shape))

    def pivots(self, factor: Factor) -> Vector:
        return take(factor.ravel(), self._pivots)

    def solve(self, factor: Factor, right: Vector) -> Vector:
        side, count = self.side, len(self._diagonal)

        def substitute(number: Array, known: Array, backward: bool) -> Array:
            number = count - 1 - number if backward else number
            block = lambda tile: entry(factor, tile)[:side].T if backward else entry(factor, tile)
            product = lambda tile, other: jnp.sum(block(tile)[:side] * entry(known, other), axis=1)
            head = entry(self._diagonal, number)
            total = entry(known, number) / (entry(factor, head)[side] if backward else 1)
            lists, own = self._backward if backward else self._forward, block(head)
            rest, order = list(lists.subtract(number, product, total)), range(side)
            for k in reversed(order) if backward else order:
                for j in order[:k] if backward else order[k + 1 :]:
                    rest[j] -= own[j, k] * rest[k]
            return _put(known, number, jnp.stack(rest))

        known = take(right, self._order).reshape(count, side)
        for backward in (False, True):
            known = _each(count, functools.partial(substitute, backward=backward), known)
        return take(known.ravel(), self._places)


def _each(count: int, body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(np.int32(0), np.int32(count), body, start)


def _put(array: Array, number: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, number, 0, allow_negative_indices=False)
