"""The function that a thread runs: it fills its lanes from the queue, and writes their answers.

The program's main loop stops as soon as any lane is finished. What follows it is then computed
for that lane, and the program starts again with a new problem there, while the other lanes keep
their carries. The code before the loop is pure, so for them it gives what it gave before. If that
code is costly, free lanes wait for others, until their idle steps have cost as much.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..node import Node
from . import control
from .analysis import Analysis
from .emitter import Block, Emitter
from .memory import Storage
from .module import COMPOSITE, Module
from .text import in_memory, type_of

_LONGEST_UNROLLED = 4

# The runtime calls this, with the buffers of the call. The first input holds the batch's shape.
_HEADER = (
    "internal void @work(ptr %worker, ptr noalias %scratch, ptr %inputs, ptr %outputs, "
    "ptr %claim, ptr %presses, i32 %presses_before, ptr %may_go_on)"
)
_HANDLER = """
declare ptr @trjax_handle(ptr, ptr, i64, i64)
define ptr @handler(ptr %frame) {{
  %error = call ptr @trjax_handle(ptr %frame, ptr @work, i64 {bytes}, i64 {width})
  ret ptr %error
}}
define internal i64 @only_problem(ptr %next) {{
  %problem = load i64, ptr %next
  store i64 -1, ptr %next
  ret i64 %problem
}}
define void @alone(ptr %scratch, ptr %inputs, ptr %outputs) {{
  %next = alloca i64
  %presses = alloca i32
  store i64 0, ptr %next
  store i32 0, ptr %presses
  call void @work(ptr %next, ptr %scratch, ptr %inputs, ptr %outputs, ptr @only_problem,
    ptr %presses, i32 0, ptr null)
  ret void
}}"""
SETTINGS = 2  # the numbers before the sizes of the batch's axes: problems, and threads


class Input(NamedTuple):
    buffer: Node
    owned: tuple[bool, ...]  # which of the batch's axes it has


class Source(NamedTuple):
    text: str
    scratch: int  # bytes for each thread


def source(
    inputs: Sequence[Input], outputs: Sequence[Node], main: Node | None, width: int, attributes: str
) -> Source:
    """`outputs` are buffers, and `main` is the loop whose lanes are refilled."""
    module = Module(width, attributes)
    analysis = Analysis(outputs, [each.buffer for each in inputs if any(each.owned)], True)
    driver = _Driver(module, analysis, main)
    driver.run(inputs, outputs)
    text = driver.function.text(f"{_HEADER} {attributes}")
    scratch = driver.emitter.memory.bytes
    handler = _HANDLER.format(bytes=scratch, width=width)
    return Source("\n".join([*module.parts, text, handler]), scratch)


class _Driver:
    def __init__(self, module: Module, analysis: Analysis, main: Node | None) -> None:
        self.emitter = Emitter(module, analysis, COMPOSITE | {"loop": self._loop})
        self.function, self.main, self.width = self.emitter.function, main, module.width
        self.flags, self.bits = type_of("bool", self.width), f"i{self.width}"

    def run(self, inputs: Sequence[Input], outputs: Sequence[Node]) -> None:
        emitter, function, bits = self.emitter, self.function, self.bits
        self.sizes = function.load("ptr", "%inputs")
        copied = []
        for number, (buffer, owned) in enumerate(inputs, 1):
            if buffer in emitter.analysis.live:
                pointer = function.load("ptr", function.offset("ptr", "%inputs", number))
                emitter.names[buffer] = Storage(pointer, buffer.kind, buffer.size, 0)
                if any(owned):
                    emitter.names[buffer] = emitter.storage_for(buffer)
                    copied.append((emitter.names[buffer], pointer, owned))
        problems = emitter.memory.allocate("i64", self.width, 0).pointer
        occupied = self.occupied = function.variable(bits)
        with function.forever() as end:
            old = function.load(bits, occupied)
            with self._each_lane(function.value(f"xor {bits} {old}, -1")) as (lane, bit):
                problem = function.value("call i64 %claim(ptr %worker)")
                with function.when(function.value(f"icmp sge i64 {problem}, 0")):
                    function.store("i64", problem, function.offset("i64", problems, lane))
                    joined = function.value(f"or {bits} {function.load(bits, occupied)}, {bit}")
                    function.store(bits, joined, occupied)
                    rows = {x: self._row(problem, x) for x in dict.fromkeys(x[2] for x in copied)}
                    for storage, pointer, owned in copied:
                        self._move(storage, lane, pointer, rows[owned], inward=True)
            now = function.load(bits, occupied)
            function.jump_unless(function.value(f"icmp ne {bits} {now}, 0"), end)
            emitter.module.poll(function)
            emitter.mask = emitter.as_mask(now)
            self.new = emitter.as_mask(function.value(f"xor {bits} {now}, {old}"))
            self.filled, self.work_before = now, function.work
            with contextlib.ExitStack() as self.until_refill:
                emitter.compute(outputs)
                self._deliver(outputs, problems)
        function.begin("leave")
        function.do("ret void")

    def _deliver(self, outputs: Sequence[Node], problems: str) -> None:
        """Write the answers of the lanes in the mask, and free those."""
        emitter, function, bits = self.emitter, self.function, self.bits
        finished = emitter.bits(emitter.mask)
        with self._each_lane(finished) as (lane, _):
            problem = function.load("i64", function.offset("i64", problems, lane))
            for number, buffer in enumerate(outputs):
                pointer = function.load("ptr", function.offset("ptr", "%outputs", number))
                self._move(emitter.names[buffer], lane, pointer, problem, inward=False)
        left = function.value(f"xor {bits} {function.load(bits, self.occupied)}, {finished}")
        function.store(bits, left, self.occupied)

    def _loop(self, emitter: Emitter, node: Node, block: Block) -> None:
        if node is not self.main or not emitter.lanes(node.detail.carries[0]):
            return control.loop(emitter, node, block)
        function, carries = self.function, control.carries_of(emitter, node)
        control.assign(emitter, carries, node.detail.starts, self.new)
        starting, work = function.work - self.work_before, function.work
        idle, patience = function.variable("i32", "0"), function.name()
        refill = self.until_refill.enter_context(function.forever())
        busy = function.load(self.bits, self.occupied)
        emitter.mask = emitter.as_mask(busy)
        function.jump_unless(emitter.any(emitter.mask), refill)
        free = function.value(f"xor {self.bits} {busy}, {self.filled}")
        free = function.value(f"zext {self.bits} {free} to i32")
        free = function.value(f"call i32 @llvm.ctpop.i32(i32 {free})")
        with function.forever() as end:
            going = function.load(self.flags, emitter.names[carries[0], "place"])
            stopped = function.value(f"xor {self.flags} {going}, splat (i1 true)")
            finished = emitter.both(stopped, emitter.mask)
            function.jump_unless(function.value(f"xor i1 {emitter.any(finished)}, true"), end)
            waited = function.value(f"add i32 {function.load('i32', idle)}, {free}")
            function.store("i32", waited, idle)
            function.jump_unless(function.value(f"icmp ule i32 {waited}, {patience}"), refill)
            control.iterate(emitter, node.detail, carries, None)
        steps = min(int(self.width * starting / (function.work - work)), 2**20)
        function.entry.append(f"{patience} = add i32 0, {steps}")
        emitter.mask = finished
        # Other lanes still need the results, and all that the loop reads.
        block.nodes.difference_update(emitter.analysis.results[node], emitter.names)

    @contextlib.contextmanager
    def _each_lane(self, lanes: str) -> Iterator[tuple[str, str]]:
        """The number of each lane whose bit is set, and that bit."""
        function, bits = self.function, self.bits
        left = function.variable(bits, lanes)
        with function.forever() as end:
            rest = function.load(bits, left)
            function.jump_unless(function.value(f"icmp ne {bits} {rest}, 0"), end)
            lane = function.value(f"call {bits} @llvm.cttz.{bits}({bits} {rest}, i1 true)")
            bit = function.value(f"shl {bits} 1, {lane}")
            function.store(bits, function.value(f"xor {bits} {rest}, {bit}"), left)
            yield function.value(f"zext {bits} {lane} to i64"), bit

    def _row(self, problem: str, owned: tuple[bool, ...]) -> str:
        """Where a problem lies in an input that has only some of the batch's axes."""
        if all(owned):
            return problem
        function, row, stride = self.function, "0", "1"
        for axis in reversed(range(len(owned))):
            size = function.load("i64", function.offset("i64", self.sizes, SETTINGS + axis))
            if owned[axis]:
                index = function.value(f"urem i64 {problem}, {size}")
                step = function.value(f"mul i64 {index}, {stride}")
                row = function.value(f"add i64 {row}, {step}")
                stride = function.value(f"mul i64 {stride}, {size}")
            problem = function.value(f"udiv i64 {problem}, {size}")
        return row

    def _move(self, storage: Storage, lane: str, array: str, row: str, inward: bool) -> None:
        """Copy between one lane of `storage` and one row of a caller's array."""
        function, kind = self.function, in_memory(storage.kind)
        number, entry = type_of(kind), type_of(kind, storage.lanes)
        inside = storage.pointer
        inside = function.offset(number, inside, lane) if storage.lanes else inside
        outside = function.offset(f"[{storage.size} x {number}]", array, row)

        def move(place: int | str) -> None:
            ends = function.offset(number, outside, place), function.offset(entry, inside, place)
            function.store(number, function.load(number, ends[not inward]), ends[inward])

        if storage.size <= _LONGEST_UNROLLED:
            for place in range(storage.size):
                move(place)
        else:
            with function.counting(storage.size) as counter:
                move(counter)
