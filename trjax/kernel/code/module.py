"""What the functions of one kernel share: its tables, and the functions that it calls."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import Graph
from ..node import Node
from . import control, routines, sweeps
from .analysis import Analysis
from .emitter import Emitter
from .memory import Memory
from .text import Function, literal, type_of

COMPOSITE: dict[str, Callable[..., None]] = {
    "fold": sweeps.sweep,
    "write": sweeps.sweep,
    "loop": control.loop,
    "branch": control.branch,
    "invoke": routines.invoke,
    "returned": routines.returned,
}
_ESCAPES = [f"\\{byte:02X}" for byte in range(256)]
SETTINGS = 2  # the numbers before the sizes of the batch's axes


class Input(NamedTuple):
    buffer: Node
    owned: tuple[bool, ...]  # which of the batch's axes it has


class Translation(NamedTuple):
    """A program as a graph."""

    inputs: list[Input]
    outputs: list[Node]  # buffers
    main: Node | None  # the loop whose lanes are refilled
    tables: list[Node]  # the last inputs, which are constants
    checks: list[Callable[..., Any]]  # if there are any, the last output is the error's code
    widest_float: int  # in bytes, of those that the program carries or returns


class Source(NamedTuple):
    text: str
    scratch: int  # bytes for each thread
    width: int  # problems that a thread holds
    work: float  # a guess at the instructions in a step, or without a main loop in all


def settings(sizes: Sequence[int], own: int) -> np.ndarray:
    """A kernel's first input: the number of problems, a number of the target's, and the sizes."""
    return np.array([math.prod(sizes), own, *sizes], np.int64).view(np.int32)


class Module:
    """A target's driver changes what differs there."""

    memory: type[Memory] = Memory
    worth_keeping = 12  # the weight from which a later sweep loads a value, and does not compute it
    strip = 0  # the iterations of a sweep that one vector may hold
    for_polls = ""  # the last parameters of each routine

    def __init__(self, width: int, attributes: str) -> None:
        self.width, self.attributes = width, attributes
        self.parts: list[str] = []
        self.routines: dict[Any, Any] = {}
        self._names: dict[Any, str] = {}

    def table(self, node: Node) -> str:
        if node.detail not in self._names:
            name = self._names[node.detail] = f"@table{len(self._names)}"
            text = "".join(map(_ESCAPES.__getitem__, node.detail))
            type = f"[{len(node.detail)} x i8]"
            self.parts.append(f'{name} = private constant {type} c"{text}", align 8')
        return self._names[node.detail]

    def vector(self, function: Function, constant: Node, lanes: int) -> str:
        """A constant as a mutable global, which LLVM folds into its user as a memory operand.
        A literal would cost another instruction, to broadcast it."""
        type, key = type_of(constant.kind, lanes), (constant.detail, lanes)
        if key not in self._names:
            name = self._names[key] = f"@vector{len(self._names)}"
            value = literal(constant.value, constant.kind, lanes)
            self.parts.append(f"{name} = private global {type} {value}")
        return function.load(type, self._names[key])

    def call(self, node: Node, lanes: int, operands: list[str], inline: bool) -> str:
        """Outside the hot loops, a call costs less than the time to compile another copy."""
        key, type = (node.detail, node.kind, lanes), type_of(node.kind, lanes)
        if key not in self._names:
            self._names[key] = f"@{node.detail.__name__}{len(self._names)}"
            self._define(self._names[key], node, lanes)
        arguments = ", ".join(f"{type} {each}" for each in operands)
        return f"call {type} {self._names[key]}({arguments}){' alwaysinline' * inline}"

    def _define(self, name: str, node: Node, lanes: int) -> None:
        graph, type = Graph(node.graph.limits._replace(nodes=10**6)), type_of(node.kind, lanes)
        arguments = {graph.new("input", node.kind): f"%x{k}" for k in range(len(node.operands))}
        result = node.detail(*arguments)
        emitter = Emitter(self, Analysis([result], arguments if lanes else (), False), COMPOSITE)
        emitter.width = lanes or self.width
        emitter.names.update(arguments)
        emitter.compute([result])
        emitter.function.do(f"ret {type} {emitter.value(result, lanes)}")
        parameters = ", ".join(f"{type} {each}" for each in arguments.values())
        header = f"internal {type} {name}({parameters}) {self.attributes}"
        self.parts.append(emitter.function.text(header))

    def poll(self, function: Function) -> None:
        """Leave the kernel if Ctrl-C has been pressed, where the target can tell."""
