"""A step of fixed work, for all lanes, in the shape that suits an accelerator.

There each branch, and each turn of a loop of unknown length, makes the host wait, and each
reduction is a launch of its own. So branches become selects, short loops are unrolled, and small
arrays become cells. Any other operation is left to `jax.vmap`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ..hints import ANY_LANE, CAREFUL, PLATFORM, SEED, TURNS
from ..tracing.in_numpy import window
from .cells import Arithmetic, Cells, cells_of, is_known

LARGEST = 64  # entries of an array that becomes cells
_MOST_TURNS = 4  # of a `loop` that is unrolled
_LONGEST_SCAN = 8


class Whole(NamedTuple):
    """An array that is not held as cells."""

    array: Any
    axis: int | None  # of the lanes, if they differ


Value = Whole | Cells


class Flattener:
    def __init__(self, lanes: int, largest: int) -> None:
        self.lanes, self.largest, self.arithmetic = lanes, largest, Arithmetic()

    def is_small(self, shape: Sequence[int], dtype: Any) -> bool:
        real = not jnp.issubdtype(dtype, jax.dtypes.extended) and np.dtype(dtype).kind in "biuf"
        return real and 0 < math.prod(shape) <= self.largest

    def value(self, array: Any, axis: int | None) -> Value:
        """`axis` is 0 or None."""
        shape = array.shape if axis is None else array.shape[1:]
        if not self.is_small(shape, array.dtype):
            return Whole(array, axis)
        if isinstance(array, np.ndarray):
            return cells_of(array.flat, shape)
        rows = array.ravel() if axis is None else array.reshape(self.lanes, -1).T
        return cells_of(
            (lax.index_in_dim(rows, x, keepdims=False) for x in range(len(rows))), shape
        )

    def whole(self, value: Value, spread: bool = False) -> Whole:
        """With an axis of lanes even if they do not differ, if `spread`."""
        if isinstance(value, Whole):
            grows = spread and value.axis is None
            return Whole(lax.broadcast(value.array, (self.lanes,)), 0) if grows else value
        if not spread and all(map(is_known, value.flat)):
            return Whole(np.array(value.tolist(), value.flat[0].dtype), None)
        if not spread and not any(cell.ndim for cell in value.flat):
            return Whole(jnp.stack(list(value.flat)).reshape(value.shape), None)
        cells = [jnp.broadcast_to(cell, (self.lanes,)) for cell in value.flat]
        return Whole(jnp.stack(cells, axis=1).reshape(self.lanes, *value.shape), 0)

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        known = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        values = {name: self._constant(each, name) for name, each in known}
        values.update(zip(jaxpr.invars, inputs, strict=True))
        read = lambda x: self._constant(x.val, x) if isinstance(x, Literal) else values[x]
        for equation in jaxpr.eqns:
            outputs = self._equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, name: Any) -> Value:
        if not self.is_small(name.aval.shape, name.aval.dtype):
            return Whole(jnp.asarray(value, name.aval.dtype), None)
        return self.value(np.asarray(value, name.aval.dtype), None)

    def _equation(self, equation: Any, operands: list[Any]) -> list[Value]:
        name, options = equation.primitive.name, equation.params
        if name == "custom_vmap_call" and _named(options["call"], ANY_LANE):
            return [cells_of([np.True_], ())]  # `when` selects within its branch
        if name in ("jit", "closed_call", "custom_jvp_call", "remat2"):
            return self.run(options.get("jaxpr", options.get("call_jaxpr")), operands)
        if name == "name" and options["name"] == CAREFUL:
            return [cells_of([np.True_], ())]  # it would run anyway, so it serves every lane
        if name == "name":
            return [self._seed(operands[0]) if options["name"] == SEED else operands[0]]
        if name == "cond":
            return self._branches(equation, operands)
        if name == "while" and (turns := _turns(options["cond_jaxpr"])) is not None:
            return self._unrolled(turns, operands, **options)
        if name == "scan" and _is_short_loop(equation):
            count = len(operands) - len(equation.outvars)
            for _ in range(options["length"]):
                operands[count:] = self.run(options["jaxpr"], operands)
            return operands[count:]
        if name == "dynamic_slice" and all(is_known(x.item()) for x in operands[1:]):
            return self._window(equation, operands[0], [x.item() for x in operands[1:]])
        rule = self.arithmetic.rule_for(equation.primitive)
        avals = [each.aval for each in (*equation.invars, *equation.outvars)]
        small = all(self.is_small(each.shape, each.dtype) for each in avals)
        widens = name == "dot_general" and len({each.dtype for each in avals}) > 1
        if rule is None or not small or widens:
            return self._mapped(equation, operands)
        outputs = rule(*operands, **options)
        return outputs if equation.primitive.multiple_results else [outputs]

    def _seed(self, value: Value) -> Value:
        if isinstance(value, Whole):
            return value
        zero = self.arithmetic.zero(value.flat[0].dtype)
        return cells_of((zero if is_known(x) and x == 0 else x for x in value.flat), value.shape)

    def _window(self, equation: Any, array: Value, starts: list[Any]) -> list[Value]:
        index = window(equation.invars[0].aval.shape, starts, equation.params["slice_sizes"])
        return (
            self._call(lambda x: x[index], [array]) if isinstance(array, Whole) else [array[index]]
        )

    def _branches(self, equation: Any, operands: list[Any]) -> list[Value]:
        """As under `vmap`, both run only if the lanes may disagree."""
        branches, (index, *rest) = equation.params["branches"], operands
        platforms = equation.params.get("branches_platforms") or ()
        if (PLATFORM,) in platforms:  # for cells, the kernel's branch suits
            small = not any(isinstance(each, Whole) for each in rest)
            return self.run(branches[platforms.index((PLATFORM,) if small else None)], rest)
        if is_known(index.item()):
            return self.run(branches[index.item()], rest)
        if len(branches) == 2 and index.item().ndim:
            return self._select(index, *(self.run(each, rest) for each in branches))
        return self._mapped(equation, operands)

    def _unrolled(self, turns: int, operands: list[Value], **options: Any) -> list[Value]:
        tested, rest = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        carry = operands[rest:]
        for _ in range(turns):
            (running,) = self.run(options["cond_jaxpr"], [*operands[:tested], *carry])
            after = self.run(options["body_jaxpr"], [*operands[tested:rest], *carry])
            carry = after[:1] + self._select(running, carry[1:], after[1:])
        return carry

    def _select(self, flag: Any, no: list[Value], yes: list[Value]) -> list[Value]:
        def pick(no: Any, yes: Any) -> Value:
            if not isinstance(no, Whole):
                return self.arithmetic.each(lax.select_n_p, flag, no, yes)
            return no if no is yes else self._call(lax.select_n, [flag, no, yes])[0]

        return list(map(pick, no, yes))

    def _mapped(self, equation: Any, operands: list[Value]) -> list[Value]:
        primitive = equation.primitive
        options = primitive.get_bind_params(equation.params)
        return self._call(lambda *arrays: primitive.bind(*arrays, **options), operands)

    def _call(self, function: Any, operands: list[Value]) -> list[Value]:
        arrays, axes = zip(*map(self.whole, operands), strict=True) if operands else ((), ())
        axis = 0 if 0 in axes else None
        outputs = (function if axis is None else jax.vmap(function, axes))(*arrays)
        return [self.value(each, axis) for each in jax.tree.leaves(outputs)]


def _named(program: Any, name: str) -> list[Any]:
    return [x for x in program.eqns if x.primitive.name == "name" and x.params["name"] == name]


def _is_short_loop(scan: Any) -> bool:
    """It neither reads nor writes rows, as a `fori_loop`."""
    body, shapes = scan.params["jaxpr"], lambda names: [x.aval.shape for x in names]
    inside = [x.shape for x in (*body.in_avals, *body.out_avals)]
    return scan.params["length"] <= _LONGEST_SCAN and inside == shapes(scan.invars + scan.outvars)


def _turns(test: Any) -> int | None:
    """The limit of a short `loop`."""
    limits = [int(each.invars[0].val) for each in _named(test, TURNS)]
    return limits[0] if limits and limits[0] <= _MOST_TURNS else None
