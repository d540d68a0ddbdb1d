"""Arrays of nodes. Short axes are unrolled, and a long one is a single node of a counter.

So a Jacobian of shape (4, 10000) is four nodes, and its zeros and repeats show while compiling.
An operation is a function from an index to a node, whichever kind of axis it meets.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Copies, Graph, Limits
from .kinds import INDEX, Unsupported, extremes, kind_of
from .node import Node, where

Position = Any  # an int, or a node of the kind INDEX
Index = Sequence[Position]
Counters = tuple[Node | None, ...]  # None for an unrolled axis

_CHEAP = 12  # operations that are repeated, for an entry at another index, rather than stored
_MOST_SELECTS = 8  # up to this size, an index that differs by lane needs no gather


class Type(NamedTuple):
    shape: tuple[int, ...]
    kind: str

    @classmethod
    def of(cls, aval: Any) -> "Type":
        if math.prod(aval.shape) > extremes(INDEX)[1]:
            raise Unsupported(f"an array of shape {aval.shape} is beyond the kernel's addresses")
        return cls(tuple(aval.shape), kind_of(aval.dtype))


@functools.lru_cache(4096)
def looped_axes(shape: tuple[int, ...], dense: bool, limits: Limits) -> tuple[bool, ...]:
    if len(shape) == 2 and shape[0] == shape[1] <= limits.square:
        return False, False
    looped = [extent > limits.axis and 0 not in shape for extent in shape]
    left = lambda: [1 if loops else extent for extent, loops in zip(shape, looped, strict=True)]
    if dense or math.prod(left()) > limits.sparse:
        while math.prod(left()) > limits.dense:
            looped[int(np.argmax(left()))] = True
    return tuple(looped)


def counters_for(graph: Graph, shape: tuple[int, ...], dense: bool) -> Counters:
    depths, looped = itertools.count(), looped_axes(shape, dense, graph.limits)
    pairs = zip(shape, looped, strict=True)
    return tuple(graph.counter(next(depths), extent) if loops else None for extent, loops in pairs)


def is_small(graph: Graph, shape: tuple[int, ...]) -> bool:
    """Whether such an array is always held in registers."""
    return not any(looped_axes(shape, True, graph.limits))


def indices(shape: Sequence[int], counters: Counters) -> Iterator[Index]:
    """The index of each node of an array, in order."""
    pairs = zip(shape, counters, strict=True)
    return itertools.product(*(range(n) if each is None else (each,) for n, each in pairs))


def in_use(counters: Counters) -> list[Node]:
    return [each for each in counters if each is not None]


def ravel(index: Index, shape: Sequence[int], start: Position = 0) -> Position:
    """The address, with its constant part added last, where a load can absorb it."""
    fixed, stride = 0, 1
    for position, extent in zip(reversed(index), reversed(shape), strict=True):
        if type(position) is Node:
            start = position * stride + start
        else:
            fixed += position * stride
        stride *= extent
    return start + fixed


def clamp(position: Position, highest: int) -> Position:
    """An integer of any kind, as a position between zero and `highest`."""
    if type(position) is Node and position.value is None and highest:
        limit = min(highest, extremes(position.kind)[1])
        return position.apply("max", 0).apply("min", limit).to(INDEX)
    value = (position.value or 0) if type(position) is Node else position
    return int(min(max(value, 0), highest))


class Array:
    """`nodes` holds the entries at the array's own counters. Others are rematerialised by
    `recompute` where that is cheap, and otherwise go through memory."""

    is_seed = False  # it is the identity matrix, and its zeros are structural

    def __init__(
        self,
        graph: Graph,
        type: Type,
        counters: Counters,
        nodes: list[Node],
        recompute: Callable[[Index], Node] | None = None,
        cost: float = math.inf,
    ) -> None:
        self.graph, self.type, self.counters, self.nodes = graph, type, counters, nodes
        self.shape, self.kind = type
        self.size = math.prod(self.shape)
        self.memory: Node | None = None
        self.is_small = is_small(graph, self.shape)
        self.recompute = recompute if cost <= _CHEAP and not self.is_small else None
        self.cost = min(self.size - 1, 1) if self.is_small else cost
        axis = graph.limits.axis
        # It loops over even a short axis, since few of its entries can be known zeros.
        self.is_dense = any(each is not None and each.detail[1] <= axis for each in counters)

    def at(self, index: Index) -> Node:
        place, moved = 0, 0
        for position, counter, extent in zip(index, self.counters, self.shape, strict=True):
            if counter is not None:
                moved |= 0 if position is counter else counter.free
            elif type(position) is not Node:
                place = place * extent + position
            elif extent > 1:
                return self._at_dynamic(index)
        node = self.nodes[place]
        if not node.free & moved:
            return node
        if self.recompute is not None:
            return self.recompute(index)
        axes = [axis for axis, each in enumerate(self.counters) if each is not None]
        counters, extents = in_use(self.counters), [self.shape[axis] for axis in axes]
        empty = self.graph.empty(self.kind, math.prod(extents))
        row = self.graph.write(empty, counters, [ravel(counters, extents)], [node])
        return self.graph.load(row, ravel([index[axis] for axis in axes], extents))

    def _at_dynamic(self, index: Index) -> Node:
        if self.recompute is not None:
            return self.recompute(index)
        node, address = self.nodes[0], ravel(index, self.shape)
        if self.is_small and len(set(self.nodes)) == 1:
            return node
        if self.size > min(_MOST_SELECTS, len(self.nodes)) or address.free:
            return self.graph.load(self.buffer(), address)
        for place, other in enumerate(self.nodes[1:], 1):
            node = where(address.equals(place), other, node)
        return node

    def buffer(self) -> Node:
        """The entries in memory, in row-major order."""
        if self.memory is None or not self.memory.region.open:
            values = [node.value for node in self.nodes]
            if len(values) == self.size and None not in values:
                self.memory = self.graph.table(np.array(values, object), self.kind)
            else:
                self.memory = self.written(self.graph.empty(self.kind, self.size), 0)
        return self.memory

    def written(self, base: Node, start: Position, within: Sequence[int] | None = None) -> Node:
        """`base`, with these entries as a block at `start` of an array of the shape `within`."""
        places = indices(self.shape, self.counters)
        addresses = [ravel(each, within or self.shape, start) for each in places]
        return self.graph.write(base, in_use(self.counters), addresses, self.nodes)

    def materialised(self) -> "Array":
        """The same entries, computed now and read from memory later."""
        return self if self.is_small else stored(self.buffer(), self.shape)


def tabulate(
    graph: Graph, type: Type, entry: Callable[[Index], Node], dense: bool, cost: float = math.inf
) -> Array:
    counters = counters_for(graph, type.shape, dense)
    nodes = list(map(entry, indices(type.shape, counters)))
    return Array(graph, type, counters, nodes, entry, cost)


def filled(type: Type, node: Node) -> Array:
    return tabulate(node.graph, type, lambda _: node, False, 0)


def view(type: Type, entry: Callable[[Index], Node], *sources: Array, dense: bool = False) -> Array:
    """An array whose entries are picked from those of `sources`."""
    cost = sum(1 if each.recompute is None else each.cost for each in sources)
    dense = dense or any(each.is_dense for each in sources)
    return tabulate(sources[0].graph, type, entry, dense, cost + 1)


def mapped(type: Type, function: Callable[..., Node], *operands: Array, cost: float = 1) -> Array:
    """`function` of the operands' entries. Scalars and axes of length one are broadcast."""
    graph, shape = operands[0].graph, type.shape

    def pick(operand: Array, index: Index) -> Node:
        if operand.shape == shape:
            return operand.at(index)
        if operand.size == 1:
            return operand.nodes[0]
        return operand.at([i if n > 1 else 0 for i, n in zip(index, operand.shape, strict=True)])

    picks = lambda index: [pick(operand, index) for operand in operands]
    counters = counters_for(graph, shape, any(each.is_dense for each in operands))
    aligned = lambda each: each.shape == shape and each.counters == counters
    if any(map(aligned, operands)) and all(each.size == 1 or aligned(each) for each in operands):
        columns: Any = [x.nodes if aligned(x) else itertools.repeat(x.nodes[0]) for x in operands]
    else:
        columns = list(zip(*map(picks, indices(shape, counters)), strict=True))
    copies: Copies = {}

    def recompute(index: Index) -> Node:
        arguments, axes = picks(index), zip(index, counters, strict=True)
        moved = tuple(i if own is not None or isinstance(i, Node) else None for i, own in axes)
        with graph.copying(copies, moved):
            return function(*arguments)

    cost += sum(each.cost for each in operands)
    may_repeat = cost <= _CHEAP and not is_small(graph, shape)
    with graph.copying(copies, None) if may_repeat else contextlib.nullcontext():
        nodes = list(map(function, *columns))
    return Array(graph, type, counters, nodes, recompute, cost)


def stored(buffer: Node, shape: tuple[int, ...]) -> Array:
    graph = buffer.graph
    entry = lambda index: graph.load(buffer, ravel(index, shape))
    array = tabulate(graph, Type(shape, buffer.kind), entry, True, 1)
    array.memory = buffer
    return array


def unrolled(graph: Graph, type: Type, nodes: list[Node]) -> Array:
    return Array(graph, type, (None,) * len(type.shape), nodes)


def scalar(node: Node) -> Array:
    return unrolled(node.graph, Type((), node.kind), [node])


def constant(graph: Graph, type: Type, value: Any) -> Array:
    values = np.asarray(value)
    if not values.ndim:
        return scalar(graph.constant(values.item(), type.kind))
    if type.kind == "bool" and values.size and values.all() == values.any():  # as `places < 0` is
        return filled(type, graph.constant(values.flat[0].item(), "bool"))
    # Known indices make gathers free. Known data only makes the code longer.
    if any(looped_axes(type.shape, type.kind[0] in "fc", graph.limits)):
        return stored(graph.table(values, type.kind), type.shape)
    return unrolled(graph, type, [graph.constant(x, type.kind) for x in values.ravel().tolist()])
