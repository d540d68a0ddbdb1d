"""From the jaxprs of one problem to a kernel that solves a batch of them."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import checks, machine
from .arrays import Type, scalar, stored
from .code.driver import Input, Source, source
from .graph import Graph, Misspeculation, TooLong, real_parts
from .kinds import Unsupported, is_key
from .node import Node
from .rules import evaluate
from .rules.nested import last_state
from .rules.translate import repeated_calls
from .unrolling import LIMITS, limits_to_try

_MOST_SCRATCH = 2**29  # bytes for each thread, of which a branch that is not taken touches none
_LARGEST_TABLE = 2**15  # bytes of constants that become part of the code


class Program(NamedTuple):
    """One problem: `state = begin(*inputs)`, then `state = advance(*inputs, *state)` while
    `running(*inputs, *state)`, and last `finish(*inputs, *state)`. Only `finish` is required."""

    finish: Any
    begin: Any = None
    running: Any = None
    advance: Any = None


class Translation(NamedTuple):
    """A program as a graph."""

    inputs: list[Input]
    outputs: list[Node]  # buffers
    main: Node | None  # the loop whose lanes are refilled
    tables: list[Node]  # the last inputs, which are constants
    checks: list[Callable[..., Any]]  # if there are any, the last output is the error's code


class Kernel(NamedTuple):
    source: Source
    width: int
    tables: list[np.ndarray]  # further inputs
    outputs: list[Any]  # their avals
    checks: list[Callable[..., Any]]

    def load(self) -> str:
        """Make its machine code, once, and give its name in XLA."""
        return machine.register(self.source.text)

    def __call__(self, sizes: Sequence[int], inputs: Sequence[Any]) -> list[jax.Array]:
        """Each input has its axes of the batch first, and each output has all of them."""
        avals = [*self.outputs, *[jax.ShapeDtypeStruct((), np.int32)] * bool(self.checks)]
        wholes = [jax.ShapeDtypeStruct((*sizes, *each.shape), each.dtype) for each in avals]
        shapes = [part for each in wholes if each.size for part in _buffers_like(each)]
        parts = [part for each in inputs for part in _buffers(each)]
        problems: int = math.prod(sizes)
        settings = np.array([problems, thread_limit(), *sizes], np.int64).view(np.int32)
        call = lambda: jax.ffi.ffi_call(self.load(), shapes)(settings, *parts, *self.tables)
        results = iter(call() if shapes else ())

        def output(whole: Any) -> jax.Array:
            if not whole.size:
                return jnp.zeros(whole.shape, whole.dtype)
            first = next(results)
            if is_key(whole.dtype):
                return jax.random.wrap_key_data(first, impl="threefry2x32")
            return jax.lax.complex(first, next(results)) if whole.dtype.kind == "c" else first

        outputs = list(map(output, wholes))
        return checks.checked(outputs[:-1], outputs[-1], self.checks) if self.checks else outputs

    def on_arrays(self, name: str, arrays: Sequence[np.ndarray]) -> Callable[[], None]:
        """A call for one problem without XLA, whose dispatch costs more than a small kernel.

        `name` is from `load`. The arrays are the inputs and then the outputs: real, contiguous and
        not empty. The kernel must have no checks.
        """
        scratch, count = np.zeros(self.source.scratch + 64, np.uint8), len(self.outputs)
        buffers = [scratch, *arrays[:-count], *self.tables, *arrays[-count:]]
        table = np.array([each.ctypes.data for each in buffers], np.uintp)
        inputs, aligned = table.ctypes.data, -(-int(table[0]) // 64) * 64  # no settings are read
        outputs = inputs + table.itemsize * (len(table) - count)
        call: Any = functools.partial(machine.alone(name), aligned, inputs, outputs)
        call.keeps_alive = buffers, table
        return call


def _buffers(array: Any) -> tuple[Any, ...]:
    if is_key(jax.typeof(array).dtype):
        return (jax.random.key_data(array),)
    return (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)


def _buffers_like(array: Any) -> list[jax.ShapeDtypeStruct]:
    if is_key(array.dtype):
        return [jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)]
    real = np.zeros(0, array.dtype).real.dtype
    return [jax.ShapeDtypeStruct(array.shape, real)] * (1 + (real != array.dtype))


def thread_limit() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("TRJAX_THREADS", "").strip()
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise ValueError(f"TRJAX_THREADS must be a positive whole number, but is {setting!r}.")
    return min(int(setting or cores or 1), cores or 1)


def compile_kernel(
    program: Program,
    owned: Sequence[tuple[bool, ...]],
    wanted: Sequence[int],
    processor: machine.Processor | None = None,
    is_short: bool = False,
    passes: float = math.inf,
) -> Kernel:
    """Input k has the axes of the batch for which `owned[k]` is true, and the kernel returns the
    `wanted` outputs. It raises `Unsupported` if there can be no kernel. A program that
    `is_short` can afford to unroll more, and one that runs few `passes` less."""
    processor = processor or machine.host()
    width = _width(program, processor) if any(map(any, owned)) else 1
    inputs, buffers, main, tables, raisers = translate(program, owned, wanted, is_short, passes)
    code = source(inputs, buffers, main, width, processor.attributes)
    if code.scratch > _MOST_SCRATCH:
        raise Unsupported(f"its arrays need {code.scratch >> 20:,} MB a thread, too large to gain")
    constants = [np.frombuffer(each.detail, np.uint8) for each in tables]
    return Kernel(code, width, constants, [program.finish.out_avals[k] for k in wanted], raisers)


def translate(
    program: Program,
    owned: Sequence[tuple[bool, ...]],
    wanted: Sequence[int],
    is_short: bool = False,
    passes: float = math.inf,
) -> Translation:
    if checks.may_raise(program):
        program, wanted = Program(*checks.without_dead(program, wanted)), range(len(wanted))
    attempt = lambda limits: _translate(Graph(limits), program, owned, wanted)
    for limits in limits_to_try(program, passes, is_short):
        with contextlib.suppress(TooLong):
            with contextlib.suppress(Misspeculation):
                return attempt(limits)
            return attempt(limits._replace(speculates=False))
    raise Unsupported(f"the program has over {LIMITS[-1].nodes:,} operations")


def _translate(
    graph: Graph, program: Program, owned: Sequence[tuple[bool, ...]], wanted: Sequence[int]
) -> Translation:
    inputs: list[Input] = []
    graph.routines = dict.fromkeys(repeated_calls(program))

    def read(aval: Any, axes: tuple[bool, ...]) -> Any:
        type = Type.of(aval)
        kind, size = type.kind.replace("c", "f"), math.prod(type.shape)
        parts = [graph.new("input", kind, size=size) for _ in range(1 + (kind != type.kind))]
        inputs.extend(Input(part, axes) for part in parts)
        return stored(graph.pair(*parts) if parts[1:] else parts[0], type.shape)

    arrays, main = list(map(read, program.finish.in_avals, owned)), None
    if program.begin is not None:
        state, flag = last_state(graph, arrays, *program[1:])
        arrays, main = arrays + state, flag.operands[0] if flag.op == "result" else None
    results = evaluate(graph, program.finish, arrays)
    raisers = [] if graph.error.value == 0 else graph.checks
    results = [*(results[each] for each in wanted), *[scalar(graph.error)] * bool(raisers)]
    buffers = real_parts([each.buffer() for each in results if each.size])
    tables = graph.tables(_LARGEST_TABLE)
    inputs += [Input(table, ()) for table in tables]
    return Translation(inputs, buffers, main, tables, raisers)


def _width(program: Program, processor: machine.Processor) -> int:
    """The lanes, by the widest floats that the program carries or returns."""
    avals = (program.advance or program.finish).out_avals
    sizes = [
        jnp.finfo(each.dtype).bits // 8 for each in avals if jnp.issubdtype(each.dtype, jnp.inexact)
    ]
    return max(processor.vector_bytes, 32) // max(sizes, default=4)
