"""Operations that only move entries, to places that are known while compiling."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

from ..arrays import (
    Array,
    Index,
    Position,
    Type,
    clamp,
    counters_for,
    filled,
    in_use,
    looped_axes,
    ravel,
    stored,
    tabulate,
    unrolled,
    view,
)
from ..graph import Graph
from ..kinds import INDEX
from ..node import Node, where
from .registry import rule
from .scalars import converted


def replaced(index: Index, axis: int, *positions: Position) -> Index:
    return (*index[:axis], *positions, *index[axis + 1 :])


@rule("broadcast_in_dim")
def _broadcast(graph: Graph, type: Type, x: Array, *, broadcast_dimensions: Any) -> Array:
    if x.size == 1:
        return filled(type, x.nodes[0])
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    return view(type, lambda index: x.at([index[axis] if n > 1 else 0 for axis, n in pairs]), x)


@rule("transpose")
def transpose(graph: Graph, type: Type | None, x: Array, *, permutation: Any) -> Array:
    if list(permutation) == sorted(permutation):
        return x
    back = sorted(range(len(permutation)), key=permutation.__getitem__)
    type = Type(tuple(x.shape[axis] for axis in permutation), x.kind)
    return view(type, lambda index: x.at([index[axis] for axis in back]), x)


@rule("reshape")
def reshape(graph: Graph, type: Type, x: Array, *, dimensions: Any = None) -> Array:
    x = x if dimensions is None else transpose(graph, None, x, permutation=dimensions)
    if not in_use(x.counters) and not any(looped_axes(type.shape, False, graph.limits)):
        return unrolled(graph, type, x.nodes)
    if x.memory is not None and x.memory.region.open and x.cost == 1:
        return stored(x.memory, type.shape)
    groups = _groups(type.shape, x.shape)

    def entry(index: Index) -> Node:
        source: list[Position] = [0] * len(x.shape)
        for new, old in groups:
            address = ravel([index[axis] for axis in new], [type.shape[axis] for axis in new])
            for axis in reversed(old[1:]):
                address, source[axis] = address // x.shape[axis], address % x.shape[axis]
            source[old[0]] = address
        return x.at(source)

    # A long axis shows no zeros, so nothing is gained by unrolling the short ones that it becomes.
    counters = counters_for(graph, type.shape, False)
    nodes = math.prod(n for n, each in zip(type.shape, counters, strict=True) if each is None)
    return view(type, entry, x, dense=nodes > max(len(x.nodes), graph.limits.dense))


def _groups(new: Sequence[int], old: Sequence[int]) -> list[tuple[list[int], list[int]]]:
    """The shortest runs of axes with equal sizes, so that most axes keep their counters."""
    ends = [list(itertools.accumulate(shape, lambda a, b: a * b)) for shape in (new, old)]
    cuts = sorted({1} | (set(ends[0]) & set(ends[1])))
    run = lambda side, shape, low, high: [
        axis for axis, end in enumerate(ends[side]) if low < end <= high and shape[axis] > 1
    ]
    return [(run(0, new, *span), run(1, old, *span)) for span in itertools.pairwise(cuts)]


@rule("squeeze")
def _squeeze(graph: Graph, type: Type, x: Array, *, dimensions: Any) -> Array:
    return reshape(graph, type, x)


@rule("rev")
def _reverse(graph: Graph, type: Type, x: Array, *, dimensions: Any) -> Array:
    flip = lambda axis, i: x.shape[axis] - 1 - i if axis in dimensions else i
    return view(type, lambda index: x.at(list(itertools.starmap(flip, enumerate(index)))), x)


@rule("tile")
def _tile(graph: Graph, type: Type, x: Array, *, reps: Any) -> Array:
    wrap = lambda i, extent, times: i if times == 1 else i % extent
    return view(type, lambda index: x.at(list(map(wrap, index, x.shape, reps))), x)


@rule("slice")
def _slice(
    graph: Graph, type: Type, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Array:
    starts, steps = list(map(int, start_indices)), list(map(int, strides or [1] * len(x.shape)))
    place = lambda i, start, step: i * step + start
    return view(type, lambda index: x.at(list(map(place, index, starts, steps))), x)


@rule("split")
def _split(graph: Graph, types: list[Type], x: Array, *, sizes: Any, axis: int) -> list[Array]:
    def piece(type: Type, start: int) -> Array:
        return view(type, lambda index: x.at(replaced(index, axis, index[axis] + start)), x)

    return list(map(piece, types, itertools.accumulate(map(int, sizes), initial=0)))


@rule("unstack")
def _unstack(graph: Graph, types: list[Type], x: Array, *, axis: int) -> list[Array]:
    piece = lambda k: view(types[k], lambda index: x.at((*index[:axis], k, *index[axis:])), x)
    return list(map(piece, range(len(types))))


@rule("stack")
def stack(graph: Graph, type: Type, *pieces: Array, axis: int) -> Array:
    if 0 in type.shape:
        return unrolled(graph, type, [])
    thin = Type(tuple(replaced(type.shape, axis, 1)), type.kind)
    return _concatenate(graph, type, *(reshape(graph, thin, x) for x in pieces), dimension=axis)


@rule("concatenate")
def _concatenate(graph: Graph, type: Type, *arrays: Array, dimension: int) -> Array:
    pieces, axis = [each for each in arrays if each.size], dimension
    if len(pieces) == 1:
        return pieces[0]
    starts = list(itertools.accumulate((each.shape[axis] for each in pieces), initial=0))

    def part(k: int, index: Index) -> Node:
        position = clamp(index[axis] - starts[k], pieces[k].shape[axis] - 1)
        return pieces[k].at(replaced(index, axis, position))

    def entry(index: Index) -> Node:
        if not isinstance(index[axis], Node):
            return part(bisect.bisect(starts, index[axis]) - 1, index)
        node = part(0, index)
        for k in range(1, len(pieces)):
            node = where(index[axis] >= starts[k], part(k, index), node)
        return node

    dense = any(each.is_dense for each in pieces)
    is_few = len(pieces) <= 3 and not graph.limits.in_strips
    if is_few or not looped_axes(type.shape, dense, graph.limits)[axis]:
        return view(type, entry, *pieces)
    # Choosing among many pieces for each entry would take quadratic time, and in a strip a branch.
    buffer, inner = graph.empty(type.kind, math.prod(type.shape)), math.prod(type.shape[axis + 1 :])
    for piece, start in zip(pieces, starts, strict=False):
        buffer = piece.written(buffer, start * inner, type.shape)
    return stored(buffer, type.shape)


@rule("pad")
def _pad(graph: Graph, type: Type, x: Array, filler: Array, *, padding_config: Any) -> Array:
    if not x.size:
        return filled(type, filler.nodes[0])
    padding = [(int(low), int(high), int(gap) + 1) for low, high, gap in padding_config]

    def entry(index: Index) -> Node:
        source, inside = [], graph.constant(True, "bool")
        for position, extent, (low, high, step) in zip(index, x.shape, padding, strict=True):
            position, last = position - low, (extent - 1) * step
            if not isinstance(position, Node):
                if not 0 <= position <= last or position % step:
                    return filler.nodes[0]
            elif low > 0 or high > 0 or step > 1:
                inside &= (position >= 0) & (position <= last)
                inside &= (position % step).equals(0) if step > 1 else True
                position = clamp(position, last)
            source.append(position // step)
        return where(inside, x.at(source), filler.nodes[0])

    return view(type, entry, x, filler)


@rule("iota")
def iota(graph: Graph, type: Type, *, dimension: int) -> Array:
    def entry(index: Index) -> Node:
        position = index[dimension]
        if not isinstance(position, Node):
            return graph.constant(position, type.kind)
        return converted(position, type.kind)

    return tabulate(graph, type, entry, False, type.kind != INDEX)


@rule("empty", "empty2")
def _empty(graph: Graph, type: Type, **_: Any) -> Array:
    return filled(type, graph.constant(0, type.kind))
