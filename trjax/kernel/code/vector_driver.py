"""The function that a CPU's thread runs: it fills its lanes from the queue, and writes answers.

The main loop stops as soon as any lane is finished, and that lane's answer is written at once.
"""

import contextlib
from collections.abc import Iterator

from ..node import Node
from . import control
from .driver import Driver
from .emitter import Block, Emitter
from .memory import Storage
from .module import Module, Source, Translation
from .text import Function, in_memory, type_of

# The runtime calls this, with the buffers of the call. The second setting limits its threads.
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


class _VectorModule(Module):
    for_polls = ", ptr %worker, ptr %presses, i32 %presses_before, ptr %may_go_on"

    def poll(self, function: Function) -> None:
        presses = function.value("load volatile i32, ptr %presses")
        pressed = function.value(f"icmp ne i32 {presses}, %presses_before")
        with function.when(function.value(f"call i1 @llvm.expect.i1(i1 {pressed}, i1 false)")):
            function.jump_unless(function.value("call i1 %may_go_on(ptr %worker)"), "leave")


def source(translation: Translation, lanes: int, attributes: str) -> Source:
    """The `lanes` of a vector hold a batch's problems, or else the iterations of sweeps."""
    varying = [each.buffer for each in translation.inputs if any(each.owned)]
    width = lanes if varying else 1
    module = _VectorModule(width, attributes)
    module.strip = 0 if varying else lanes
    driver = _VectorDriver(module, translation, varying)
    driver.run()
    function, scratch = driver.function, driver.emitter.memory.close()
    parts = function.text(f"{_HEADER} {attributes}"), _HANDLER.format(bytes=scratch, width=width)
    text = "\n".join([*module.parts, *parts])
    return Source(text, scratch, width, driver.step_work or function.work)


class _VectorDriver(Driver):
    def run(self) -> None:
        emitter, function, self.width = self.emitter, self.function, self.emitter.width
        self.flags, self.bits = type_of("bool", self.width), (bits := f"i{self.width}")
        settings, copied = function.load("ptr", "%inputs"), []
        for number, (buffer, owned) in enumerate(self.inputs, 1):
            if buffer in emitter.analysis.live:
                pointer = function.load("ptr", function.offset("ptr", "%inputs", number))
                emitter.names[buffer] = Storage(pointer, buffer.kind, buffer.size, 0)
                if any(owned):
                    emitter.names[buffer] = emitter.storage_for(buffer)
                    copied.append((buffer, pointer, owned))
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
                    kinds = dict.fromkeys(owned for *_, owned in copied)
                    rows = {owned: self.row(settings, problem, owned) for owned in kinds}
                    for buffer, pointer, owned in copied:
                        self.move(
                            self._lane(buffer, lane), self.row_in(pointer, rows[owned], buffer)
                        )
            now = function.load(bits, occupied)
            function.jump_unless(function.value(f"icmp ne {bits} {now}, 0"), end)
            emitter.module.poll(function)
            emitter.mask = emitter.as_mask(now)
            self.new = emitter.as_mask(function.value(f"xor {bits} {now}, {old}"))
            self.filled, self.work_before = now, function.work
            with contextlib.ExitStack() as self.until_refill:
                emitter.compute(self.outputs)
                self._deliver(problems)
        function.begin("leave")
        function.do("ret void")

    def _deliver(self, problems: str) -> None:
        """Write the answers of the lanes in the mask, and free those."""
        emitter, function, bits = self.emitter, self.function, self.bits
        finished = emitter.bits(emitter.mask)
        with self._each_lane(finished) as (lane, _):
            problem = function.load("i64", function.offset("i64", problems, lane))
            for number, buffer in enumerate(self.outputs):
                pointer = function.load("ptr", function.offset("ptr", "%outputs", number))
                self.move(self.row_in(pointer, problem, buffer), self._lane(buffer, lane))
        left = function.value(f"xor {bits} {function.load(bits, self.occupied)}, {finished}")
        function.store(bits, left, self.occupied)

    def main_loop(self, emitter: Emitter, node: Node, block: Block) -> None:
        if not emitter.lanes(node.detail.carries[0]):
            return control.loop(emitter, node, block)
        function, carries = self.function, control.carries_of(emitter, node)
        control.assign(emitter, carries, node.detail.starts, self.new)
        starting, work = function.work - self.work_before, function.work
        idle = function.variable("i32", "0")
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
            function.jump_unless(function.value(f"icmp ule i32 {waited}, %patience"), refill)
            control.iterate(emitter, node.detail, carries, None)
        self.step_work = function.work - work
        self.define_patience(self.width, starting)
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

    def _lane(self, buffer: Node, lane: str) -> Storage:
        """One lane's entries."""
        storage = self.emitter.names[buffer]
        if not storage.lanes:
            return storage
        first = self.function.offset(type_of(in_memory(storage.kind)), storage.pointer, lane)
        return storage._replace(pointer=first, lanes=0, spacing=storage.lanes)
