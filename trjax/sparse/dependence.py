"""Which of some inputs each entry of an array depends on, and how that passes an operation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

WIDEST = 200  # inputs for each entry, on average
_MOST_NONZEROS = 10**8


class TooDense(Exception):
    """Sparsity would gain nothing. This ends the search before time and memory are spent."""


class Dependence(NamedTuple):
    """An array's Jacobian pattern. Each entry names its row of `table`, whose row zero is empty."""

    rows: np.ndarray
    table: Any

    @classmethod
    def inputs(cls, size: int) -> "Dependence":
        table = scipy.sparse.eye_array(size + 1, size, k=-1, dtype=bool, format="csr")
        return cls(np.arange(1, size + 1), table)

    @property
    def nonzeros(self) -> int:
        return int(np.sum(np.diff(self.table.indptr)[self.rows], dtype=np.int64))

    def matrix(self) -> Any:
        _check(self.nonzeros, self.rows.size, self.table)
        return self.table[self.rows.ravel()]

    def broadcast(self, shape: Sequence[int]) -> "Dependence":
        return self._replace(rows=np.broadcast_to(self.rows, shape))

    def reduced(self, axes: Sequence[int]) -> "Dependence":
        """The union along the axes, which keep a length of one."""
        rows = _compact(self.rows)
        shape = [1 if axis in axes else size for axis, size in enumerate(rows.shape)]
        targets = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), rows.shape)
        whole = [1 if axis in axes else size for axis, size in enumerate(self.rows.shape)]
        return Dependence(rows, self.table).scattered(targets, shape).broadcast(whole)

    def mixed(self, axes: Sequence[int]) -> "Dependence":
        """Each entry depends on all that any entry along the axes does."""
        return self.reduced(axes).broadcast(self.rows.shape)

    def scattered(self, targets: np.ndarray, shape: Sequence[int]) -> "Dependence":
        """Each entry joins the one at a flat target in a new array. A negative target drops it."""
        size, kept = math.prod(shape), (self.rows > 0) & (targets >= 0)
        places = (targets[kept] + 1, self.rows[kept])
        choice = scipy.sparse.csr_array(
            (np.ones(len(places[0]), bool), places), (size + 1, self.table.shape[0])
        )
        _check(Dependence(choice.indices, self.table).nonzeros, len(places[0]), self.table)
        return Dependence(np.arange(1, size + 1).reshape(shape), choice @ self.table)


def _check(nonzeros: int, entries: int, table: Any) -> None:
    if nonzeros > min(WIDEST * (entries + table.shape[1]), _MOST_NONZEROS):
        raise TooDense


def _compact(rows: np.ndarray) -> np.ndarray:
    """With a length of one along each axis that was broadcast."""
    rows = np.asarray(rows)
    return rows[*(slice(None if stride else 1) for stride in rows.strides), ...]


def union(parts: Sequence[Any], shape: Sequence[int]) -> Dependence | None:
    """Entry by entry, over those parts that are a `Dependence`."""
    found = [each for each in parts if isinstance(each, Dependence)]
    return functools.reduce(_union, found).broadcast(shape) if found else None


def _union(left: Dependence, right: Dependence) -> Dependence:
    first, second = np.broadcast_arrays(_compact(left.rows), _compact(right.rows))
    if left.table is right.table and np.array_equal(first, second):
        return Dependence(first, left.table)
    matrix = left._replace(rows=first).matrix() + right._replace(rows=second).matrix()
    parts = (matrix.data, matrix.indices, np.pad(matrix.indptr, (1, 0)))
    table = scipy.sparse.csr_array(parts, (first.size + 1, matrix.shape[1]))
    return Dependence(np.arange(1, first.size + 1).reshape(first.shape), table)


def rearranged(function: Callable[..., Any], parts: Sequence[Any], shapes: Any) -> list[Any]:
    """The outputs of a function that only moves its arguments' entries, or fills in zeros."""
    tables = {id(each.table): each.table for each in parts if isinstance(each, Dependence)}
    lengths = [each.shape[0] for each in tables.values()]
    starts = dict(zip(tables, np.cumsum([0, *lengths]), strict=False))

    def rows(part: Any, shape: Any) -> np.ndarray:
        if not isinstance(part, Dependence):
            return np.zeros(shape, int)
        start = starts[id(part.table)]
        return np.where(part.rows > 0, part.rows + start, 0) if start else np.asarray(part.rows)

    table, *more = tables.values()
    table = scipy.sparse.vstack([table, *more], "csr") if more else table
    outputs = function(*map(rows, parts, shapes))
    outputs = outputs if isinstance(outputs, list | tuple) else [outputs]
    return [Dependence(np.asarray(each), table) for each in outputs]
