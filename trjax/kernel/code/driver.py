"""What the entry points of all targets share: finding a problem's rows, and moving them."""

import abc

from ..node import Node
from .analysis import Analysis
from .emitter import Block, Emitter
from .memory import Storage
from .module import COMPOSITE, SETTINGS, Module, Translation
from .text import in_memory, type_of

_LONGEST_UNROLLED = 4
_MOST_PATIENCE = 2**20


class Driver(abc.ABC):
    """The main loop stops when problems are finished. What follows it is then computed for those,
    and the program starts again with new ones in their places, while the others keep their
    carries. The code before the loop is pure, so for them it gives what it gave before."""

    def __init__(self, module: Module, translation: Translation, varying: list[Node]) -> None:
        self.inputs, self.outputs, self.main = translation[:3]
        analysis = Analysis(self.outputs, varying, True)
        self.emitter = Emitter(module, analysis, COMPOSITE | {"loop": self._loop})
        self.function = self.emitter.function
        self.step_work = 0.0  # a guess at the instructions in a pass through the main loop

    def _loop(self, emitter: Emitter, node: Node, block: Block) -> None:
        if node is not self.main:
            return COMPOSITE["loop"](emitter, node, block)
        emitter.memory.avoid_reuse()
        self.main_loop(emitter, node, block)

    @abc.abstractmethod
    def main_loop(self, emitter: Emitter, node: Node, block: Block) -> None:
        """The code that is emitted after it runs for the finished problems."""

    def define_patience(self, lanes: int, cost: float) -> None:
        """Free lanes wait for others, until their idle steps have cost as much as a refill."""
        steps = min(int(lanes * cost / self.step_work), _MOST_PATIENCE)
        self.function.entry.append(f"%patience = add i32 0, {steps}")

    def row(self, settings: str, problem: str, owned: tuple[bool, ...]) -> str:
        """Where a problem lies in an input that has only some of the batch's axes."""
        if all(owned):
            return problem
        function, row, stride = self.function, "0", "1"
        for axis in reversed(range(len(owned))):
            size = function.load("i64", function.offset("i64", settings, SETTINGS + axis))
            if owned[axis]:
                index = function.value(f"urem i64 {problem}, {size}")
                step = function.value(f"mul i64 {index}, {stride}")
                row = function.value(f"add i64 {row}, {step}")
                stride = function.value(f"mul i64 {stride}, {size}")
            problem = function.value(f"udiv i64 {problem}, {size}")
        return row

    def row_in(self, array: str, row: str, buffer: Node) -> Storage:
        """One row of a caller's array."""
        type = f"[{buffer.size} x {type_of(in_memory(buffer.kind))}]"
        return Storage(self.function.offset(type, array, row), buffer.kind, buffer.size, 0)

    def move(self, target: Storage, source: Storage) -> None:
        """Copy one problem's entries."""
        function, number = self.function, type_of(in_memory(source.kind))

        def move(place: int | str) -> None:
            start, end = (function.offset(x.entry, x.pointer, place) for x in (source, target))
            function.store(number, function.load(number, start), end)

        if target.size <= _LONGEST_UNROLLED:
            for place in range(target.size):
                move(place)
        else:
            with function.counting(target.size) as counter:
                move(counter)
