"""All the entries of a sparse matrix from a few of its products (Curtis, Powell and Reid 1974)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..linalg.arithmetic import Vector
from ..linalg.quadratic import Operator
from ..options import default_platform
from .dependence import WIDEST, TooDense
from .matrix import Pattern, Sparse, Symmetric, hubs, take

_MOST_ENTRIES = 2 * 10**8  # of all the products
# Entries of the products that are computed together. A CPU is faster if they stay in its cache.
_AT_ONCE, _AT_ONCE_ON_CPU = 2**22, 2**18


def colour(matrix: Any, widest: float = WIDEST) -> np.ndarray:
    """A colour for each column, such that no row has two of a colour. It is greedy."""
    if np.max(np.diff(matrix.tocsr().indptr), initial=0) > widest:
        raise TooDense
    matrix = matrix.tocsc()
    used, colours = [0] * matrix.shape[0], []  # a bit for each colour
    for start, end in zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True):
        rows, taken = matrix.indices[start:end].tolist(), 0
        for row in rows:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)


def _without(matrix: Any, rows: np.ndarray) -> Any:
    return scipy.sparse.diags_array(~rows, dtype=bool) @ matrix


def _both_ways(matrix: Any, is_pulled: np.ndarray, widest: int) -> tuple[np.ndarray, np.ndarray]:
    """The colours of the columns; and those of the rows, or -1 unless a row `is_pulled`."""
    ranks = np.full(len(is_pulled), -1, np.int32)
    ranks[is_pulled] = colour(matrix[is_pulled].T, 2 * widest)
    return colour(_without(matrix, is_pulled), widest), ranks


def _count(*colourings: np.ndarray) -> int:
    return sum(int(each.max(initial=-1)) + 1 for each in colourings)


def _colour_count(colours: np.ndarray, rows: int, widest: int, more: int = 0) -> int:
    count = int(colours.max(initial=0)) + 1
    if count + more > min(2 * widest, len(colours) / 2) or count * rows > _MOST_ENTRIES:
        raise TooDense
    return count


def _products(product: Operator, colours: np.ndarray, like: Vector, rows: int) -> Array:
    """The compressed matrix, flattened: the sum of the columns of each colour."""
    count = int(colours.max()) + 1
    seeded = lambda colour: product((colours == colour).astype(like.dtype))
    if count * rows <= (_AT_ONCE_ON_CPU if default_platform() == "cpu" else _AT_ONCE):
        return jax.vmap(seeded)(jnp.arange(count, dtype=np.int32)).ravel()
    return jax.lax.map(seeded, jnp.arange(count, dtype=np.int32)).ravel()


class Jacobian:
    """Long rows need as many colours as they have entries, so they may come from the transpose."""

    def __init__(self, matrix: Any, widest: int = WIDEST) -> None:
        self.pattern = pattern = Pattern.of(matrix)
        lengths, (count, size) = np.diff(matrix.indptr), pattern.shape
        self.is_full, rows, columns = hubs(lengths), pattern.rows, pattern.columns
        self._colours, self._ranks = _both_ways(matrix, self.is_full, widest)
        if self.is_full.any() and lengths.max() < min(_count(self._colours, self._ranks), widest):
            forward = _both_ways(matrix, np.zeros(count, bool), widest)
            options = forward, (self._colours, self._ranks)
            self._colours, self._ranks = min(options, key=lambda each: _count(*each))
        self.passes = _count(self._colours, self._ranks)
        forward_count = _colour_count(self._colours, count, widest, _count(self._ranks))
        reverse = forward_count * count + self._ranks[rows] * size + columns
        self.sources = np.where(
            self._ranks[rows] < 0, self._colours[columns] * count + rows, reverse
        )

    def products(self, push: Operator, pull: Operator, x: Vector) -> Array:
        """The array from which `sources` picks the entries."""
        forward = _products(push, self._colours, x, self.pattern.shape[0])
        if not _count(self._ranks):
            return forward
        return jnp.concatenate([forward, _products(pull, self._ranks, x, len(x))])

    def __call__(self, push: Operator, pull: Operator, x: Vector) -> Sparse:
        return Sparse(take(self.products(push, pull, x), self.sources), self.pattern)


class Hessian:
    """A dense row is read from its column, which has a colour to itself."""

    def __init__(self, matrix: Any, widest: int = WIDEST) -> None:
        matrix = (matrix + matrix.T + scipy.sparse.eye_array(matrix.shape[0], dtype=bool)).tocsr()
        self.pattern = pattern = Pattern.of(scipy.sparse.tril(matrix, -1))
        is_full, size = hubs(np.diff(matrix.indptr)), matrix.shape[0]
        shared = colour(_without(_without(matrix, is_full).T, is_full), widest)
        own = shared.max() + np.cumsum(is_full)
        self._colours = np.where(is_full, own, shared).astype(np.int32)
        self.passes = _colour_count(self._colours, size, widest)
        source = lambda rows, columns: self._colours[columns] * size + rows
        rows, columns = pattern.rows, pattern.columns
        self._below = np.where(is_full[rows], source(columns, rows), source(rows, columns))
        self._diagonal = source(*[np.arange(size, dtype=np.int32)] * 2)

    def __call__(self, product: Operator, x: Vector) -> Symmetric:
        products = _products(product, self._colours, x, len(x))
        below = Sparse(take(products, self._below), self.pattern)
        return Symmetric(take(products, self._diagonal), below)
