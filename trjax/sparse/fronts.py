"""Cholesky's factor by dense fronts (Duff and Reid 1983), on the host.

LAPACK does a front's arithmetic some twenty times as fast as a sparse factorisation can, but each
front costs a few calls from Python. So columns are merged into fronts for as long as that pays.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from .matrix import Pattern
from .ordering import Elimination, resolved

# Costs, in multiplications of a sparse factorisation:
_FRONT = 60_000  # the calls for one front, in a factorisation and a few solves
_PRODUCT = 0.05  # a multiplication by BLAS
_ENTRY, _PASSED = 2, 4  # an entry of a front, and one that is added to its parent's
_MARGIN = 2  # by which fronts must seem to win


_LOCK = threading.Lock()  # so that the count of threads is restored to the user's


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _on_one_thread() -> Iterator[None]:
    """On busy cores, BLAS's threads wait for each other forty times as long as a front takes."""
    with _LOCK, _libraries().limit(limits=1), np.errstate(all="ignore"):
        yield


class _Front(NamedTuple):
    """Its rows are its own columns, and then its border."""

    own: slice
    border: np.ndarray
    sources: np.ndarray  # of its entries of the matrix
    targets: np.ndarray  # their places in the front, flattened by columns
    children: list[tuple[int, np.ndarray]]  # each with the rows that its border has here


def _cost(own: int, border: int) -> float:
    products = own * (own**2 / 3 + own * border + border**2)
    return _FRONT + _PRODUCT * products + _ENTRY * (own + border) ** 2 + _PASSED * border**2


def merge_columns(tree: Elimination) -> np.ndarray | None:
    """For each column, the last one of its front. None if fronts would not be faster."""
    counts, sizes = tree.counts.tolist(), [1] * len(tree.counts)
    tops, total = np.arange(len(sizes)), 0.0
    for column, parent in enumerate(tree.parents.tolist()):
        alone = _cost(sizes[column], counts[column])
        if parent >= 0:
            apart = alone + _cost(sizes[parent], counts[parent])
            if _cost(sizes[parent] + sizes[column], counts[parent]) <= apart:
                sizes[parent] += sizes[column]
                tops[column] = parent
                continue
        total += alone
    return resolved(tops) if _MARGIN * total < np.sum(tree.counts.astype(float) ** 2) else None


class Fronts:
    """For the matrices that have a diagonal, and `pattern` below it."""

    def __init__(self, pattern: Pattern, tree: Elimination, tops: np.ndarray) -> None:
        self.order = tree.order[np.argsort(tops, kind="stable")]
        places, size = np.argsort(self.order), len(tops)
        pairs = np.c_[[places, places], places[[pattern.rows, pattern.columns]]]
        numbers = np.arange(1, pairs.shape[1] + 1)
        lower = scipy.sparse.csc_array((numbers, (pairs.max(0), pairs.min(0))), (size, size))
        columns = np.repeat(np.arange(size), np.diff(lower.indptr))
        ends = np.cumsum(np.unique(tops, return_counts=True)[1])
        children: list[list[int]] = [[] for _ in ends]
        self.fronts: list[_Front] = []
        for number, (start, end) in enumerate(zip([0, *ends[:-1]], ends, strict=True)):
            entries = slice(lower.indptr[start], lower.indptr[end])
            borders = {child: self.fronts[child].border for child in children[number]}
            reached = np.arange(start, end), lower.indices[entries], *borders.values()
            rows = np.unique(np.concatenate(reached))
            border = rows[end - start :]
            targets = rows.searchsorted(reached[1]) + len(rows) * (columns[entries] - start)
            added = [(child, rows.searchsorted(each)) for child, each in borders.items()]
            front = _Front(slice(start, end), border, lower.data[entries] - 1, targets, added)
            self.fronts.append(front)
            if len(border):
                children[ends.searchsorted(border[0], "right")].append(number)

    @_on_one_thread()
    def factorise(self, values: np.ndarray) -> "Cholesky | None":
        """`values` are the diagonal and then the pattern's. None unless the matrix is definite."""
        blocks = []
        updates: dict[int, np.ndarray] = {}
        for number, (own, border, sources, targets, children) in enumerate(self.fronts):
            size = (count := own.stop - own.start) + len(border)
            flat = np.zeros(size * size)
            flat[targets] = values[sources]
            for child, rows in children:  # only lower triangles mean anything
                np.add.at(
                    flat, (size * rows[:, None] + rows).ravel(), updates.pop(child).ravel("F")
                )
            front = flat.reshape((size, size), order="F")
            top, failure = lapack.dpotrf(front[:count, :count], lower=True, clean=False)
            if failure:
                return None
            below = front[count:, :count]
            if len(border):
                below = blas.dtrsm(1.0, top, below, side=1, lower=True, trans_a=1)
                updates[number] = blas.dsyrk(-1.0, below, 1.0, front[count:, count:], lower=True)
            blocks.append((own, border, top, below))
        return Cholesky(self.order, blocks)


class Cholesky(NamedTuple):
    order: np.ndarray
    blocks: list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]

    def pivots(self) -> np.ndarray:
        return np.concatenate([top.diagonal() for _, _, top, _ in self.blocks]) ** 2

    @_on_one_thread()
    def solve(self, right: np.ndarray) -> np.ndarray:
        x = right[self.order]
        for own, border, top, below in self.blocks:
            x[own] = part = blas.dtrsv(top, x[own], lower=True)
            if len(border):
                x[border] = blas.dgemv(-1.0, below, part, 1.0, x[border])
        for own, border, top, below in reversed(self.blocks):
            part = (
                blas.dgemv(-1.0, below, x[border], 1.0, x[own], trans=1) if len(border) else x[own]
            )
            x[own] = blas.dtrsv(top, part, lower=True, trans=1)
        solution = np.empty_like(x)
        solution[self.order] = x
        return solution
