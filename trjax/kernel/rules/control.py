"""Loops and branches over arrays. Small arrays pass as numbers, and others as buffers."""

import itertools
import math
from collections.abc import Callable, Sequence

from ..arrays import Array, Position, Type, is_small, stored, unrolled, view
from ..graph import Graph
from ..kinds import INDEX, extremes
from ..node import Node
from .rearranging import stack

Arrays = list[Array]


def _to_nodes(arrays: Sequence[Array]) -> list[Node]:
    return [node for each in arrays for node in (each.nodes if each.is_small else [each.buffer()])]


def _from_nodes(graph: Graph, types: Sequence[Type], nodes: Sequence[Node]) -> Arrays:
    rest = iter(nodes)
    return [
        unrolled(graph, each, list(itertools.islice(rest, math.prod(each.shape))))
        if is_small(graph, each.shape)
        else stored(next(rest), each.shape)
        for each in types
    ]


def repeat_while(
    graph: Graph, running: Callable[[Arrays], Node], body: Callable[[Arrays], Arrays], start: Arrays
) -> tuple[Arrays, Node]:
    """The last arrays, and the loop's last flag, by which the loop can be found."""
    types = [each.type for each in start]

    def iterate(nodes: list[Node]) -> list[Node]:
        before = _from_nodes(graph, types, nodes[1:])
        with graph.assuming(running(before)):
            after = body(before)
        return [running(after), *_to_nodes(after)]

    flag, *nodes = graph.loop([running(start), *_to_nodes(start)], iterate)
    return _from_nodes(graph, types, nodes), flag


def choose(
    graph: Graph, types: list[Type], flags: list[Node], bodies: list[Callable[[], Arrays]]
) -> Arrays:
    for flag, body in zip(flags, bodies, strict=True):
        if flag.value:
            return body()
    nodes = graph.branch(flags, [lambda body=body: _to_nodes(body()) for body in bodies])  # type: ignore[misc]
    return _from_nodes(graph, types, nodes)


def row(array: Array, position: Position) -> Array:
    return view(Type(array.shape[1:], array.kind), lambda rest: array.at((position, *rest)), array)


def repeat(
    graph: Graph,
    length: int,
    body: Callable[[Position, Arrays], tuple[Arrays, Arrays]],
    start: Arrays,
    stacked: Sequence[Type] = (),
    *,
    reverse: bool = False,
    unroll: bool = False,
) -> Arrays:
    """The last carried arrays, and then the stacks of the rows that `body` also returns."""
    if unroll or not length:
        rows: dict[int, Arrays] = {}
        for position in reversed(range(length)) if reverse else range(length):
            start, rows[position] = body(position, start)
        column = lambda slot: [rows[position][slot] for position in range(length)]
        return start + [stack(graph, x, *column(slot), axis=0) for slot, x in enumerate(stacked)]
    types, count = [each.type for each in start], len(stacked)

    def iterate(nodes: list[Node]) -> list[Node]:
        done, stacks = nodes[1], nodes[2 : 2 + count]
        position = length - 1 - done if reverse else done
        after, rows = body(position, _from_nodes(graph, types, nodes[2 + count :]))
        pairs = zip(rows, stacks, strict=True)
        stacks = [x.written(base, position * x.size) if x.size else base for x, base in pairs]
        return [done + 1 < length, done + 1, *stacks, *_to_nodes(after)]

    kind = INDEX if length <= extremes(INDEX)[1] else "i64"  # no array is so long
    first = [graph.constant(True, "bool"), graph.constant(0, kind)]
    empty = [graph.empty(each.kind, max(math.prod(each.shape), 1)) for each in stacked]
    nodes = graph.loop([*first, *empty, *_to_nodes(start)], iterate, most_trips=length)[2:]
    stacks = [stored(buffer, each.shape) for each, buffer in zip(stacked, nodes, strict=False)]
    return _from_nodes(graph, types, nodes[count:]) + stacks
