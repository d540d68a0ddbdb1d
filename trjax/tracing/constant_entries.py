"""Derivatives of zero for the entries that a zero or an infinity in the data makes constant.

At t = 0, (t / b) ** c is zero for every b and c, but the chain rule gives 0 * inf. So this follows
which entries depend on no variable, and a singular operation on one passes no derivative. On any
other entry it keeps its infinite derivative, as sqrt(x) does at zero.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..options import is_traced
from .equations import interpret

# The operand whose zero is singular.
_SINGULAR = {"pow": 0, "sqrt": 0, "rsqrt": 0, "cbrt": 0, "log": 0, "div": 1, "integer_pow": 0}
# The operands of which a zero, or an infinity, fixes the result alone.
_ZERO_FIXES = {"mul": (0, 1), "div": (0, 1), "pow": (0,)}
_INFINITY_FIXES = _ZERO_FIXES | {"add": (0, 1), "sub": (0, 1)}
# They can make an infinite operand finite.
_SATURATING = {"exp", "exp2", "expm1", "logistic", "tanh", "atan", "erf", "erfc", "min", "max"}
_SATURATING |= {"select_n", "clamp", *_SINGULAR} - {"sqrt", "cbrt", "log"}
_ELEMENTWISE = {*_SINGULAR, *_INFINITY_FIXES, *_SATURATING, "neg", "abs", "square", "log1p", "sin"}
_ELEMENTWISE |= {"cos", "sinh", "asinh", "convert_element_type", "copy", "pvary"}
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate"}
_POSITIVE = {"exp", "exp2", "logistic"}
_KEEPING_SIGN = {"add", "mul", "div", "reduce_sum", "convert_element_type", *_REARRANGING}


def _singular_operand(equation: Any) -> int | None:
    return None if equation.params.get("y", -1) >= 0 else _SINGULAR.get(equation.primitive.name)


class _Kind(NamedTuple):
    varies: bool
    zero: bool  # an entry may be constant and zero
    infinite: bool  # or constant and infinite
    positive: bool = False  # every entry is, unless it underflows


def is_at_risk(jaxpr: Any, variables: range, has_infinity: bool) -> bool:
    """Whether `run_guarded` could differ from JAX's own derivative. `has_infinity` is of data."""
    risks = []

    def rule(equation: Any, kinds: list[_Kind]) -> list[_Kind]:
        name, critical = equation.primitive.name, _singular_operand(equation)
        singular = critical is not None and kinds[critical].zero
        singular &= not (name == "log" and kinds[0].positive)  # as in a mixture's likelihood
        positive = name in _POSITIVE or (name in _KEEPING_SIGN and all(x.positive for x in kinds))
        infinite = (singular and name not in ("sqrt", "cbrt")) or any(x.infinite for x in kinds)
        if not any(each.varies for each in kinds):
            return [_Kind(False, True, infinite, positive)] * len(equation.outvars)
        saturates = name in _SATURATING and any(x.infinite for x in kinds[name == "div" :])
        risks.append(saturates or (singular and (name != "div" or kinds[1].varies)))
        passes = name in (*_ELEMENTWISE, *_REARRANGING, "reduce_sum")
        zero = saturates or all(each.zero for each in kinds if each.varies)
        zero |= any(kinds[place].zero for place in _ZERO_FIXES.get(name, ()))
        return [_Kind(True, passes and zero, passes and infinite, positive)] * len(equation.outvars)

    def constant(value: Any) -> _Kind:
        if np.ndim(value) or is_traced(value):
            return _Kind(False, True, False)
        number = np.asarray(value)
        return _Kind(False, bool(number == 0), False, number.dtype.kind == "f" and bool(number > 0))

    data, variable = _Kind(False, True, has_infinity), _Kind(True, False, False)
    kinds = [variable if place in variables else data for place in range(len(jaxpr.invars))]
    interpret(jaxpr, [data] * len(jaxpr.constvars) + kinds, rule, constant)
    return any(risks)


class _Value(NamedTuple):
    array: Any
    is_constant: Any  # a bool, or an array of them that broadcasts to `array`


def run_guarded(closed: Any, inputs: Sequence[Any], variables: range, bind: Any) -> list[Any]:
    rule = functools.partial(_guarded, bind)
    values = [_Value(x, place not in variables) for place, x in enumerate(inputs)]
    return [each.array for each in interpret(closed, values, rule, lambda x: _Value(x, True))]


def _guarded(bind: Any, equation: Any, values: list[_Value]) -> list[_Value]:
    name, arrays = equation.primitive.name, [each.array for each in values]
    if name in _ELEMENTWISE and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return [_guarded_entries(bind, equation, values)]
    is_constant: Any = all(each.is_constant is True for each in values)
    if not is_constant and any(each.is_constant is not False for each in values):
        masks = lambda: [jnp.broadcast_to(x.is_constant, np.shape(x.array)) for x in values]
        if name in _REARRANGING:
            is_constant = bind(equation, masks())[0]
        elif name == "reduce_sum":
            is_constant = jnp.all(masks()[0], axis=equation.params["axes"])
    return [_Value(each, is_constant) for each in bind(equation, arrays)]


def _guarded_entries(bind: Any, equation: Any, values: list[_Value]) -> _Value:
    name, arrays = equation.primitive.name, [x.array for x in values]
    critical = _singular_operand(equation)
    is_constant = functools.reduce(_both, (each.is_constant for each in values))
    for place in _INFINITY_FIXES.get(name, ()) if is_constant is not True else ():
        array, is_fixed = values[place]
        if is_fixed is not False:
            fixes = jnp.isinf(array) | (array == 0) if name in _ZERO_FIXES else jnp.isinf(array)
            is_constant = is_constant | (is_fixed & fixes)
    if is_constant is False:
        return _Value(bind(equation, arrays)[0], False)
    singular = functools.reduce(operator.or_, map(jnp.isinf, arrays))
    singular = is_constant & (singular if critical is None else singular | (arrays[critical] == 0))

    def cut(array: Any) -> Any:
        if isinstance(array, np.generic | np.ndarray | int | float):
            return array
        return jnp.where(singular, lax.stop_gradient(array), array)

    return _Value(cut(bind(equation, list(map(cut, arrays)))[0]), is_constant)


def _both(left: Any, right: Any) -> Any:
    return False if left is False or right is False else left & right
