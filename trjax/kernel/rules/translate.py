"""Running a jaxpr on arrays of nodes, with its calls, branches and loops."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .. import checks
from ..arrays import Array, Position, Type, constant, mapped, scalar, stored, tabulate, unrolled
from ..graph import Graph, Routine
from ..kinds import DTYPES, KEY, Unsupported, is_key
from ..node import Node, where
from ..unrolling import WIDEST_AXIS
from .control import Arrays, choose, repeat, repeat_while, row
from .invariants import with_invariants_stored
from .registry import RULES, rule

# An identity matrix that bears this `checkpoint_name` seeds autodiff, so its zeros are structural.
SEED = "trjax: seed"
SYMMETRIC = "trjax: symmetric"  # of a small matrix with this name, only one triangle is read
PLATFORM = "trjax_kernel"  # names a branch of `lax.platform_dependent` for unrolled code
ANY_KERNEL = "trjax_any_kernel"  # and one for any code
_SHORT_BRANCHES = 40  # operations, up to which computing both sides costs less than a jump


def evaluate(graph: Graph, program: Any, inputs: Sequence[Array], wanted: Any = None) -> Arrays:
    """The program's outputs, or those of its variables that are `wanted`."""
    jaxpr = getattr(program, "jaxpr", program)
    wanted = jaxpr.outvars if wanted is None else wanted
    known = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    values = {name: _constant(graph, name.aval, value) for name, value in known}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(name: Any) -> Array:
        if isinstance(name, Literal):
            return _constant(graph, name.aval, name.val)
        return values[name]

    for equation in _live_equations(jaxpr, wanted):
        found = RULES.get(equation.primitive.name)
        if found is None:
            raise Unsupported.operation(equation.primitive.name)
        several = equation.primitive.multiple_results
        types = [Type.of(each.aval) for each in equation.outvars]
        if all(0 in each.shape for each in types) and not equation.effects:
            outputs = [unrolled(graph, each, []) for each in types]
        else:
            operands = with_invariants_stored(list(map(read, equation.invars)))
            pairs = zip(equation.invars, operands, strict=True)
            values.update((name, x) for name, x in pairs if not isinstance(name, Literal))
            options = found.parameters(equation)
            outputs = found.function(graph, types if several else types[0], *operands, **options)
            outputs = outputs if several else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, wanted))


def _constant(graph: Graph, aval: Any, value: Any) -> Array:
    type = Type.of(aval)
    if type.kind == KEY and is_key(aval.dtype):
        with jax.ensure_compile_time_eval():
            value = np.array(jax.random.key_data(value), order="C").view(np.uint64)[..., 0]
    return constant(graph, type, value)


def _live_equations(jaxpr: Any, outputs: Sequence[Any]) -> list[Any]:
    wanted, kept = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def expand(graph: Graph, function: Callable[..., Any], *operands: Array) -> Arrays:
    """The outputs of a function that is written in JAX."""
    shapes = [jax.ShapeDtypeStruct(each.shape, DTYPES[each.kind]) for each in operands]
    ranks, dtypes = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
    with jax.enable_x64(True), ranks, dtypes:
        program = jax.make_jaxpr(function)(*shapes)
    return evaluate(graph, program, operands)


def expand_equation(
    graph: Graph, function: Callable[..., Any], equation: Any, *operands: Array
) -> Any:
    """The outputs of an equation, from a function in JAX that is traced as JAX would lower it."""
    with equation.ctx.manager:
        program = jax.make_jaxpr(function)(*(each.aval for each in equation.invars))
    outputs = evaluate(graph, program, operands)
    if [each.type for each in outputs] != [Type.of(each.aval) for each in equation.outvars]:
        raise Unsupported.operation(equation.primitive.name)
    return outputs if equation.primitive.multiple_results else outputs[0]


def _work(program: Any) -> float:
    """About how many nodes the program makes if unrolled; infinite if it must loop."""
    total = 0.0
    for equation in program.eqns:
        name, options = equation.primitive.name, equation.params
        inner = [*options.get("branches", ()), *options.values()]
        inner = [_work(each) for each in inner if hasattr(each, "eqns")]
        if name == "while" or (name == "triangular_solve" and equation.invars[0].aval.size > 64):
            return math.inf
        if inner:
            total += sum(inner) * max(options.get("length", 1), 1)
        elif name not in ("broadcast_in_dim", "convert_element_type", "squeeze", "transpose"):
            used = equation.outvars if "slice" in name else (*equation.invars, *equation.outvars)
            size = max((math.prod(getattr(each.aval, "shape", ())) for each in used), default=0)
            total += size * (10 if "accuracy" in options else 1)
    return total


