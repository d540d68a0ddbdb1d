"""Sorting by a network, which does the same in every lane (Batcher 1968)."""

import numpy as np

from ..arrays import Array, Index, Position, Type, clamp, constant, mapped, tabulate, view
from ..graph import Graph
from ..kinds import INDEX, Unsupported
from ..node import Node, where
from .control import repeat
from .rearranging import iota, replaced
from .registry import rule
from .scalars import ordinal

_LONGEST_UNROLLED = 16


def _order(keys: list[Array], axis: int) -> Array:
    """The stable order of integer keys along `axis`, the first key counting most."""
    graph, shape = keys[0].graph, keys[0].shape
    length, levels = shape[axis], range(1, (shape[axis] - 1).bit_length() + 1)
    # Entry i meets entry i ^ mask. The smaller always goes first, so any length works.
    masks = [m for k in levels for m in (2**k - 1, *(2**j for j in reversed(range(k - 1))))]
    table = constant(graph, Type((len(masks),), INDEX), np.array(masks, int))

    def stage(number: Position, columns: list[Array]) -> tuple[list[Array], list[Array]]:
        mask = table.at((number,)) if isinstance(number, Node) else masks[number]

        def partner(index: Index) -> tuple[Index, Node]:
            """Its index, and whether the two change places."""
            position = index[axis] ^ mask
            other = replaced(index, axis, clamp(position, length - 1))
            is_first = graph.constant(True, "bool") & (index[axis] < position)
            descends = graph.constant(False, "bool")
            for column in reversed(columns):
                own, far = column.at(index), column.at(other)
                low, high = where(is_first, own, far), where(is_first, far, own)
                descends = (high < low) | (high.equals(low) & descends)
            return other, descends & (position < length)

        def exchanged(column: Array) -> Array:
            def entry(index: Index) -> Node:
                other, swaps = partner(index)
                return where(swaps, column.at(other), column.at(index))

            return tabulate(graph, column.type, entry, column.is_dense)

        return list(map(exchanged, columns)), []

    places = iota(graph, Type(shape, INDEX), dimension=axis)
    unroll = length <= _LONGEST_UNROLLED and places.is_small
    return repeat(graph, len(masks), stage, [*keys, places], unroll=unroll)[-1]


def _permuted(type: Type, x: Array, order: Array, axis: int) -> Array:
    place = lambda index: clamp(order.at(index), x.shape[axis] - 1)
    return view(type, lambda index: x.at(replaced(index, axis, place(index))), x, order)


def _key(x: Array, descending: bool = False) -> Array:
    if x.kind[0] == "c":
        raise Unsupported.operation("sort on complex numbers")

    def entry(node: Node) -> Node:
        if x.kind[0] == "f" and not descending:  # the zeros are equal, and every NaN comes last
            node = where(node.is_nan(), np.nan, where(node.equals(0), 0, node))
        return ~ordinal(node) if descending else ordinal(node)

    return mapped(Type(x.shape, ordinal(x.nodes[0]).kind), entry, x)


@rule("sort")
def _sort(
    graph: Graph, types: list[Type], *operands: Array, dimension: int, num_keys: int
) -> list[Array]:
    order = _order(list(map(_key, operands[:num_keys])), dimension)
    return [_permuted(x.type, x, order, dimension) for x in operands]


@rule("top_k")
def _top_k(graph: Graph, types: list[Type], x: Array, *, k: int, axis: int) -> list[Array]:
    order = _order([_key(x, descending=True)], axis)
    places = view(types[1], lambda index: order.at(index).to(types[1].kind), order)
    return [_permuted(types[0], x, order, axis), places]
