"""Calls of routines. Each becomes one function, which takes and returns buffers."""

from ..graph import Routine
from ..node import Node
from .analysis import Analysis
from .emitter import Block, Emitter
from .memory import Storage

_MOST_BROADCAST = 64  # entries of a shared input that is copied to each lane, so that calls match
_FOR_POLLS = "ptr %worker, ptr %presses, i32 %presses_before, ptr %may_go_on"


def invoke(emitter: Emitter, call: Node, block: Block) -> None:
    routine, lanes, memory = call.detail, emitter.lanes(call), emitter.memory
    inputs = [emitter.names[each] for each in call.operands]
    for slot, source in enumerate(inputs):
        if lanes and not source.lanes and source.size <= _MOST_BROADCAST:
            inputs[slot] = memory.allocate(source.kind, source.size, lanes)
            memory.copy(inputs[slot], source)
    key = routine, tuple(each.lanes for each in inputs)
    if key not in emitter.module.routines:
        emitter.module.routines[key] = _define(emitter, routine, inputs, lanes)
    name, scratch = emitter.module.routines[key]
    if key not in memory.frames:
        memory.frames[key] = memory.allocate("u8", scratch, 0)
    outputs = [memory.allocate(x.kind, x.size, lanes) for x in routine.outputs]
    emitter.names[call] = outputs
    pointers = "".join(f"ptr {each.pointer}, " for each in (memory.frames[key], *inputs, *outputs))
    emitter.function.loops += 1
    # As an argument, a vector of flags can make LLVM abort the process with AVX-512.
    bits = emitter.function.value(f"zext i{emitter.width} {emitter.bits(emitter.mask)} to i32")
    arguments = f"{pointers}i32 {bits}, {_FOR_POLLS}"
    emitter.function.jump_unless(emitter.function.value(f"call i1 {name}({arguments})"), "leave")


def returned(emitter: Emitter, node: Node, block: Block) -> None:
    emitter.names[node] = emitter.names[node.operands[0]][node.detail]


def _define(caller: Emitter, routine: Routine, given: list[Storage], lanes: int) -> tuple[str, int]:
    """The function's name, and its bytes of scratch memory. It returns false after Ctrl-C."""
    module, pairs = caller.module, list(zip(routine.inputs, given, strict=True))
    analysis = Analysis(routine.outputs, [node for node, storage in pairs if storage.lanes], True)
    emitter = Emitter(module, analysis, caller.composite)
    function, width = emitter.function, module.width
    emitter.mask = emitter.as_mask(function.value(f"trunc i32 %lanes to i{width}"))
    inputs = {node: storage._replace(pointer=function.name()) for node, storage in pairs}
    outputs = [Storage(function.name(), each.kind, each.size, lanes) for each in routine.outputs]
    emitter.names.update(inputs)
    emitter.compute(routine.outputs)
    for target, node in zip(outputs, routine.outputs, strict=True):
        emitter.memory.copy(target, emitter.names[node])
    function.do("ret i1 true\nleave:\nret i1 false")

    name = f"@routine{len(module.parts)}"
    pointers = "".join(f"ptr {each.pointer}, " for each in (*inputs.values(), *outputs))
    header = f"ptr noalias %scratch, {pointers}i32 %lanes, {_FOR_POLLS}"
    module.parts.append(function.text(f"internal i1 {name}({header}) {module.attributes}"))
    return name, emitter.memory.bytes
