"""Reading and writing at computed indices. One out of range is clamped or dropped, as in XLA."""

import functools
from typing import Any

from jax.lax import GatherScatterMode

from ..arrays import (
    Array,
    Index,
    Position,
    Type,
    clamp,
    counters_for,
    in_use,
    indices,
    ravel,
    stored,
    unrolled,
    view,
)
from ..graph import Graph
from ..kinds import Unsupported, extremes
from ..node import Node, where
from .registry import rule
from .scalars import combined, op_for

_COMBINATIONS = {
    "scatter": None,
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}
_MOST_SELECTS = 16  # entries, up to which an update at a computed index stays in registers


def _corner(starts: tuple[Array, ...], whole: Array, window: tuple[int, ...]) -> list[Position]:
    sizes = zip(starts, whole.shape, window, strict=True)
    return [clamp(start.nodes[0], extent - width) for start, extent, width in sizes]


@rule("dynamic_slice")
def _dynamic_slice(graph: Graph, type: Type, x: Array, *starts: Array, slice_sizes: Any) -> Array:
    corner = _corner(starts, x, type.shape)
    return view(type, lambda index: x.at([i + j for i, j in zip(corner, index, strict=True)]), x)


@rule("dynamic_update_slice")
def _dynamic_update(graph: Graph, type: Type, x: Array, update: Array, *starts: Array) -> Array:
    if update.size in (0, x.size):
        return update if update.size else x
    corner = _corner(starts, x, update.shape)
    start = ravel(corner, x.shape)
    if in_use(x.counters) or (isinstance(start, Node) and x.size > _MOST_SELECTS):
        # Materialised, the update does not read the buffer while it is being overwritten.
        return stored(update.materialised().written(x.buffer(), start, x.shape), x.shape)

    def entry(index: Index) -> Node:
        inside, source = graph.constant(True, "bool"), []
        for position, first, width in zip(index, corner, update.shape, strict=True):
            inside &= (first <= position) & (first > position - width)
            source.append(clamp(position - first, width - 1))
        return where(inside, update.at(source), x.at(index))

    return unrolled(graph, type, list(map(entry, indices(x.shape, x.counters))))


class _Windows:
    """Where each entry of a gather's result, or of a scatter's updates, lies in the operand."""

    def __init__(
        self, x: Array, starts: Array, rank: int, window: Any, numbers: tuple[Any, ...], mode: Any
    ) -> None:
        self.offsets, thin, self.indexed, batched, batched_starts = numbers
        self.x, self.starts, self.window = x, starts, window
        self.wide = [axis for axis in range(len(x.shape)) if axis not in (*thin, *batched)]
        self.outer = [axis for axis in range(rank) if axis not in self.offsets]
        self.batched = list(zip(batched, batched_starts, strict=True))
        if mode not in _MODES:
            raise Unsupported(f"the kernel has no indexing in the mode {mode}")

    def locate(self, index: Index) -> tuple[list[Position], Node]:
        """The clamped index, and whether the window lay inside without clamping."""
        place = tuple(index[axis] for axis in self.outer)
        source: list[Position] = [0] * len(self.x.shape)
        inside = self.x.graph.constant(True, "bool")
        for column, axis in enumerate(self.indexed):
            start = self.starts.at((*place, column))
            highest = min(self.x.shape[axis] - self.window[axis], extremes(start.kind)[1])
            source[axis] = clamp(start, highest)
            if source[axis] != start.value:
                inside &= (start >= 0) & (start <= highest)
        for axis, along in self.batched:
            source[axis] = place[along]
        for axis, offset in zip(self.wide, self.offsets, strict=True):
            source[axis] += index[offset]
        return source, inside


_MODES = (
    GatherScatterMode.CLIP,
    GatherScatterMode.FILL_OR_DROP,
    GatherScatterMode.PROMISE_IN_BOUNDS,
)


@rule("gather")
def _gather(
    graph: Graph,
    type: Type,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Array:
    windows = _Windows(x, starts, len(type.shape), slice_sizes, dimension_numbers, mode)

    def entry(index: Index) -> Node:
        source, inside = windows.locate(index)
        node = x.at(source)
        return where(inside, node, fill_value) if mode == GatherScatterMode.FILL_OR_DROP else node

    return view(type, entry, x, starts)


def _scatter(
    combine: str | None,
    graph: Graph,
    type: Type,
    x: Array,
    starts: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Array:
    if combine is None and update_jaxpr is not None:
        raise Unsupported.operation("scatter with a function (at[].apply)")
    if not updates.size:
        return x
    window = [1] * len(x.shape)
    windows = _Windows(x, starts, len(updates.shape), window, dimension_numbers, mode)
    for axis, offset in zip(windows.wide, windows.offsets, strict=True):
        window[axis] = updates.shape[offset]
    counters = counters_for(graph, updates.shape, updates.is_dense or starts.is_dense)
    updates = updates.materialised() if in_use(counters) and x.memory is not None else updates
    addresses, values = [], []
    for index in indices(updates.shape, counters):
        target, inside = windows.locate(index)
        address = ravel(target, x.shape)
        if mode != GatherScatterMode.CLIP and not inside.value:
            address = where(inside, address, graph.constant(x.size, "i32"))
        addresses.append(address)
        values.append(updates.at(index))
    known = [each.value if isinstance(each, Node) else each for each in addresses]
    if in_use(x.counters) or in_use(counters) or None in known:
        if type.kind[0] == "c" and combine not in (None, "add", "sub"):
            raise Unsupported.operation(f"scatter-{combine} on complex numbers")
        combine = combine and op_for(combine, type.kind)
        buffer = graph.write(x.buffer(), in_use(counters), addresses, values, combine)
        return stored(buffer, x.shape)
    nodes = list(x.nodes)
    for address, value in zip(known, values, strict=True):
        if address < x.size:
            nodes[address] = combined(combine, nodes[address], value) if combine else value
    return unrolled(graph, type, nodes)


for _name, _combine in _COMBINATIONS.items():
    rule(_name)(functools.partial(_scatter, _combine))
