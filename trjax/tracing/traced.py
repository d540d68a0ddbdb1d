"""A user's function as it is now: traced, with its data as arguments and its program as a key.

Nothing short of running a function shows what it reads. So each call of a solver traces it again,
and a compiled solver is reused only for the same program.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from ..arrays import is_array_like
from ..control import on_mesh
from ..options import is_traced, with_fields
from .closures import has_operation
from .constant_entries import is_at_risk, run_guarded
from .data_checks import without_checks
from .equations import bind, interpret
from .fingerprint import jaxpr_key, value_key
from .narrowing import warn_if_narrowed
from .packing import Packed, Static
from .references import without_references
from .thresholds import Thresholds
from .varying import HIDDEN, axes_of, bind_hidden, hidden, hiding, mesh_context, restored, shown

_INDEXING = ("gather", "scatter", "dynamic_")
_MOST_LOOKED_AT = 100_000  # entries of an array that is searched for an infinity


class Traced(eqx.Module):
    """`function(*inputs, *args)`, for inputs like `examples`, whose arrays may be only shapes.

    Inside `jit`, or unless it `lifts`, constants stay in the program, where the compiler can use
    them. Otherwise they are data, so that new values need no new compilation. If it is
    `differentiated` by its first input, its constant entries pass no NaN (constant_entries.py), and
    callbacks on its data run now, and not with it (data_checks.py).
    """

    arrays: tuple[Any, ...]
    program: Static = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        examples: tuple[Any, ...],
        args: tuple[Any, ...] = (),
        lifts: bool = True,
        differentiated: bool = False,
    ) -> None:
        given, inputs = Packed((function, args)), Packed(examples)
        closed, output = _trace(given, inputs)
        warn_if_narrowed(given.arrays, closed.consts)
        if differentiated:  # under `shard_map`, an earlier trace has run the checks
            closed = without_checks(closed, given.arrays, runs=not HIDDEN.get())
        lifts, keeps_indices = lifts and not is_compiling(), True
        is_local = differentiated and jax.sharding.get_abstract_mesh().empty
        if is_local and (thresholds := Thresholds(closed, given.arrays)):
            keeps_indices = False  # they now come from data
            closed = _as_in_numpy(thresholds, given, inputs).evaluated(in_numpy=not lifts)
        program = _Program(closed, output, lifts, keeps_indices)
        self.arrays = (*program.take_data(), *given.arrays)
        if differentiated:
            first = len(given.arrays)
            variables = range(first, first + len(Packed(examples[0]).arrays))
            has_infinity = any(map(_has_infinity, (*closed.consts, *given.arrays)))
            if is_at_risk(program.jaxpr, variables, has_infinity):
                program.guarded = variables
        # `guarded` depends on values that are not in the key, so it joins the key.
        self.program = Static(program, (program.key, program.guarded))

    @property
    def jaxpr(self) -> Any:
        return self.program.value.jaxpr

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [each.aval.shape for each in self.jaxpr.outvars]

    def __call__(self, *inputs: Any) -> Any:
        return self.program.value.run(self.arrays, Packed(inputs).arrays)


def _trace(given: Packed, inputs: Packed, known: dict[int, Any] | None = None) -> tuple[Any, Any]:
    """The closed jaxpr and the output. The function gets some arrays of `given` as `known`."""

    def call(given: Packed, inputs: Packed) -> Packed:
        given, inputs = shown(on_mesh((given, inputs)), HIDDEN.get())
        if known:
            arrays = (known.get(place, each) for place, each in enumerate(given.arrays))
            given = with_fields(given, arrays=tuple(arrays))
        function, args = given.unpack()
        return Packed(jax.tree.map(_unwrapped, function(*inputs.unpack(), *args)))

    closed, output = jax.make_jaxpr(call, return_shape=True)(given, inputs)
    return without_references(closed), output


def _unwrapped(leaf: Any) -> Any:
    """Arithmetic with an array of xarray's gives one that holds the traced array."""
    inside = None if eqx.is_array(leaf) or not is_array_like(leaf) else getattr(leaf, "data", None)
    return inside if isinstance(inside, jax.Array) else leaf


def _as_in_numpy(thresholds: Thresholds, given: Packed, inputs: Packed) -> Thresholds:
    """In the user's own call, NumPy does the arithmetic on its arrays, so let it do so here."""
    sources = {place: given.arrays[place] for place in thresholds.sources}
    known: dict[int, Any] = {k: x.copy() for k, x in sources.items() if isinstance(x, np.ndarray)}
    if not known:
        return thresholds
    for place, each in sources.items():
        was_float = getattr(each, "weak_type", False) and each.dtype.kind == "f" and not each.shape
        if was_float and not is_traced(each):
            known[place] = float(str(each))  # its shortest digits undo a rounding to float32
    try:
        closed = without_checks(_trace(given, inputs, known)[0], given.arrays, runs=False)
        return Thresholds(closed, given.arrays)
    except Exception:  # it needs them to be JAX's arrays, to index them by a traced one, say
        return thresholds


