"""Writing one LLVM function: its types, blocks, loops and variables."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any

from ..kinds import bits_of


@functools.cache
def type_of(kind: str, lanes: int = 0) -> str:
    """That of a vector, or with no lanes of a scalar."""
    scalar = {"bool": "i1", "f32": "float", "f64": "double"}.get(kind) or "i" + kind[1:]
    return f"<{lanes} x {scalar}>" if lanes else scalar


def in_memory(kind: str) -> str:
    return "u8" if kind == "bool" else kind


def suffix(kind: str, lanes: int) -> str:
    """How the name of an intrinsic spells a type."""
    scalar = kind if kind[0] == "f" else type_of(kind)
    return f"v{lanes}{scalar}" if lanes else scalar


def literal(value: Any, kind: str, lanes: int = 0) -> str:
    if kind[0] == "f":
        text = "0x" + struct.pack(">d", value).hex().upper()
    elif kind == "bool":
        text = "true" if value else "false"
    else:
        half = 1 << (bits_of(kind) - 1)
        text = str((value + half) % (2 * half) - half)
    return f"splat ({type_of(kind)} {text})" if lanes else text


class Function:
    """Variables are stack slots, which LLVM turns into registers."""

    def __init__(self, prefix: str = "%v") -> None:
        self._numbers, self._prefix = itertools.count(), prefix
        self.entry: list[str] = []
        self.lines: list[Any] = []  # a line, or a list of lines that may still grow
        self.loops = 0  # so far, with those that it calls
        self.repeated = 0.0  # instructions that run beyond one for each line

    @property
    def work(self) -> float:
        """A guess at the instructions that the code so far runs."""
        return len(self.lines) + self.repeated

    @contextlib.contextmanager
    def running(self, times: float) -> Iterator[None]:
        """For code that runs about so many times."""
        before = self.work
        yield
        self.repeated += (times - 1) * (self.work - before)

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str, lines: list[str] | None = None) -> str:
        name = f"{self._prefix}{next(self._numbers)}"
        (self.lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def variable(self, type: str, first: str | None = None) -> str:
        """It holds zero at the function's entry, and `first` from here on."""
        name = self.value(f"alloca {type}", self.entry)
        self.entry.append(f"store {type} zeroinitializer, ptr {name}")
        if first is not None:
            self.store(type, first, name)
        return name

    def load(self, type: str, pointer: str) -> str:
        return self.value(f"load {type}, ptr {pointer}")

    def store(self, type: str, value: str, pointer: str) -> None:
        self.do(f"store {type} {value}, ptr {pointer}")

    def offset(self, type: str, pointer: str, count: Any, index: str = "i64") -> str:
        return self.value(f"getelementptr {type}, ptr {pointer}, {index} {count}")

    def jump_unless(self, flag: str, label: str) -> None:
        """Go on if `flag` holds, and else jump to `label`."""
        following = self.name("b")
        self.do(f"br i1 {flag}, label %{following}, label %{label}\n{following}:")

    def begin(self, label: str) -> None:
        self.do(f"br label %{label}\n{label}:")

    @contextlib.contextmanager
    def when(self, flag: str) -> Iterator[None]:
        end = self.name("b")
        self.jump_unless(flag, end)
        yield
        self.begin(end)

    @contextlib.contextmanager
    def cases(self, number: str) -> Iterator[Callable[[int | None], Any]]:
        """It gives a context for each value of the 32-bit `number`, and last for any other."""
        end = self.name("b")

        @contextlib.contextmanager
        def case(value: int | None) -> Iterator[None]:
            flag = "true" if value is None else self.value(f"icmp eq i32 {number}, {value}")
            self.jump_unless(flag, following := self.name("b"))
            yield
            self.do(f"br label %{end}\n{following}:")

        yield case
        self.do(f"unreachable\n{end}:")

    @contextlib.contextmanager
    def forever(self) -> Iterator[str]:
        """A loop, with the label by which it is left."""
        top, end = self.name("b"), self.name("b")
        self.loops += 1
        self.begin(top)
        yield end
        self.do(f"br label %{top}\n{end}:")

    @contextlib.contextmanager
    def counting(self, extent: int) -> Iterator[str]:
        """A loop of at least one iteration, with its 64-bit counter."""
        variable, top = self.variable("i64", "0"), self.name("b")
        self.loops += 1
        self.begin(top)
        counter = self.load("i64", variable)
        with self.running(extent):
            yield counter
        following = self.value(f"add nuw nsw i64 {counter}, 1")
        self.store("i64", following, variable)
        self.jump_unless(self.value(f"icmp eq i64 {following}, {extent}"), top)

    def text(self, header: str) -> str:
        flat = (each if isinstance(each, str) else "\n".join(each) for each in self.lines)
        return "\n".join([f"define {header} {{", *self.entry, *flat, "}\n"])
