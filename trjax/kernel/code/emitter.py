"""Emitting nodes in an order that keeps few values alive, as vectors where they differ by lane.

Every node is pure, none traps and every address is in range, so an idle lane may compute too.
The mask only keeps it from prolonging a loop, or from asking for a branch.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..node import Node
from . import strips
from .analysis import Analysis, is_sweep
from .instructions import instruction, operation, safe_divisor
from .memory import Address, Memory, Storage
from .text import Function, literal, type_of

# Beyond this many accumulators, a sweep's registers would spill.
_MOST_ACCUMULATORS = 20
_CALL = 30  # instructions in an elementary function
_READS_MEMORY = ("add", "sub", "mul", "fma")


class Block:
    """The nodes that one stretch of straight-line code computes."""

    def __init__(self, emitter: "Emitter", roots: Sequence[Node], owned: Iterable[Node]) -> None:
        self.roots, self.nodes = set(roots), set(owned)
        self.readers: dict[Node, list[Node]] = defaultdict(list)  # of each buffer
        self.stores: dict[Node, list[tuple[Node, int]]] = defaultdict(list)  # of each value
        self.groups: dict[Node, list[Node]] = {}  # sweeps that are fused
        found, pending = [], list(roots)
        while pending:
            node = pending.pop()
            if node in self.nodes or emitter.has(node):
                continue
            self.nodes.add(node)
            found.append(node)
            for each in () if emitter.kept(node) else emitter.analysis.needs(node):
                pending.append(each)
                if each.size:
                    self.readers[each].append(node)
        latest: dict[Any, list[Node]] = {}
        for node in sorted((x for x in found if x.op in ("fold", "write")), key=lambda x: x.number):
            if node.detail.based or emitter.kept(node):
                continue
            if is_sweep(node):
                key = node.level, node.detail.counters
                if sum(each.op == "fold" for each in latest.get(key, ())) >= _MOST_ACCUMULATORS:
                    del latest[key]
                self.groups[node] = latest.setdefault(key, [])
                self.groups[node].append(node)
                continue
            addresses = [each.value for each in node.operands[::2]]
            if None not in addresses and len(set(addresses)) == len(addresses):
                for address, value in zip(addresses, node.operands[1::2], strict=True):
                    self.stores[value].append((node, address))


class Emitter:
    """`composite` emits the nodes that hold loops, by their op."""

    def __init__(
        self, module: Any, analysis: Analysis, composite: dict[str, Callable[..., None]]
    ) -> None:
        self.module, self.analysis, self.composite = module, analysis, composite
        self.width, self.function = module.width, Function()
        self.memory: Memory = module.memory(self.function)
        self.mask = literal(True, "bool", self.width)
        self.names: dict[Any, Any] = {}  # of what is known here; a buffer has a Storage
        self.nest: tuple[Node, ...] = ()  # the counters of the sweeps around this point
        self.repeats = 0  # how many counted loops are around it
        self.strip: strips.Strip | None = None  # of a sweep around this point

    def lanes(self, node: Node) -> int:
        if self.strip is not None:
            return self.strip.lanes * self.strip.varies(node)
        return self.width if node in self.analysis.varying else 0

    def has(self, node: Node) -> bool:
        return node.value is not None or node in self.names

    def kept(self, node: Node) -> Any:
        """How to read a costly node that an earlier sweep over the same range has computed."""
        is_in_order = self.strip is None or self.strip.counter is self.nest[-1]
        return self.names.get((node, self.nest)) if node.free and is_in_order else None

    def value(self, node: Node, lanes: int) -> str:
        if node.value is not None:
            return literal(node.value, node.kind, lanes)
        if not lanes or self.lanes(node):
            return self.names[node]
        if (node, "splat") not in self.names:
            self.names[node, "splat"] = self.memory.splat(self.names[node], node.kind, lanes)
        return self.names[node, "splat"]

    def address(self, node: Node) -> Address:
        if node.value is not None:
            return Address(None, node.value)
        is_offset = node.op == "add" and node.operands[1].value is not None
        if is_offset and node.operands[0] in self.names:
            return self.address(node.operands[0])._replace(constant=node.operands[1].value)
        if (node, "wide") in self.names:
            return Address(self.names[node, "wide"], type="i64")
        return Address(self.names[node], 0, self.lanes(node))

    def bits(self, mask: str) -> str:
        return self.function.value(f"bitcast <{self.width} x i1> {mask} to i{self.width}")

    def as_mask(self, bits: str) -> str:
        return self.function.value(f"bitcast i{self.width} {bits} to <{self.width} x i1>")

    def any(self, mask: str) -> str:
        return self.function.value(f"icmp ne i{self.width} {self.bits(mask)}, 0")

    def both(self, mask: str, other: str) -> str:
        return self.function.value(f"and <{self.width} x i1> {mask}, {other}")

    def storage_for(self, node: Node) -> Storage:
        if (node, "storage") not in self.names:
            storage = self.memory.allocate(node.kind, node.size, self.lanes(node))
            self.names[node, "storage"] = storage
        return self.names[node, "storage"]

    @contextlib.contextmanager
    def scope(self, mask: str | None = None) -> Iterator[None]:
        """Code whose values are unknown after it."""
        count, outer = len(self.names), self.mask
        self.mask = mask or outer
        with self.memory.frame():
            yield
        self.mask = outer
        while len(self.names) > count:
            self.names.popitem()

    def compute(self, roots: Sequence[Node], owned: Iterable[Node] = ()) -> None:
        """Depth first. The `owned` buffers may be overwritten, like those that it makes itself."""
        block = Block(self, roots, owned)
        pending = [(node, False) for node in sorted(roots, key=lambda x: -x.number)]
        while pending:
            node, ready = pending.pop()
            if self.has(node):
                continue
            if ready:
                self._emit(node, block)
                continue
            pending.append((node, True))
            pending += [(each, False) for each in self._before(node, block) if not self.has(each)]

    def _before(self, node: Node, block: Block) -> list[Node]:
        """What must be emitted before it, newest first."""
        if self.kept(node):
            return []
        needs = [each for x in block.groups.get(node, [node]) for each in self.analysis.needs(x)]
        if node.op == "write" and node.detail.based:  # so that it can overwrite its base
            # A sweep of a later level may run together with one that needs this write.
            older = lambda each: each.number < node.number and each.level <= node.level
            needs += filter(older, block.readers[node.operands[0]])
        return sorted(needs, key=lambda each: -each.number) if len(needs) > 1 else needs

    def _emit(self, node: Node, block: Block) -> None:
        if read := self.kept(node):
            self.names[node] = read()
        elif node.op in self.composite:
            self.composite[node.op](self, node, block)
        else:
            self.names[node] = self._plain(node)
        # Stored at once, a value need not wait in a register for the rest of its array.
        for write, address in block.stores.get(node, ()):
            storage = self.storage_for(write)
            self.memory.store(storage, Address(None, address), self.value(node, storage.lanes))
            self.names[write, address] = True

    def _plain(self, node: Node) -> Any:
        op, lanes = node.op, self.lanes(node)
        if op == "load" and self.strip is not None and lanes:
            return strips.load(self, self.names[node.operands[0]], node.operands[1])
        if op == "load":
            return self.memory.load(self.names[node.operands[0]], self.address(node.operands[1]))
        if op == "table":
            return Storage(self.module.table(node), node.kind, node.size, 0)
        if op == "empty":
            return Storage("%scratch", node.kind, 0, 0)
        if op in ("carry", "result"):
            place = self.names[node, "place"]
            return place if node.size else self.function.load(type_of(node.kind, lanes), place)
        if op == "select" and node.operands[0].free and not self.lanes(node.operands[0]):
            # A test of a sweep's counter makes a jump that is cheaper than a mask.
            flag, (yes, no) = self.value(node.operands[0], 0), node.operands[1:]
            choices = (f"{type_of(node.kind, lanes)} {self.value(x, lanes)}" for x in (yes, no))
            return self.function.value(f"select i1 {flag}, {', '.join(choices)}")
        if node in self.analysis.fusions:
            return self.fused(node, lanes)
        operands = [self.value(each, lanes) for each in node.operands]
        if op in _READS_MEMORY:
            operands[-1] = self._from_memory(node.operands[-1], lanes)
        if op in ("div", "rem") and node.kind[0] != "f" and node.operands[1].value in (None, 0, -1):
            operands[1] = safe_divisor(self.function, node.kind, lanes, *operands)
        if op == "call":
            self.function.repeated += _CALL
            inline = bool(self.repeats or self.nest)
            return self.function.value(self.module.call(node, lanes, operands, inline))
        return self.function.value(instruction(node, lanes, operands))

    def fused(self, node: Node, lanes: int, total: str | None = None) -> str:
        """A sum with its product. That of a fold adds to `total`."""
        fusion = self.analysis.fusions[node]
        apply = lambda op, *values: self.function.value(operation(op, node.kind, lanes, values))
        first, second = self.value(fusion.factors[0], lanes), fusion.factors[1]
        addend = total or self._from_memory(fusion.addend[0], lanes)
        first = apply("neg", first) if fusion.negates_product else first
        addend = apply("neg", addend) if fusion.negates_addend else addend
        return apply("fma", first, self._from_memory(second, lanes), addend)

    def _from_memory(self, node: Node, lanes: int) -> str:
        if lanes and node.kind[0] == "f" and node.value:
            return self.module.vector(self.function, node, lanes)
        return self.value(node, lanes)