def on_each_device(run: Callable[..., Any], read: Callable[[], tuple[Any, ...]]) -> Any:
    """`run(*read())`, where `read` traces the user's functions. It works under `shard_map` too."""
    inputs = read()
    if not jax.sharding.get_abstract_mesh().manual_axes:
        with mesh_context(inputs):
            return run(*(inputs if jax.sharding.get_abstract_mesh().empty else read()))
    if not (axes := _varying_axes(inputs)):
        return run(*inputs)
    with hiding(axes):
        inputs = read()
    return restored(run(*hidden(inputs, axes)), axes)


def _varying_axes(node: Any) -> frozenset[str]:
    if eqx.is_array(node):
        return axes_of(jax.typeof(node))
    if isinstance(node, Traced):  # it may well sum over an axis along which its data varies
        return frozenset().union(*(axes_of(x.aval) for x in node.jaxpr.outvars))
    inside = node.unpack() if isinstance(node, Packed) else node
    parts = jax.tree.leaves(inside, is_leaf=lambda each: isinstance(each, Packed | Traced))
    return frozenset().union(*(_varying_axes(each) for each in parts if each is not node))


def is_compiling() -> bool:
    return is_traced(jax.lax.iota(np.int32, 0))


def _has_infinity(array: Any) -> bool:
    """False too where that cannot be seen cheaply."""
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return False
    is_real = jnp.issubdtype(array.dtype, jnp.floating)
    return is_real and array.size <= _MOST_LOOKED_AT and bool(np.isinf(np.asarray(array)).any())


class _Program:
    guarded = range(0)  # the inputs that are variables, if it needs `run_guarded`

    def __init__(self, closed: Any, output: Packed, lifts: bool, keeps_indices: bool) -> None:
        jaxpr = self.jaxpr = getattr(closed, "jaxpr", closed)
        self.output = jax.tree.structure(output)
        self.hidden = HIDDEN.get()
        self.data: list[Any] = []
        self.kept: dict[Any, Any] = {}  # the constants that stay in the program
        self.numbers: dict[Any, list[Any]] = {}  # the lifted literals of each dtype
        self.lifted: dict[tuple[int, int], Any] = {}  # dtype and place, by equation and operand
        # Known indices make gathers free.
        indexes = functools.cache(lambda: keeps_indices and has_operation(jaxpr, _INDEXING))
        parts: list[Any] = [self.output, self.hidden]
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            is_index = lifts and jnp.issubdtype(name.aval.dtype, jnp.integer) and indexes()
            if is_traced(value) or (lifts and not is_index):
                self.data.append(value)
            else:
                self.kept[name] = value if isinstance(value, jax.Array) else np.array(value)
            parts.append(value_key(value) if name in self.kept else None)

        for row, equation in enumerate(jaxpr.eqns if lifts else ()):
            # A known exponent makes a power far cheaper.
            operands = equation.invars[:1] if equation.primitive.name == "pow" else equation.invars
            for column, operand in enumerate(operands):
                if _is_number(operand):
                    numbers = self.numbers.setdefault(operand.aval.dtype, [])
                    self.lifted[row, column] = operand.aval.dtype, len(numbers)
                    numbers.append(operand.val)
        self.key = (*parts, *jaxpr_key(jaxpr, self.lifted))

    def take_data(self) -> list[Any]:
        """The program outlives them, in JAX's cache."""
        data, self.data = self.data, []
        return [*(np.array(each, dtype) for dtype, each in self.numbers.items()), *data]

    @functools.cached_property
    def _opened(self) -> Any:
        """The jaxpr, with a constant in place of each lifted literal."""
        equations, names = list(self.jaxpr.eqns), []
        for row, column in self.lifted:
            operands = list(equations[row].invars)
            operands[column] = Var(operands[column].aval)
            names.append(operands[column])
            equations[row] = equations[row].replace(invars=operands)
        return self.jaxpr.replace(constvars=[*self.jaxpr.constvars, *names], eqns=equations)

    def run(self, arrays: tuple[Any, ...], inputs: tuple[Any, ...]) -> Any:
        rest = iter(arrays)
        numbers = {dtype: next(rest) for dtype in self.numbers}
        constants = [self.kept[x] if x in self.kept else next(rest) for x in self.jaxpr.constvars]
        constants += [numbers[dtype][place] for dtype, place in self.lifted.values()]
        closed, operands = ClosedJaxpr(self._opened, constants), [*rest, *inputs]
        apply = functools.partial(bind_hidden, self.hidden) if self.hidden else bind
        if self.guarded:
            outputs = run_guarded(closed, operands, self.guarded, apply)
        elif self.hidden:
            outputs = interpret(closed, operands, apply)
        else:
            outputs = jaxpr_as_fun(closed)(*operands)
        return jax.tree.unflatten(self.output, outputs).unpack()


def _is_number(operand: Any) -> bool:
    aval = operand.aval
    return isinstance(operand, Literal) and not aval.shape and aval.dtype.kind in "fc"
