"""Matrices that hold only the entries of a fixed pattern, and what they share with dense ones."""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..linalg.arithmetic import Matrix, Vector, finite_part, largest

_FEWEST_IN_HUB, _HUB_RATIO = 32, 6


class Pattern:
    """The places of the entries, in any order. Equal patterns share compiled programs."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()
        self._key = (self.shape, digest)

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """Of a matrix of SciPy's, row by row."""
        matrix = matrix.tocsr().sorted_indices().tocoo()
        return cls(matrix.row, matrix.col, matrix.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({len(self):,} entries of {self.shape})"

    def marked(self, values: Any = True) -> Any:
        """As a matrix of SciPy's."""
        places = (self.rows, self.columns)
        return scipy.sparse.csr_array((np.broadcast_to(values, len(self)), places), self.shape)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The number of the entry at each place, or the count of entries if there is none."""
        flat = lambda rows, columns: rows.astype(np.int64) * self.shape[1] + columns
        own, wanted = np.append(flat(self.rows, self.columns), 2**62), flat(rows, columns)
        order = np.argsort(own, kind="stable")
        found = order[np.searchsorted(own[order], wanted)]
        return np.where(own[found] == wanted, found, len(self)).astype(np.int32)


def hubs(degrees: np.ndarray) -> np.ndarray:
    """The rows that are far fuller than the rest, and so are best treated apart."""
    usual = np.median(degrees[degrees > 0]) if degrees.any() else 0
    return degrees > max(_FEWEST_IN_HUB, min(_HUB_RATIO * usual, len(degrees) / 2))


def take(array: Array, places: np.ndarray) -> Array:
    """With a zero for the place just past the end."""
    padded = jnp.append(array, jnp.zeros(1, array.dtype)) if np.any(places == len(array)) else array
    if not places.size:
        return jnp.zeros(places.shape, array.dtype)
    return padded.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, places: np.ndarray, values: Array) -> Array:
    """A place past the end drops its value."""
    return total.at[places].add(values, mode="drop", wrap_negative_indices=False)


class Sparse(eqx.Module):
    values: Vector
    pattern: Pattern = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values, self.pattern, not self.transposed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape[:: -1 if self.transposed else 1]

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        return (self.pattern.rows, self.pattern.columns)[:: -1 if self.transposed else 1]

    def holding(self, values: Vector) -> "Sparse":
        return Sparse(values, self.pattern, self.transposed)

    def __abs__(self) -> "Sparse":
        return self.holding(jnp.abs(self.values))

    def times(self, vector: Vector, total: Vector | None = None) -> Vector:
        total = jnp.zeros_like(vector, shape=self.shape[0]) if total is None else total
        return add_at(total, self.places[0], self.values * take(vector, self.places[1]))


class Symmetric(eqx.Module):
    diagonal: Vector
    below: Sparse

    @classmethod
    def zeros(cls, pattern: Pattern, dtype: Any) -> "Symmetric":
        return cls(
            jnp.zeros(pattern.shape[0], dtype), Sparse(jnp.zeros(len(pattern), dtype), pattern)
        )

    def __abs__(self) -> "Symmetric":
        return Symmetric(jnp.abs(self.diagonal), abs(self.below))

    def times(self, vector: Vector) -> Vector:
        return self.below.T.times(vector, self.below.times(vector, self.diagonal * vector))

    def scaled(self, unit: Vector) -> "Symmetric":
        return Symmetric(unit * self.diagonal * unit, scaled(self.below, unit, unit))

    def finite(self) -> "Symmetric":
        return jax.tree.map(finite_part, self)

    def plus(self, diagonal: Vector) -> "Symmetric":
        return Symmetric(self.diagonal + diagonal, self.below)


AnyMatrix = Matrix | Sparse


def mapped(function: Callable[..., Array], matrix: Any, left: Vector, right: Vector) -> Any:
    """`function` of each entry and of its row's and column's numbers. Zero must give zero."""
    if not isinstance(matrix, Sparse):
        return function(matrix, left[:, None], right)
    return matrix.holding(function(matrix.values, *map(take, (left, right), matrix.places)))


def scaled(matrix: Any, left: Vector, right: Vector) -> Any:
    return mapped(lambda entry, left, right: left * entry * right, matrix, left, right)


def row_maxima(matrix: AnyMatrix) -> Vector:
    """Of the entries' sizes."""
    if not isinstance(matrix, Sparse):
        return jax.vmap(largest)(matrix)
    zeros = jnp.zeros_like(matrix.values, shape=matrix.shape[0])
    return zeros.at[matrix.places[0]].max(jnp.abs(matrix.values), mode="promise_in_bounds")


def entries_of(matrix: AnyMatrix) -> Array:
    return matrix.values if isinstance(matrix, Sparse) else matrix
