"""What must hold of a graph before it becomes code. Every graph is checked, and not only in tests.

Above all, each address is proved to be in range from its arithmetic alone. No flag counts as
evidence, since an idle lane computes whatever a branch or a loop has assumed.
"""

import operator
from collections.abc import Collection, Sequence

import numpy as np

from .algebra import COMPARISONS
from .graph import Loop, Sweep, sources
from .kinds import DTYPES, INDEX, extremes
from .node import Node, Region
from .printer import line

Range = tuple[int, int]  # the least and the greatest value

# These take their extremes at the corners, the last two if the second operand is one constant.
_MONOTONE = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "max": max, "min": min}
_BY_CONSTANT = {"shr": operator.rshift, "div": lambda a, b: a // b if a >= 0 else -(-a // b)}
_MIXED_KINDS = frozenset(("convert", "bitcast", "invoke", "returned"))


class InvalidGraph(Exception):
    """A fault of the compiler."""


def verify(live: Collection[Node], outputs: Sequence[Node]) -> None:
    ranges: dict[Node, Range] = {}
    unbound: dict[Node, frozenset[Node]] = {}  # the counters that a node depends on
    for node in sorted(live, key=operator.attrgetter("number")):
        if node.kind[0] in "iu" and not node.size:
            ranges[node] = _range(node, ranges)
        if node.op in ("carry", "result"):
            _check_control(node)
        elif node.op in ("load", "write"):
            _check_memory(node, ranges)
        elif node.operands:
            _check_plain(node)
        if node.free or type(node.detail) is Sweep:
            unbound[node] = _unbound(node, unbound)
    for each in outputs:
        _require(not each.free and not each.region.depth, each, "is returned from inside a loop")


def _require(holds: bool, node: Node, fault: str) -> None:
    if not holds:
        raise InvalidGraph(f"{line(node)} {fault}")


def _sees(region: Region | None, node: Node) -> bool:
    while region is not None and region is not node.region:
        region = region.parent
    return region is not None


def _check_plain(node: Node) -> None:
    operands, kind, region = node.operands, node.kind, node.region
    if node.op == "select":
        _require(operands[0].kind == "bool", node, "has no flag")
    if node.op in COMPARISONS:
        kind = operands[0].kind
    for place, each in enumerate(operands):
        if each.region is not region and not _sees(region, each):
            _require(False, node, "uses a value from a closed region")
        if each.kind != kind or each.size:
            is_flag = node.op == "select" and not place
            _require(is_flag or node.op in _MIXED_KINDS, node, "has an operand of another type")


def _check_control(node: Node) -> None:
    if node.op == "carry":
        loop, slot = node.detail
        _require(_sees(loop.region.parent, loop.starts[slot]), node, "starts from inside a loop")
        _require(_sees(loop.region, loop.nexts[slot]), node, "uses a value from a closed region")
        values = [loop.starts[slot], loop.nexts[slot]]
    elif type(control := node.operands[0].detail) is Loop:
        values = [control.carries[node.detail]]
    else:
        values = [results[node.detail] for results in control.results]
    _require(all((x.kind, x.size) == (node.kind, node.size) for x in values), node, "changes type")
    _require(not any(each.free for each in sources(node)), node, "depends on a sweep's counter")


def _check_memory(node: Node, ranges: dict[Node, Range]) -> None:
    if node.op == "load":
        values, addresses, last = node.operands[:1], node.operands[1:], node.operands[0].size - 1
    else:  # the address after the last one discards its value
        stores = node.operands[node.detail.based :]
        values, addresses, last = stores[1::2], stores[::2], node.size
    _require(all(_sees(node.region, x) for x in node.operands), node, "uses a closed region")
    _require(all(x.kind == node.kind for x in values), node, "has an operand of another type")
    for address in addresses:
        _require(address.kind == INDEX, node, "has an address of another type")
        low, high = ranges[address]
        if low < 0 or high > last:
            _require(False, node, f"may reach entries {low} to {high}, of 0 to {last}")


def _unbound(node: Node, unbound: dict[Node, frozenset[Node]]) -> frozenset[Node]:
    if node.op == "counter":
        return frozenset((node,))
    counters = frozenset().union(*(unbound[each] for each in node.operands if each.free))
    if type(node.detail) is Sweep:
        counters = counters.difference(node.detail.counters)
    # Two counters of one depth would add up to another bit.
    _require(sum(each.free for each in counters) == node.free, node, "mixes different sweeps")
    return counters


def _range(node: Node, ranges: dict[Node, Range]) -> Range:
    """Where arithmetic might wrap, it is that of the type."""
    if node.value is not None:
        return node.value, node.value
    whole, found = extremes(node.kind), _unwrapped_range(node, ranges)
    return found if found and whole[0] <= found[0] and found[1] <= whole[1] else whole


def _unwrapped_range(node: Node, ranges: dict[Node, Range]) -> Range | None:
    op, operands = node.op, node.operands
    if op == "counter":
        return 0, node.detail[1] - 1
    if op == "carry":
        return _induction_range(node)
    if op == "load" and operands[0].op == "table":
        values = np.frombuffer(operands[0].detail, DTYPES[node.kind])
        return int(values.min()), int(values.max())
    if op == "convert":
        return (0, 1) if operands[0].kind == "bool" else ranges.get(operands[0])
    if op == "select":
        ends = [*ranges[operands[1]], *ranges[operands[2]]]
    elif op in _MONOTONE or (op in _BY_CONSTANT and (operands[1].value or 0) > 0):
        function = _MONOTONE.get(op) or _BY_CONSTANT[op]
        ends = [function(a, b) for a in ranges[operands[0]] for b in ranges[operands[1]]]  # type: ignore[operator]
    elif op == "rem" and ranges[operands[0]][0] >= 0 and (operands[1].value or 0) > 0:
        ends = [0, operands[1].value - 1]
    else:
        return None
    return min(ends), max(ends)


def _induction_range(carry: Node) -> Range | None:
    """The range of a carry that counts from zero, and alone ends its loop, in all lanes at once."""
    loop, slot = carry.detail
    flag, after = loop.nexts[0], loop.nexts[slot]
    counts = after.op == "add" and after.operands[0] is carry and after.operands[1].value == 1
    ends = flag.op == "lt" and flag.operands[0] is after and flag.operands[1].value is not None
    if counts and ends and loop.starts[0].value is True and loop.starts[slot].value == 0:
        return 0, max(flag.operands[1].value - 1, 0)
    return None
