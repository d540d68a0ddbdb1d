"""Strip-mining: with no batch to fill a vector, a sweep puts successive iterations in its lanes.

The last strip slides back to fit, and so repeats some iterations.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..graph import WEIGHTS
from ..kinds import INDEX
from ..node import Node
from .instructions import operation
from .memory import Address, Storage
from .text import type_of

_SCATTERED = 4  # scalar instructions that cost as much as an entry of a gather or a scatter
_MONOTONE = ("add", "min", "max")


class Strip(NamedTuple):
    counter: Node
    lanes: int
    first: str  # the counter's value in the first lane
    is_new: str | None  # the lanes that no earlier strip has had, unless those are all

    def varies(self, node: Node) -> bool:
        return bool(node.free & self.counter.free)


def pays(emitter: Any, group: Sequence[Node], roots: Sequence[Node]) -> bool:
    """Whether these sweeps can run in strips along their last counter, and are then faster."""
    counters, lanes = group[0].detail.counters, emitter.module.strip
    if not lanes or emitter.strip is not None or not counters or counters[-1].detail[1] < lanes:
        return False
    counter, writes = counters[-1], [each for each in group if each.op == "write"]
    inner = list(_inner_nodes(emitter, roots, counter))
    if any(each.detail.combine for each in writes) or any(each.size for each in inner):
        return False
    stored = [x for each in writes for x in each.operands[each.detail.based :: 2]]
    loaded = [x.operands[1] for x in inner if x.op == "load" and not emitter.kept(x)]
    scattered = [each for each in stored if _path(each, counter, ("add",)) is None]
    scattered += [each for each in loaded if _path(each, counter, _MONOTONE) is None]
    # A sum inside it that would gather all its terms does better in strips of its own.
    is_gathered = any(each.free >= 2 * counter.free for each in scattered)
    if is_gathered and sum(each.op == "fold" for each in inner) == 1:
        return False
    work = sum(WEIGHTS.get(each.op, 1) for each in inner if each.op != "fold")
    return _SCATTERED * len(scattered) <= work + len(stored)


def _inner_nodes(emitter: Any, roots: Sequence[Node], counter: Node) -> Iterator[Node]:
    pending, seen = list(roots), set()
    while pending:
        if (node := pending.pop()) not in seen and node.free & counter.free:
            seen.add(node)
            yield node
            pending += () if emitter.kept(node) else emitter.analysis.operands(node)


def _path(node: Node, counter: Node, ops: Sequence[str]) -> list[tuple[str, Node]] | None:
    """The `ops`, each with an operand that does not vary, that lead from the counter to it."""
    steps: list[tuple[str, Node]] = []
    while node is not counter:
        fixed = [each for each in node.operands if not each.free & counter.free]
        is_shift = node.op == "sub" and fixed == [node.operands[1]]
        if len(fixed) != 1 or node.kind != INDEX or not (node.op in ops or is_shift):
            return None
        steps.append((node.op, fixed[0]))
        node = node.operands[node.operands[0] is fixed[0]]
    return steps[::-1]


def begin(emitter: Any, counter: Node, number: str) -> Strip:
    """The strip of this `number`, whose counter it names."""
    function, lanes, extent = emitter.function, emitter.module.strip, counter.detail[1]
    start = first = function.value(f"mul nuw nsw i64 {number}, {lanes}")
    if extent % lanes:
        first = function.value(operation("min", "i64", 0, (start, str(extent - lanes))))
    narrow = lambda value: function.value(f"trunc nuw nsw i64 {value} to i32")
    spread = lambda value: emitter.memory.splat(narrow(value), INDEX, lanes)
    offsets = "<" + ", ".join(f"i32 {lane}" for lane in range(lanes)) + ">"
    values = function.value(operation("add", INDEX, lanes, (spread(first), offsets)))
    emitter.names[counter], emitter.names[counter, "wide"] = values, first
    is_new = extent % lanes and function.value(
        operation("le", INDEX, lanes, (spread(start), values))
    )
    return Strip(counter, lanes, narrow(first), is_new or None)


def address(emitter: Any, node: Node) -> Address:
    strip = emitter.strip
    if (path := _path(node, strip.counter, ("add",))) is None:
        return Address(emitter.value(node, strip.lanes), 0, strip.lanes)
    return Address(_follow(emitter, path, strip.first), run=strip.lanes)


def load(emitter: Any, storage: Storage, node: Node) -> str:
    """A clamped address, as of a padded array, is a run of entries in all but a few strips."""
    strip, function, memory = emitter.strip, emitter.function, emitter.memory
    path, lanes = _path(node, strip.counter, _MONOTONE), strip.lanes
    if path is None or _path(node, strip.counter, ("add",)) is not None:
        return memory.load(storage, address(emitter, node))
    last = function.value(f"add i32 {strip.first}, {lanes - 1}")
    first, last = (_follow(emitter, path, each) for each in (strip.first, last))
    span, type = function.value(f"sub i32 {last}, {first}"), type_of(storage.kind, lanes)
    found = function.variable(type)
    with function.cases(span) as case:
        with case(lanes - 1):
            function.store(type, memory.load(storage, Address(first, run=lanes)), found)
        with case(0):
            one = memory.load(storage, Address(first))
            function.store(type, memory.splat(one, storage.kind, lanes), found)
        with case(None):
            places = Address(emitter.value(node, lanes), 0, lanes)
            function.store(type, memory.load(storage, places), found)
    return function.load(type, found)


def _follow(emitter: Any, path: list[tuple[str, Node]], value: str) -> str:
    for op, fixed in path:
        value = emitter.function.value(operation(op, INDEX, 0, (value, emitter.value(fixed, 0))))
    return value


def joined(emitter: Any, fold: Node, partial: str, lanes: int) -> str:
    """The fold's value, from a vector of partial ones. The vector halves at each stage: LLVM can
    miscompile a sum of rotations of which only one lane is read."""
    function, type = emitter.function, type_of(fold.kind, lanes)
    if lanes == 2:
        pair = [function.value(f"extractelement {type} {partial}, i32 {k}") for k in (0, 1)]
        return function.value(operation(fold.detail.combine, fold.kind, 0, pair))
    half = lanes // 2
    orders = (", ".join(f"i32 {first + k}" for k in range(half)) for first in (0, half))
    shuffle = f"shufflevector {type} {partial}, {type} poison, <{half} x i32>"
    pair = [function.value(f"{shuffle} <{order}>") for order in orders]
    halved = function.value(operation(fold.detail.combine, fold.kind, half, pair))
    return joined(emitter, fold, halved, half)