def unrolls(graph: Graph, length: int, body: Any) -> bool:
    limits = graph.limits
    return length == 1 or (length <= limits.axis and length * _work(body) <= limits.scan)


@rule("jit", "closed_call", "core_call", "remat2", "custom_jvp_call", "custom_vjp_call")
@rule("custom_vmap_call", "eval_jaxpr", "composite")
def _call(
    graph: Graph,
    types: list[Type],
    *operands: Array,
    jaxpr: Any = None,
    call_jaxpr: Any = None,
    call: Any = None,
    **_: Any,
) -> Arrays:
    program = next(each for each in (jaxpr, call_jaxpr, call) if each is not None)
    if id(program) not in graph.routines:
        return evaluate(graph, program, operands)
    routine = graph.routines[id(program)] or _routine(graph, program, operands)
    given = [*operands, scalar(graph.error)][: len(routine.inputs)]
    buffers = graph.invoke(routine, [each.buffer() for each in given])
    for code in buffers[len(types) :]:
        graph.fail(graph.load(code, 0))
    return [stored(buffer, each.shape) for buffer, each in zip(buffers, types, strict=False)]


def _routine(graph: Graph, program: Any, operands: Sequence[Array]) -> Routine:
    own = Graph(graph.limits)
    own.count, own.routines, own.checks = graph.count, graph.routines, graph.checks
    given = [*operands, scalar(graph.error)] if graph.checks else operands
    inputs = [stored(own.new("input", each.kind, size=each.size), each.shape) for each in given]
    error = own.error = inputs[-1].nodes[0] if graph.checks else own.error
    outputs = evaluate(own, program, inputs[: len(operands)])
    outputs += [] if own.error is error else [scalar(own.error)]
    buffers = [[each.buffer() for each in arrays] for arrays in (inputs, outputs)]
    routine = graph.routines[id(program)] = Routine(*buffers)
    graph.count = own.count
    return routine


def repeated_calls(programs: Sequence[Any]) -> list[int]:
    """The `id` of each jitted program with a loop that is called in several places."""
    calls: Counter[int] = Counter()

    def visit(value: Any) -> None:
        for each in value if isinstance(value, tuple | list) else ():
            visit(each)
        for equation in getattr(value, "eqns", ()):
            inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
            avals = (each.aval for each in (*equation.invars, *equation.outvars))
            if inner is not None and _work(inner) == math.inf and all(map(_is_one_buffer, avals)):
                calls[id(inner)] += 1
            if calls[id(inner)] < 2:
                visit(list(equation.params.values()))

    visit(programs)
    return [key for key, count in calls.items() if count > 1]


def _is_one_buffer(aval: Any) -> bool:
    return aval.size > 0 and Type.of(aval).kind[0] != "c"


@rule("call_hi_primitive")
def _composite(graph: Graph, types: list[Type], *operands: Array, _prim: Any) -> Arrays:
    """From jax 0.12, `einsum` and others stay whole until they are lowered."""
    function = lambda *leaves: _prim.expand(*jax.tree.unflatten(_prim.in_tree, leaves))
    outputs = expand(graph, function, *operands) if hasattr(_prim, "in_tree") else []
    if [each.type for each in outputs] != types:
        raise Unsupported.operation(type(_prim).__name__)
    return outputs


