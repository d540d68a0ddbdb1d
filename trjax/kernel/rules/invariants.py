"""Loop-invariant code motion for long arrays, such as random draws or functions of the data.

The graph hoists a number by itself. An entry of a long array is computed by the sweep that uses it,
which would repeat it in every iteration, unless it is stored before the loop.
"""

import math

from ..arrays import Array, in_use, ravel
from ..node import Node

_COSTLY = 30  # the weight of an elementary function
_LONGEST = 2**17  # entries; more would come from beyond the cache


def with_invariants_stored(operands: list[Array]) -> list[Array]:
    """For the operands of one operation, of which some may change in a loop and some not."""
    if len(operands) < 2 or not any(map(_is_costly, operands)):
        return operands
    depths = [max((node.region.depth for node in x.nodes), default=0) for x in operands]
    loop = operands[0].graph.loop_depth(max(depths))
    pairs = zip(operands, depths, strict=True)
    return [_stored(x) if depth < loop and _is_costly(x) else x for x, depth in pairs]


def _is_costly(array: Array) -> bool:
    is_long = any(each is not None for each in array.counters) and array.size <= _LONGEST
    return is_long and any(node.weight >= _COSTLY for node in array.nodes)


def _stored(array: Array) -> Array:
    """Unlike `materialised`, it keeps its short axes unrolled."""
    graph = array.graph

    def through_memory(node: Node) -> Node:
        if node.weight < _COSTLY or not node.free:
            return node
        counters = [each for each in in_use(array.counters) if each.free & node.free]
        extents = [each.detail[1] for each in counters]
        empty, address = graph.empty(node.kind, math.prod(extents)), ravel(counters, extents)
        return graph.load(graph.write(empty, counters, [address], [node]), address)

    nodes = list(map(through_memory, array.nodes))
    return Array(graph, array.type, array.counters, nodes, array.recompute, array.cost)
