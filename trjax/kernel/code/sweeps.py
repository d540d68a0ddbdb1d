"""Folds and writes. Those over one range that do not depend on each other are fused."""

import contextlib
import functools
import math
from collections.abc import Sequence

from ..graph import LONGEST_SUM
from ..kinds import neutral
from ..node import Node
from . import strips
from .emitter import Block, Emitter
from .instructions import operation, selection
from .memory import Address, Storage
from .text import literal, type_of

_BLOCK = 32  # terms of a long sum between two compensations


class _Accumulator:
    """A fold's running value. A long sum is compensated after each block of terms."""

    def __init__(self, emitter: Emitter, node: Node, trips: int, strip: int) -> None:
        self.emitter, self.node, self.lanes = emitter, node, strip or emitter.lanes(node)
        self.type, function = type_of(node.kind, self.lanes), emitter.function
        self.identity = literal(neutral(node.detail.combine, node.kind), node.kind, self.lanes)
        self.recent = function.variable(self.type, self.identity)
        blocked = node.detail.combine == "add" and node.kind[0] == "f" and trips > LONGEST_SUM
        self.earlier = function.variable(self.type, self.identity) if blocked else None

    def _apply(self, op: str, *operands: str) -> str:
        return self.emitter.function.value(operation(op, self.node.kind, self.lanes, operands))

    def _load(self, variable: str) -> str:
        return self.emitter.function.load(self.type, variable)

    def add(self, is_new: str | None) -> None:
        emitter, node, before = self.emitter, self.node, self._load(self.recent)
        if node in emitter.analysis.fusions:
            total = emitter.fused(node, self.lanes, before)
        else:
            term = emitter.value(node.operands[0], self.lanes)
            total = self._apply(node.detail.combine, before, term)
        if is_new is not None:
            total = emitter.function.value(selection(node.kind, self.lanes, is_new, total, before))
        emitter.function.store(self.type, total, self.recent)

    def read(self) -> str:
        total = self._load(self.recent)
        return self._apply("add", self._load(self.earlier), total) if self.earlier else total

    def close_block(self) -> None:
        """What rounding leaves out of the total begins the next block (Kahan 1965)."""
        if self.earlier is None:
            return
        function, kind, total = self.emitter.function, self.node.kind, self.read()
        added = self._apply("sub", total, self._load(self.earlier))
        error = self._apply("sub", self._load(self.recent), added)
        infinity = literal(math.inf, kind, self.lanes)
        is_finite = self._apply("lt", self._apply("abs", error), infinity)
        error = function.value(selection(kind, self.lanes, is_finite, error, self.identity))
        function.store(self.type, total, self.earlier)
        function.store(self.type, error, self.recent)


def sweep(emitter: Emitter, node: Node, block: Block) -> None:
    group, counters = block.groups.get(node, [node]), node.detail.counters
    trips = math.prod(each.detail[1] for each in counters)
    roots = [operand for each in group for operand in emitter.analysis.operands(each)]
    nest, outer, emitter.nest = emitter.nest, emitter.strip, emitter.nest + counters
    strip = emitter.module.strip * strips.pays(emitter, group, roots)
    emitter.nest, trips = nest, trips // (strip or 1)
    totals = {x: _Accumulator(emitter, x, trips, strip) for x in group if x.op == "fold"}
    targets = {each: _target(emitter, each, block) for each in group if each.op == "write"}
    done, kept = emitter.function.variable("i64", "0") if trips > LONGEST_SUM else None, {}
    with contextlib.ExitStack() as loops:
        for counter in counters:
            emitter.compute(emitter.analysis.before_sweep(roots, counter))
            _open(emitter, counter, loops, strip * (counter is counters[-1]))
        before = len(emitter.names)
        emitter.compute(roots if counters else [])
        for total in totals.values():
            total.add(emitter.strip.is_new if strip and emitter.strip else None)
        for write, storage in targets.items():
            _store(emitter, write, storage)
        if counters and len(counters) == len(emitter.nest):
            computed = [key for key in list(emitter.names)[before:] if type(key) is Node]
            kept = _reloads(emitter, computed)
        if done is not None and any(total.earlier for total in totals.values()):
            _close_blocks(emitter, list(totals.values()), done)
    emitter.nest, emitter.strip = nest, outer
    for key, read in kept.items():
        emitter.names.setdefault(key, read)
    emitter.names.update(targets)
    for fold, total in totals.items():
        value = total.read()
        emitter.names[fold] = strips.joined(emitter, fold, value, strip) if strip else value


