"""Calls of routines. Each becomes one function, which takes and returns buffers."""

from ..graph import Routine
from ..node import Node
from .analysis import Analysis
from .emitter import Block, Emitter
from .memory import Storage

_MOST_BROADCAST = 64  # entries of a shared input that is copied to each lane, so that calls match


def invoke(emitter: Emitter, call: Node, block: Block) -> None:
    routine, lanes, memory = call.detail, emitter.lanes(call), emitter.memory
    inputs = [emitter.names[each] for each in call.operands]
    for slot, source in enumerate(inputs):
        differs = (source.lanes, source.spacing) != (lanes, memory.spacing)
        if differs and source.size <= _MOST_BROADCAST:
            inputs[slot] = memory.allocate(source.kind, source.size, lanes)
            memory.copy(inputs[slot], source)
    key = routine, tuple((each.lanes, each.spacing) for each in inputs)
    if key not in emitter.module.routines:
        emitter.module.routines[key] = _define(emitter, routine, inputs, lanes)
    name, scratch, work = emitter.module.routines[key]
    outputs = [memory.allocate(x.kind, x.size, lanes) for x in routine.outputs]
    emitter.names[call] = outputs
    if key not in memory.frames:
        memory.frames[key] = memory.reserve(scratch)
    pointers = "".join(f"ptr {each.pointer}, " for each in (*inputs, *outputs))
    emitter.function.loops += 1
    emitter.function.repeated += work
    # As an argument, a vector of flags can make LLVM abort the process with AVX-512.
    bits = emitter.function.value(f"zext i{emitter.width} {emitter.bits(emitter.mask)} to i32")
    arguments = f"ptr {memory.frames[key]}, {pointers}i32 {bits}{emitter.module.for_polls}"
    emitter.function.jump_unless(emitter.function.value(f"call i1 {name}({arguments})"), "leave")


def returned(emitter: Emitter, node: Node, block: Block) -> None:
    emitter.names[node] = emitter.names[node.operands[0]][node.detail]


def _define(caller: Emitter, routine: Routine, given: list[Storage], lanes: int) -> tuple:
    """The function's name, bytes of scratch memory and work. It returns false after Ctrl-C."""
    module, pairs = caller.module, list(zip(routine.inputs, given, strict=True))
    analysis = Analysis(routine.outputs, [node for node, storage in pairs if storage.lanes], True)
    emitter = Emitter(module, analysis, caller.composite)
    function, width = emitter.function, module.width
    emitter.mask = emitter.as_mask(function.value(f"trunc i32 %lanes to i{width}"))
    inputs = {node: storage._replace(pointer=function.name()) for node, storage in pairs}
    layout = lanes, emitter.memory.spacing
    outputs = [Storage(function.name(), x.kind, x.size, *layout) for x in routine.outputs]
    emitter.names.update(inputs)
    emitter.compute(routine.outputs)
    for target, node in zip(outputs, routine.outputs, strict=True):
        emitter.memory.copy(target, emitter.names[node])
    function.do("ret i1 true\nleave:\nret i1 false")

    name, scratch = f"@routine{len(module.parts)}", emitter.memory.close()
    pointers = "".join(f"ptr {each.pointer}, " for each in (*inputs.values(), *outputs))
    header = f"ptr noalias %scratch, {pointers}i32 %lanes{module.for_polls}"
    module.parts.append(function.text(f"internal i1 {name}({header}) {module.attributes}"))
    return name, scratch, function.work
