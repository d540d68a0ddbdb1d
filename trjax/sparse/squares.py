"""A^T A for a sparse A. Rows with the same columns form a block, whose product is dense."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .matrix import Pattern, Sparse, Symmetric, add_at, take


def square_of(rows: Pattern) -> Pattern:
    """Below the diagonal."""
    matrix = rows.marked()
    return Pattern.of(scipy.sparse.tril(matrix.T @ matrix, -1))


class _Blocks(NamedTuple):
    sources: np.ndarray  # [column, block, row]
    targets: np.ndarray  # [column, column, block], among the diagonal and then the entries below


class Squares:
    """A's entries are those at `sources` in an array of `length`. `pattern` holds A^T A."""

    def __init__(self, rows: Pattern, sources: np.ndarray, length: int, pattern: Pattern) -> None:
        self.pattern, size = pattern, rows.shape[1]
        matrix = rows.marked(sources + 1).sorted_indices()
        counts, self._blocks = np.diff(matrix.indptr), []
        classes = np.ceil(np.log2(np.maximum(counts, 1)))  # padding at most doubles a row
        for kind in np.unique(classes[counts > 0]):
            chosen = np.flatnonzero((classes == kind) & (counts > 0))
            offsets = np.arange(counts[chosen].max())
            real = offsets < counts[chosen, None]
            entries = np.where(real, matrix.indptr[chosen, None] + offsets, 0)
            columns = np.where(real, matrix.indices[entries], size)
            places = np.where(real, matrix.data[entries] - 1, length)
            columns, blocks = _grouped(columns, places, length)
            left, right = np.broadcast_arrays(columns.T[:, None], columns.T)
            targets = np.where(left == right, left, size + pattern.find(left, right))
            targets = np.where((left < size) & (right < size), targets, size + len(pattern))
            self._blocks.append(_Blocks(blocks.transpose(2, 0, 1), targets.astype(np.int32)))

    def __call__(self, array: Array) -> Symmetric:
        size = self.pattern.shape[0]
        total = jnp.zeros(size + len(self.pattern), array.dtype)
        for sources, targets in self._blocks:
            block = take(array, sources)
            total = add_at(total, targets, jnp.sum(block[:, None] * block, axis=-1))
        return Symmetric(total[:size], Sparse(total[size:], self.pattern))


def _grouped(
    columns: np.ndarray, sources: np.ndarray, filler: int
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of each block, and its rows. All blocks have the median height."""
    order = np.lexsort(columns.T)
    columns, sources, numbers = columns[order], sources[order], np.arange(len(order))
    starts = np.flatnonzero(np.r_[True, np.any(columns[1:] != columns[:-1], axis=1)])
    runs = np.diff(starts, append=len(order))
    height = int(np.median(runs))
    levels = (numbers - np.repeat(starts, runs)) % height
    owners = np.cumsum(levels == 0) - 1
    blocks = np.full((owners[-1] + 1, height, columns.shape[1]), filler, np.int32)
    blocks[owners, levels] = sources
    return columns[levels == 0], blocks
