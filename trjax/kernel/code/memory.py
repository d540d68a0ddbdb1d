"""Buffers. One that differs by lane holds a whole vector for each entry."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ..kinds import bits_of
from .instructions import conversion, selection
from .text import Function, in_memory, literal, suffix, type_of

_LINE = 64  # bytes of a cache line
_LASTING = "%lasting"


class Storage(NamedTuple):
    pointer: str
    kind: str
    size: int
    lanes: int  # zero if all lanes share it
    spacing: int = 1  # of its entries, if those of other problems lie between them

    @property
    def entry(self) -> str:
        """A type as long as the way from one entry to the next."""
        type = type_of(in_memory(self.kind), self.lanes)
        return type if self.spacing == 1 else f"[{self.spacing} x {type}]"


class Address(NamedTuple):
    """A 32-bit value, if there is one, plus a constant."""

    value: str | None
    constant: int = 0
    lanes: int = 0
    type: str = "i32"
    run: int = 0  # it stands for so many successive entries, as a vector

    def lanes_in(self, storage: Storage) -> int:
        """Of the value that is there."""
        return storage.lanes or self.lanes or self.run


class Memory:
    """A function's accesses to buffers, and its share of the thread's scratch memory.

    One region of that holds what lasts through the function, and each other one is a stack.
    """

    spacing, granule = 1, _LINE

    def __init__(self, function: Function) -> None:
        self.function = function
        self.frames: dict[object, str] = {}  # the scratch memory of the routines that it calls
        self._tops: Counter[str] = Counter()  # by the pointer to each region
        self._peaks: Counter[str] = Counter()

    def allocate(self, kind: str, size: int, lanes: int, lasts: bool = False) -> Storage:
        """One more entry takes the writes that are to be dropped."""
        count = (size + 1) * max(lanes, 1) * bits_of(kind) // 8
        start = self.reserve(count, _LASTING if lasts else self._stack_for(kind))
        return Storage(self._own_part(start, kind), kind, size, lanes, self.spacing)

    def _stack_for(self, kind: str) -> str:
        return "%stack"

    def _own_part(self, start: str, kind: str) -> str:
        return start

    def reserve(self, count: int, region: str = _LASTING) -> str:
        """A pointer to so many bytes."""
        place = f"getelementptr i8, ptr {region}, i64 {self.spacing * self._tops[region]}"
        self._tops[region] += -(-count // self.granule) * self.granule
        self._peaks[region] = max(self._peaks[region], self._tops[region])
        return self.function.value(place, self.function.entry)

    @contextlib.contextmanager
    def frame(self) -> Iterator[None]:
        """What is put on a stack inside it is free after it."""
        before = self._tops.copy()
        yield
        before[_LASTING] = self._tops[_LASTING]
        self._tops = before

    def avoid_reuse(self) -> None:
        """For buffers that must survive when the code so far runs again."""
        self._tops = self._peaks.copy()

    def close(self) -> int:
        """The bytes for each thread, once the function is written."""
        total = 0
        for region, count in self._peaks.items():
            start = f"{region} = getelementptr i8, ptr %scratch, i64 {self.spacing * total}"
            self.function.entry.insert(0, start)
            total += count
        return total

    def splat(self, value: str, kind: str, lanes: int) -> str:
        type = type_of(kind, lanes)
        one = self.function.value(f"insertelement {type} poison, {type_of(kind)} {value}, i32 0")
        return self.function.value(
            f"shufflevector {type} {one}, {type} poison, <{lanes} x i32> zeroinitializer"
        )

    def _pointer(self, storage: Storage, address: Address) -> str:
        function, kind, pointer = self.function, in_memory(storage.kind), storage.pointer
        if address.value is not None and not address.lanes:
            pointer = function.offset(storage.entry, pointer, address.value, address.type)
        if address.constant:
            pointer = function.offset(storage.entry, pointer, address.constant)
        if not address.lanes:
            return pointer
        type, places = type_of("i32", address.lanes), address.value
        if storage.lanes:
            own = ", ".join(f"i32 {lane}" for lane in range(storage.lanes))
            scaled = f"mul {type} {places}, {literal(storage.lanes, 'i32', storage.lanes)}"
            places = function.value(f"add {type} {function.value(scaled)}, <{own}>")
        return function.offset(type_of(kind), pointer, places, type)

    def load(self, storage: Storage, address: Address) -> str:
        """A vector if either differs by lane."""
        kind, lanes = in_memory(storage.kind), address.lanes_in(storage)
        type, pointer = type_of(kind, lanes), self._pointer(storage, address)
        if address.lanes:
            name = f"llvm.masked.gather.{suffix(kind, lanes)}.v{lanes}p0"
            sources = _in_all_lanes(pointer, kind, lanes)
            value = self.function.value(f"call {type} @{name}({sources}, {type} zeroinitializer)")
        else:
            value = self.function.value(f"load {type}, ptr {pointer}, {_alignment(storage)}")
        if kind == storage.kind:
            return value
        return self.function.value(conversion(kind, "bool", lanes, value))

    def store(self, storage: Storage, address: Address, value: str) -> None:
        kind, lanes = in_memory(storage.kind), address.lanes_in(storage)
        if kind != storage.kind:
            value = self.function.value(conversion("bool", kind, lanes, value))
        type, pointer = type_of(kind, lanes), self._pointer(storage, address)
        if address.lanes:
            name = f"llvm.masked.scatter.{suffix(kind, lanes)}.v{lanes}p0"
            targets = _in_all_lanes(pointer, kind, lanes)
            self.function.do(f"call void @{name}({type} {value}, {targets})")
        else:
            self.function.do(f"store {type} {value}, ptr {pointer}, {_alignment(storage)}")

    def copy(self, target: Storage, source: Storage, mask: str | None = None) -> None:
        if target.pointer == source.pointer:
            return
        is_plain = mask is None and not target.lanes and target.spacing == source.spacing == 1
        done = self._copy_lines(target, source) if is_plain and self.spacing == 1 else 0
        if done == target.size:
            return
        with self.function.counting(target.size - done) as counter:
            address = Address(counter, done, type="i64")
            value = self.load(source, address)
            if target.lanes and not source.lanes:
                value = self.splat(value, source.kind, target.lanes)
            if mask is not None:
                old = self.load(target, address)
                value = self.function.value(selection(target.kind, target.lanes, mask, value, old))
            self.store(target, address, value)

    def _copy_lines(self, target: Storage, source: Storage) -> int:
        """As many entries as fill whole cache lines, and their count."""
        function, size = self.function, bits_of(target.kind) // 8
        lines, type = target.size * size // _LINE, f"<{_LINE} x i8>"
        if lines:
            with function.counting(lines) as counter:
                old, new = (function.offset(type, x.pointer, counter) for x in (source, target))
                line = function.value(f"load {type}, ptr {old}, align 1")
                function.do(f"store {type} {line}, ptr {new}, align 1")
        return lines * _LINE // size


def _alignment(storage: Storage) -> str:
    return f"align {min(max(storage.lanes, 1) * bits_of(storage.kind) // 8, _LINE)}"


def _in_all_lanes(pointers: str, kind: str, lanes: int) -> str:
    """The arguments of a gather or a scatter in all lanes, in the form that every LLVM reads."""
    mask = f"{type_of('bool', lanes)} {literal(True, 'bool', lanes)}"
    return f"<{lanes} x ptr> {pointers}, i32 {bits_of(kind) // 8}, {mask}"
