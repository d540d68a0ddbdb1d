"""Products of arrays. A large one is summed in tiles, whose accumulators stay in registers."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from ..arrays import Array, Index, Type, counters_for, in_use, ravel, stored, tabulate, view
from ..graph import Graph
from ..node import Node
from .reductions import contract, merger, others, product, refuse_large
from .registry import rule

_TILE, _ROW = (3, 4), 8  # the sides of a tile, for two long axes and for one
_DEPTHS = range(48, 15, -1)  # of a block of the summed axis, which stays in the cache for all tiles


@rule("dot_general")
def _dot(graph: Graph, type: Type, left: Array, right: Array, *, dimension_numbers: Any) -> Array:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    rows = others(left, *left_summed, *left_batch)
    columns = others(right, *right_summed, *right_batch)
    extents = tuple(left.shape[axis] for axis in left_summed)
    to_left = merger(left_batch, rows, left_summed)
    to_right = merger(right_batch, columns, right_summed)
    batch, middle = len(left_batch), len(left_batch) + len(rows)
    if len(extents) == 1 and not batch and left.kind == right.kind == type.kind:
        if right.is_seed:
            return view(type, lambda index: left.at(to_left(index)), left)
        if left.is_seed:
            return view(type, lambda index: right.at(to_right((*index[1:], index[0]))), right)

    def term(index: Index, inner: Index) -> Node:
        first = left.at(to_left((*index[:middle], *inner)))
        second = right.at(to_right((*index[:batch], *index[middle:], *inner)))
        return product(type.kind, first, second)

    dense = left.is_dense or right.is_dense
    if len(extents) == 1 and type.kind[0] == "f" and (sides := _sides(graph, type, extents, dense)):
        refuse_large(type, extents)
        # A tile reads each entry several times.
        left, right = (each.materialised() if each.cost > 2 else each for each in (left, right))
        return _in_tiles(graph, type, extents[0], sides, term)
    return contract(graph, type, extents, "add", term, dense)


def _sides(graph: Graph, type: Type, extents: tuple[int, ...], dense: bool) -> list[int] | None:
    """Those of a tile; or None, unless a loop would have too few accumulators."""
    *outer, inner = counters_for(graph, (*type.shape, *extents), dense)
    looped = [axis for axis, each in enumerate(outer) if each is not None]
    sides = [extent if each is None else 1 for extent, each in zip(type.shape, outer, strict=True)]
    if inner is None or not looped or (unrolled := math.prod(sides)) > _ROW / 2:
        return None
    if graph.limits.in_strips:  # the last axis is left to the vector
        if len(looped) == 1:
            return None
        sides[looped[-2]] = _ROW // unrolled
    elif len(looped) > 1 and unrolled == 1:
        sides[looped[-2]], sides[looped[-1]] = _TILE
    else:
        sides[looped[-1]] = _ROW // unrolled
    return list(map(min, sides, type.shape))


def _in_tiles(
    graph: Graph, type: Type, extent: int, sides: list[int], term: Callable[[Index, Index], Node]
) -> Array:
    """Tiles that stick out repeat the last entry, into a margin."""
    counts = [-(-length // side) for length, side in zip(type.shape, sides, strict=True)]
    padded = tuple(count * side for count, side in zip(counts, sides, strict=True))
    is_matrix = sum(count > 1 for count in counts) > 1 and not graph.limits.in_strips
    depth = next((each for each in _DEPTHS if extent % each == 0 and is_matrix), extent)
    levels = itertools.count()
    block, *tile, step = (
        graph.counter(next(levels), count) if count > 1 else None
        for count in (extent // depth, *counts, depth)
    )
    inner, addresses, totals = step if block is None else block * depth + step, [], []
    for offsets in itertools.product(*map(range, sides)):
        parts = zip(tile, sides, offsets, strict=True)
        place: list[Any] = [k if each is None else each * side + k for each, side, k in parts]
        within = zip(place, type.shape, padded, sides, offsets, strict=True)
        index = [i.apply("min", n - 1) if m - side + k >= n else i for i, n, m, side, k in within]
        addresses.append(ravel(place, padded))
        totals.append(graph.fold("add", in_use((step,)), term(index, (inner,))))
    base, whole = graph.empty(type.kind, math.prod(padded)), Type(padded, type.kind)
    if block is not None:
        base = tabulate(graph, whole, lambda _: graph.constant(0, type.kind), True, 0).buffer()
    combine = None if block is None else "add"
    result = stored(graph.write(base, in_use((block, *tile)), addresses, totals, combine), padded)
    return result if padded == type.shape else view(type, result.at, result)
