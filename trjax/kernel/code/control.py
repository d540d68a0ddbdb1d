"""Loops and branches. Where the lanes diverge they run under a mask, while any lane wants them."""

import math
from collections.abc import Sequence
from typing import Any

from ..graph import Loop
from ..node import Node
from .emitter import Block, Emitter
from .instructions import selection
from .text import type_of

Places = dict[int, Any]  # by slot: a variable, or a buffer's storage
_MOST_UNPOLLED = 2**16  # iterations of an innermost loop that need no check for Ctrl-C
_USUAL_TRIPS, _USUAL_SHARE = 3, 0.25  # guesses, for a while loop and for a branch


def places_for(emitter: Emitter, nodes: dict[int, Node]) -> Places:
    variable = lambda node: emitter.function.variable(type_of(node.kind, emitter.lanes(node)))
    places = {k: emitter.storage_for(x) if x.size else variable(x) for k, x in nodes.items()}
    emitter.names.update({(node, "place"): places[slot] for slot, node in nodes.items()})
    return places


def assign(
    emitter: Emitter, targets: dict[int, Node], sources: Sequence[Node], mask: str | None = None
) -> None:
    """A parallel copy, so that carries may be swapped."""
    function, memory, names = emitter.function, emitter.memory, emitter.names
    buffers = {slot: names[node, "place"] for slot, node in targets.items() if node.size}
    copies = {slot: names[sources[slot]] for slot in buffers if sources[slot].op != "empty"}
    for slot, source in copies.items():
        if source != buffers[slot] and source in buffers.values():
            copies[slot] = memory.allocate(source.kind, source.size, source.lanes)
            memory.copy(copies[slot], source)
    for slot, source in copies.items():
        memory.copy(buffers[slot], source, mask)
    for slot, node in targets.items():
        if not node.size:
            lanes, place = emitter.lanes(node), names[node, "place"]
            type, value = type_of(node.kind, lanes), emitter.value(sources[slot], lanes)
            if mask is not None:
                old = function.load(type, place)
                value = function.value(selection(node.kind, lanes, mask, value, old))
            function.store(type, value, place)


def carries_of(emitter: Emitter, control: Node) -> dict[int, Node]:
    """The live ones. The loop's results are read from their places."""
    loop, analysis = control.detail, emitter.analysis
    carries = {slot: loop.carries[slot] for slot in analysis.slots(loop)}
    places = places_for(emitter, carries)
    emitter.names.update({(x, "place"): places[x.detail] for x in analysis.results[control]})
    emitter.names[control] = None
    return carries


def iterate(emitter: Emitter, loop: Loop, carries: dict[int, Node], mask: str | None) -> None:
    """Without a mask, every lane moves on, and so the buffers can change in place."""
    is_counted, loops = loop.most_trips is not None, emitter.function.loops
    with emitter.scope(mask):
        buffers = {node: emitter.names[node, "place"] for node in carries.values() if node.size}
        emitter.names.update(buffers)
        emitter.repeats += is_counted
        emitter.compute([loop.nexts[slot] for slot in carries], buffers if mask is None else ())
        emitter.repeats -= is_counted
        assign(emitter, carries, loop.nexts, mask)
    if (loop.most_trips or math.inf) > _MOST_UNPOLLED or emitter.function.loops > loops:
        emitter.module.poll(emitter.function)


def loop(emitter: Emitter, control: Node, block: Block) -> None:
    function, carries = emitter.function, carries_of(emitter, control)
    lanes = emitter.lanes(carries[0])
    assign(emitter, carries, control.detail.starts)
    with function.forever() as end, function.running(control.detail.most_trips or _USUAL_TRIPS):
        going = function.load(type_of("bool", lanes), emitter.names[carries[0], "place"])
        mask = emitter.both(going, emitter.mask) if lanes else None
        function.jump_unless(going if mask is None else emitter.any(mask), end)
        iterate(emitter, control.detail, carries, mask)


def branch(emitter: Emitter, control: Node, block: Block) -> None:
    branches, results = control.detail, {x.detail: x for x in emitter.analysis.results[control]}
    function, lanes = emitter.function, max(map(emitter.lanes, branches.flags))
    # LLVM cannot know that some branch is taken, and would keep the last pass's results alive.
    for slot, place in places_for(emitter, results).items():
        if not (node := results[slot]).size:
            function.store(type_of(node.kind, emitter.lanes(node)), "undef", place)
    emitter.names[control] = None
    for number, (node, values) in enumerate(zip(branches.flags, branches.results, strict=True)):
        flag = emitter.value(node, lanes)
        mask = emitter.both(flag, emitter.mask) if lanes else None
        is_taken = flag if mask is None else emitter.any(mask)
        with function.when(is_taken), function.running(_USUAL_SHARE), emitter.scope(mask):
            emitter.compute([values[slot] for slot in results])
            assign(emitter, results, values, mask if number else None)
