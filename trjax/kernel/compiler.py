"""From the jaxprs of one problem to a kernel that solves a batch of them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from .arrays import Type, scalar, stored
from .code.module import Input, Source, Translation
from .cpu import CPU
from .graph import Graph, Misspeculation, TooLong, real_parts
from .kinds import Unsupported, is_key
from .rules import evaluate
from .rules.nested import last_state
from .rules.translate import repeated_calls
from .target import Target
from .unrolling import LIMITS, limits_to_try

_LARGEST_TABLE = 2**15  # bytes of constants that become part of the code


class Program(NamedTuple):
    """One problem: `state = begin(*inputs)`, then `state = advance(*inputs, *state)` while
    `running(*inputs, *state)`, and last `finish(*inputs, *state)`. Only `finish` is required."""

    finish: Any
    begin: Any = None
    running: Any = None
    advance: Any = None


@dataclasses.dataclass(eq=False)
class Kernel:
    target: Target
    source: Source
    tables: list[np.ndarray]  # further inputs
    outputs: list[Any]  # their avals
    checks: list[Callable[..., Any]]

    @functools.cached_property
    def loaded(self) -> str:
        """It is compiled when this is first read."""
        return self.target.load(self.source)

    def __call__(self, sizes: Sequence[int], inputs: Sequence[Any]) -> list[jax.Array]:
        """Each input has its axes of the batch first, and each output has all of them."""
        avals = [*self.outputs, *[jax.ShapeDtypeStruct((), np.int32)] * bool(self.checks)]
        wholes = [jax.ShapeDtypeStruct((*sizes, *each.shape), each.dtype) for each in avals]
        shapes = [part for each in wholes if each.size for part in _buffers_like(each)]
        parts = [part for each in inputs for part in _buffers(each)]
        call = lambda: self.target.launch(
            self.loaded, self.source, sizes, parts + self.tables, shapes
        )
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


def _buffers(array: Any) -> tuple[Any, ...]:
    if is_key(jax.typeof(array).dtype):
        return (jax.random.key_data(array),)
    return (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)


def _buffers_like(array: Any) -> list[jax.ShapeDtypeStruct]:
    if is_key(array.dtype):
        return [jax.ShapeDtypeStruct((*array.shape, 2), np.uint32)]
    real = np.zeros(0, array.dtype).real.dtype
    return [jax.ShapeDtypeStruct(array.shape, real)] * (1 + (real != array.dtype))


def compile_kernel(
    program: Program,
    owned: Sequence[tuple[bool, ...]],
    wanted: Sequence[int],
    target: Target | None = None,
    is_short: bool = False,
    passes: float = math.inf,
) -> Kernel:
    """Input k has the axes of the batch for which `owned[k]` is true, and the kernel returns the
    `wanted` outputs. It raises `Unsupported` if there can be no kernel. A program that
    `is_short` can afford to unroll more, and one that runs few `passes` less."""
    target = target or CPU()
    in_strips = target.has_vectors and not any(map(any, owned))
    options = {"keeps_subnormals": target.keeps_subnormals, "in_strips": in_strips}
    found = translate(program, owned, wanted, is_short, passes, **options)
    tables = [np.frombuffer(each.detail, np.uint8) for each in found.tables]
    outputs = [program.finish.out_avals[k] for k in wanted]
    return Kernel(target, target.source(found), tables, outputs, found.checks)


def translate(
    program: Program,
    owned: Sequence[tuple[bool, ...]],
    wanted: Sequence[int],
    is_short: bool = False,
    passes: float = math.inf,
    **of_target: Any,
) -> Translation:
    widest = _widest_float(program)
    if checks.may_raise(program):
        program, wanted = Program(*checks.without_dead(program, wanted)), range(len(wanted))
    graph = lambda limits: Graph(limits._replace(**of_target))
    attempt = lambda limits: _translate(graph(limits), program, owned, wanted, widest)
    for limits in limits_to_try(program, passes, is_short):
        with contextlib.suppress(TooLong):
            with contextlib.suppress(Misspeculation):
                return attempt(limits)
            return attempt(limits._replace(speculates=False))
    raise Unsupported(f"the program has over {LIMITS[-1].nodes:,} operations")


def _translate(
    graph: Graph, program: Program, owned: Sequence[tuple[bool, ...]], wanted: Any, widest: int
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
    return Translation(inputs, buffers, main, tables, raisers, widest)


def _widest_float(program: Program) -> int:
    avals = (program.advance or program.finish).out_avals
    sizes = [
        jnp.finfo(each.dtype).bits // 8 for each in avals if jnp.issubdtype(each.dtype, jnp.inexact)
    ]
    return max(sizes, default=4)