@rule("custom_linear_solve")
def _linear_solve(
    graph: Graph, types: list[Type], *operands: Array, const_lengths: Any, jaxprs: Any
) -> Arrays:
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return evaluate(graph, jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


@rule("stop_gradient", "copy", "reshard", "sharding_constraint")
@rule("optimization_barrier", "device_put", "pvary", "trjax_retype")
def _identity(graph: Graph, types: Any, *operands: Array, **_: Any) -> Any:
    return operands[0] if isinstance(types, Type) else list(operands)


@rule("name")
def _named(graph: Graph, type: Type, operand: Array, *, name: str) -> Array:
    if name == SYMMETRIC and operand.is_small:
        return tabulate(graph, type, lambda index: operand.at(sorted(index)), False)
    if name != SEED or type.kind[0] != "f":
        return operand
    seed = mapped(type, lambda x: graph.zero(x.kind) if x.value == 0 else x, operand, cost=0)
    seed.is_seed = len(type.shape) == 2
    return seed


@rule("platform_index")
def _platform(graph: Graph, type: Type, *, platforms: Any) -> Array:
    own = {ANY_KERNEL, "cpu", *[PLATFORM] * (graph.limits.axis == WIDEST_AXIS)}
    fitting = (k for k, names in enumerate(platforms) if not names or own & {*names})
    if (choice := next(fitting, None)) is None:
        raise Unsupported("a platform_dependent branch has no form for a CPU")
    return scalar(graph.constant(choice, type.kind))


@rule("cond")
def _cond(
    graph: Graph,
    types: list[Type],
    index: Array,
    *operands: Array,
    branches: Any,
    branches_platforms: Any = None,
) -> Arrays:
    flags = [index.nodes[0].equals(each) for each in range(len(branches) - 1)]
    # As in XLA, an index out of range takes the last branch.
    flags.append(~functools.reduce(Node.__or__, flags, graph.constant(False, "bool")))
    bodies = [functools.partial(evaluate, graph, each, operands) for each in branches]
    if len(branches) == 2 and (raising := checks.raising_call(branches[1])):
        message = evaluate(graph, branches[1], operands, raising.invars)[0].nodes[0]
        graph.fail(where(flags[1], checks.code_of(graph.checks, raising, message), 0))
        return bodies[0]()
    if flags[0].value is not None or sum(map(_work, branches)) > _SHORT_BRANCHES:
        return choose(graph, types, flags, bodies)  # type: ignore[arg-type]
    before, chosen = graph.error, bodies[-1]()
    for flag, body in zip(flags[:-1], bodies, strict=False):
        error, graph.error = graph.error, before
        with graph.assuming(flag):
            pairs = zip(body(), chosen, strict=True)
        graph.error = where(flag, graph.error, error)
        chosen = [mapped(yes.type, where, scalar(flag), yes, no) for yes, no in pairs]
    return chosen


@rule("while")
def _while(
    graph: Graph,
    types: list[Type],
    *operands: Array,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> Arrays:
    tested, rest = operands[:cond_nconsts], operands[cond_nconsts:]
    if cond_jaxpr.out_avals[0].shape:
        return _batched_while(graph, tested, rest, cond_jaxpr, body_jaxpr, body_nconsts)
    running = lambda carry: evaluate(graph, cond_jaxpr, [*tested, *carry])[0].nodes[0]
    body = lambda carry: evaluate(graph, body_jaxpr, [*rest[:body_nconsts], *carry])
    return repeat_while(graph, running, body, list(rest[body_nconsts:]))[0]


def _batched_while(
    graph: Graph, tested: Any, rest: Any, test: Any, step: Any, constants: int
) -> Arrays:
    """A `vmap` inside the problem leaves a flag for each entry of the carry's leading axes."""
    # They are carried: computed again, they might all be false in a loop that goes on.
    with_flags = lambda carry: evaluate(graph, test, [*tested, *carry]) + carry
    keep = lambda flag, new, old: jax.numpy.where(flag.T, new.T, old.T).T

    def body(carry: Arrays) -> Arrays:
        flag, *before = carry
        pairs = zip(evaluate(graph, step, [*rest[:constants], *before]), before, strict=True)
        return with_flags([expand(graph, keep, flag, *pair)[0] for pair in pairs])

    running = lambda carry: expand(graph, jax.numpy.any, carry[0])[0].nodes[0]
    return repeat_while(graph, running, body, with_flags(list(rest[constants:])))[0][1:]


@rule("scan")
def _scan(
    graph: Graph,
    types: list[Type],
    *operands: Array,
    jaxpr: Any,
    length: int,
    reverse: bool,
) -> Arrays:
    # Versions of JAX count the three kinds of operand differently, but the ranks tell them apart.
    count = sum(len(x.shape) == y.ndim for x, y in zip(types, jaxpr.out_avals, strict=True))
    whole = sum(len(x.shape) == y.ndim for x, y in zip(operands, jaxpr.in_avals, strict=True))

    def body(position: Position, carry: Arrays) -> tuple[Arrays, Arrays]:
        rows = [row(each, position) for each in operands[whole:]]
        outputs = evaluate(graph, jaxpr, [*operands[: whole - count], *carry, *rows])
        return outputs[:count], outputs[count:]

    start, unroll = list(operands[whole - count : whole]), unrolls(graph, length, jaxpr)
    return repeat(graph, length, body, start, types[count:], reverse=reverse, unroll=unroll)
