"""Callbacks that look only at a function's data, as tinygp's check of its times does.

They would see the same at every evaluation, and keep the solve from the kernel. So they are taken
out of the function and run once, with one call of the host for a whole batch.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir, partial_eval

from ..options import is_traced
from .closures import has_operation
from .equations import bind, interpret

# Operand k has those axes of a batch, outermost first, for which `owned[k]` is true.
CHECK = Primitive("trjax_data_callback")
CHECK.multiple_results = True
_CALLBACKS = ("debug_callback", CHECK.name)
_CONSTANT, _DATA, _VARIABLE = range(3)  # what a value depends on; any array counts as data


def without_checks(closed: Any, data: Sequence[Any], runs: bool) -> Any:
    """`closed`, whose first inputs are `data`, less the callbacks on them. It `runs` those now."""
    if not closed.effects or not has_operation(closed, _CALLBACKS):
        return closed
    levels = [_DATA if k < len(data) else _VARIABLE for k in range(len(closed.in_avals))]
    hoisted: list[bool] = []  # for each callback, in order

    def level(equation: Any, operands: list[int]) -> list[int]:
        highest = max(operands, default=_CONSTANT)
        if equation.primitive.name in _CALLBACKS:
            is_ordered = any("Ordered" in type(each).__name__ for each in equation.effects)
            hoisted.append(highest == _DATA and not is_ordered)
        if any(getattr(each.aval, "shape", ()) for each in equation.outvars):
            highest = max(highest, _DATA)
        return [_VARIABLE if equation.effects else highest] * len(equation.outvars)

    interpret(closed, levels, level, lambda x: _DATA if is_traced(x) or np.ndim(x) else _CONSTANT)
    if not any(hoisted):
        return closed

    def part(is_checks: bool, *inputs: Any) -> list[Any]:
        places = iter(hoisted)

        def rule(equation: Any, operands: list[Any]) -> list[Any]:
            is_check = equation.primitive.name in _CALLBACKS and next(places)
            if is_check:
                return _check(equation, operands) if is_checks else []
            if is_checks and equation.effects:  # no check depends on its outputs
                return [jnp.zeros(x.aval.shape, x.aval.dtype) for x in equation.outvars]
            with equation.ctx.manager:
                return bind(equation, operands)

        outputs = interpret(closed, inputs, rule, enters=lambda each, _: bool(each.effects))
        return [] if is_checks else outputs

    trace = lambda is_checks: jax.make_jaxpr(functools.partial(part, is_checks))(*closed.in_avals)
    if runs:
        checks = trace(True)
        jaxpr, used = partial_eval.dce_jaxpr(checks.jaxpr, [])
        needed = [each for each, is_used in zip(data, used, strict=False) if is_used]
        jaxpr_as_fun(ClosedJaxpr(jaxpr, checks.consts))(*needed)
    return trace(False)


def _check(equation: Any, operands: list[Any]) -> list[Any]:
    options = {"callback": equation.params["callback"], "kinds": frozenset(equation.effects)}
    options |= {"owned": equation.params.get("owned", ((),) * len(operands))}
    return CHECK.bind(*jax.lax.stop_gradient(operands), **options)


def _for_each_lane(*operands: Any, callback: Any, owned: Any, kinds: Any) -> Any:
    pairs = list(zip(map(np.asarray, operands), owned, strict=True))
    size = lambda axis: next(x.shape[sum(axes[:axis])] for x, axes in pairs if axes[axis])
    for lane in np.ndindex(*map(size, range(len(owned[0])))):
        rows = (
            x[(*(i for i, has in zip(lane, axes, strict=True) if has), ...)] for x, axes in pairs
        )
        callback(*rows)
    return []


def _add_axis(operands: Any, axes: Any, *, owned: Any, **rest: Any) -> Any:
    moved = [
        jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(operands, axes, strict=True)
    ]
    owned = tuple((axis is not None, *old) for axis, old in zip(axes, owned, strict=True))
    return CHECK.bind(*moved, owned=owned, **rest), []


def _on_host(*operands: Any, **options: Any) -> list[Any]:
    jax.debug.callback(functools.partial(_for_each_lane, **options), *operands)
    return []


CHECK.def_impl(_for_each_lane)
CHECK.def_effectful_abstract_eval(lambda *_, kinds, **rest: ([], kinds))
batching.primitive_batchers[CHECK] = _add_axis
mlir.register_lowering(CHECK, mlir.lower_fun(_on_host, multiple_results=True))