def _open(emitter: Emitter, counter: Node, loops: contextlib.ExitStack, strip: int) -> None:
    wide = loops.enter_context(emitter.function.counting(-(-counter.detail[1] // (strip or 1))))
    loops.enter_context(emitter.scope())
    if strip:
        emitter.strip = strips.begin(emitter, counter, wide)
    else:
        emitter.names[counter] = emitter.function.value(f"trunc nuw nsw i64 {wide} to i32")
        emitter.names[counter, "wide"] = wide
    emitter.nest += (counter,)


def _target(emitter: Emitter, write: Node, block: Block) -> Storage:
    """The base's own storage if nothing will read the base again, and else a copy."""
    if not write.detail.based:
        return emitter.storage_for(write)
    base, *stores = write.operands
    counters, source = write.detail.counters, emitter.names[base]
    reads_base = bool(counters) and base in emitter.analysis.before_sweep(stores, counters[0])
    is_read_later = any(each is not write and not emitter.has(each) for each in block.readers[base])
    is_own = base in block.nodes and base not in block.roots
    is_own &= base.op in ("write", "result", "carry")
    if is_own and not (reads_base or is_read_later) and source.lanes == emitter.lanes(write):
        return source
    emitter.memory.copy(emitter.storage_for(write), source)
    return emitter.storage_for(write)


def _store(emitter: Emitter, write: Node, storage: Storage) -> None:
    stores, combine = write.operands[write.detail.based :], write.detail.combine
    for place, node in zip(stores[::2], stores[1::2], strict=True):
        if (write, place.value) in emitter.names:
            continue
        address = (
            emitter.address(place) if emitter.strip is None else strips.address(emitter, place)
        )
        value = emitter.value(node, address.lanes_in(storage))
        if combine is not None:
            operands = [emitter.memory.load(storage, address), value]
            value = emitter.function.value(operation(combine, write.kind, storage.lanes, operands))
        emitter.memory.store(storage, address, value)


def _close_blocks(emitter: Emitter, totals: Sequence[_Accumulator], done: str) -> None:
    function = emitter.function
    count = function.value(f"add i64 {function.load('i64', done)}, 1")
    function.store("i64", count, done)
    remainder = function.value(f"and i64 {count}, {_BLOCK - 1}")
    with function.when(function.value(f"icmp eq i64 {remainder}, 0")):
        for total in totals:
            total.close_block()


def _iteration(emitter: Emitter) -> Address:
    """The number of this iteration of the whole nest."""
    function, place = emitter.function, emitter.names[emitter.nest[0], "wide"]
    for counter in emitter.nest[1:]:
        scaled = function.value(f"mul i64 {place}, {counter.detail[1]}")
        place = function.value(f"add i64 {scaled}, {emitter.names[counter, 'wide']}")
    return Address(place, type="i64", run=0 if emitter.strip is None else emitter.strip.lanes)


def _reloads(emitter: Emitter, computed: list[Node]) -> dict:
    """For each costly value, a way to read it later. It is stored only if that is used."""
    function, here = emitter.function, _iteration(emitter)
    size, deferred = math.prod(each.detail[1] for each in emitter.nest), []  # type: ignore[var-annotated]
    function.lines.append(deferred)

    @functools.cache
    def keep(node: Node, name: str) -> Storage:
        lanes = emitter.width * (node in emitter.analysis.varying)
        storage = emitter.memory.allocate(node.kind, size, lanes, lasts=True)
        lines, function.lines = function.lines, deferred
        emitter.memory.store(storage, here, name)
        function.lines = lines
        return storage

    read = lambda node, name: emitter.memory.load(keep(node, name), _iteration(emitter))
    return {
        (node, emitter.nest): functools.partial(read, node, emitter.names[node])
        for node in computed
        if node.weight >= emitter.module.worth_keeping and not node.size
    }
