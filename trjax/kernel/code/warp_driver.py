"""A GPU's entry point: scalar code, with a problem in each thread, and a queue in global memory.

A thread that left the main loop by itself would wait there for the rest of its warp. So the warp
votes on when to leave it together, and those that are finished then take the next problems.
"""

import contextlib

from ..kinds import bits_of
from ..node import Node
from . import control
from .driver import Driver
from .emitter import Block, Emitter
from .memory import Memory
from .module import Module, Source, Translation
from .text import Function, in_memory, type_of

ENTRY, WARP = "solve", 32
_LONGEST_IN_PLACE = 32  # entries of a problem's own input; a longer one is swept over, so copied


class _Interleaved(Memory):
    """A warp's buffers. Entry k of its threads lies side by side, and is read at once."""

    spacing, granule = WARP, 4  # so that a warp's buffer begins a cache line

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._thread = _special(function, "laneid")

    def _stack_for(self, kind: str) -> str:
        """In a buffer of another width the same bytes would be another thread's, which may be
        in another branch."""
        return f"%stack{bits_of(kind)}"

    def _own_part(self, start: str, kind: str) -> str:
        own = f"getelementptr {type_of(in_memory(kind))}, ptr {start}, i64 {self._thread}"
        return self.function.value(own, self.function.entry)


class _ThreadModule(Module):
    memory = _Interleaved
    worth_keeping = 100  # a word's way to global memory and back takes as long as that


def source(translation: Translation) -> Source:
    """The parameters are the settings, the inputs, the settings again, the scratch memory of the
    whole grid, and the outputs. The second setting counts the problems that have been taken."""
    module = _ThreadModule(1, "nounwind")
    driver = _WarpDriver(module, translation, [])
    driver.run()
    function, scratch = driver.function, driver.emitter.memory.close()
    parameters = [
        "ptr %unused",
        *(f"ptr noalias readonly %input{k}" for k in range(len(translation.inputs))),
        *("ptr noalias %settings", "ptr noalias %memory"),
        *(f"ptr noalias %output{k}" for k in range(len(translation.outputs))),
    ]
    first = Function("%first")
    block, size, thread = (_special(first, name) for name in ("ctaid.x", "ntid.x", "tid.x"))
    thread = first.value(f"add i64 {first.value(f'mul i64 {block}, {size}')}, {thread}")
    leader = first.value(f"and i64 {thread}, {-WARP}")
    first.do(f"%scratch = getelementptr [{scratch} x i8], ptr %memory, i64 {leader}")
    function.entry[:0] = [*first.entry, *first.lines]
    text = function.text(f"ptx_kernel void @{ENTRY}({', '.join(parameters)}) nounwind convergent")
    return Source("\n".join([*module.parts, text]), scratch, 1, driver.step_work or function.work)


def _special(function: Function, register: str) -> str:
    narrow = function.value(f"call i32 @llvm.nvvm.read.ptx.sreg.{register}()", function.entry)
    return function.value(f"zext i32 {narrow} to i64", function.entry)


class _WarpDriver(Driver):
    def run(self) -> None:
        emitter, function = self.emitter, self.function
        total, queue = function.load("i64", "%settings"), function.offset("i64", "%settings", 1)
        held, self.is_free = function.variable("i64"), function.variable("i1", "true")
        self.members = function.variable("i32", "-1")
        with function.forever() as end:
            self.new, before = function.load("i1", self.is_free), function.work
            with function.when(self.new):
                taken = function.value(f"atomicrmw add ptr {queue}, i64 1 monotonic")
                function.store("i64", taken, held)
            problem = function.load("i64", held)
            has_work = function.value(f"icmp slt i64 {problem}, {total}")
            function.store("i32", self._ballot(has_work), self.members)
            function.jump_unless(has_work, end)
            self._read_inputs(problem)
            with contextlib.ExitStack() as self.if_finished:
                emitter.compute(self.outputs)
                for number, buffer in enumerate(self.outputs):
                    row = self.row_in(f"%output{number}", problem, buffer)
                    self.move(row, emitter.names[buffer])
            if self.step_work:
                self.define_patience(WARP, function.work - before - self.step_work)
        function.begin("leave")
        function.do("ret void")

    def _read_inputs(self, problem: str) -> None:
        emitter, rows, copies = self.emitter, {}, []
        for number, (buffer, owned) in enumerate(self.inputs):
            if buffer not in emitter.analysis.live:
                continue
            if owned not in rows:
                rows[owned] = self.row("%settings", problem, owned) if any(owned) else "0"
            given = emitter.names[buffer] = self.row_in(f"%input{number}", rows[owned], buffer)
            if any(owned) and buffer.size > _LONGEST_IN_PLACE:
                emitter.names[buffer] = emitter.storage_for(buffer)
                copies.append((emitter.names[buffer], given))
        with self.function.when(self.new):
            for each in copies:
                self.move(*each)

    def main_loop(self, emitter: Emitter, node: Node, block: Block) -> None:
        function, carries = self.function, control.carries_of(emitter, node)
        with function.when(self.new):
            control.assign(emitter, carries, node.detail.starts)
        idle, before = function.variable("i32", "0"), function.work
        with function.forever() as end:
            going = function.load("i1", emitter.names[carries[0], "place"])
            busy = self._ballot(going)
            free = function.value(f"xor i32 {busy}, {function.load('i32', self.members)}")
            free = function.value(f"call i32 @llvm.ctpop.i32(i32 {free})")
            waited = function.value(f"add i32 {function.load('i32', idle)}, {free}")
            function.store("i32", waited, idle)
            function.jump_unless(function.value(f"icmp ne i32 {busy}, 0"), end)
            function.jump_unless(function.value(f"icmp ule i32 {waited}, %patience"), end)
            with function.when(going):
                control.iterate(emitter, node.detail, carries, None)
        self.step_work, finished = function.work - before, function.value(f"xor i1 {going}, true")
        function.store("i1", finished, self.is_free)
        self.if_finished.enter_context(function.when(finished))

    def _ballot(self, flag: str) -> str:
        """A bit for each thread that is still at work, and for which `flag` holds."""
        members = self.function.load("i32", self.members)
        return self.function.value(
            f"call i32 @llvm.nvvm.vote.ballot.sync(i32 {members}, i1 {flag})"
        )
