"""Derivatives of zero, where data pins a part of a model at zero or infinity.

At t = 0, (t / b) ** c is zero for every b and c, but the chain rule gives 0 * inf. An entry is
pinned if no variable can move it. A singular operation on such an entry passes no derivative. One
that a variable does move, such as sqrt(x) at zero, keeps its infinite derivative.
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
_ROOTS = {"pow": 0, "sqrt": 0, "rsqrt": 0, "cbrt": 0, "log": 0, "div": 1, "integer_pow": 0}
# The operands of which a zero, or an infinity, fixes the result alone.
_ZERO_FIXES = {"mul": (0, 1), "div": (0, 1), "pow": (0,)}
_INFINITY_FIXES = _ZERO_FIXES | {"add": (0, 1), "sub": (0, 1)}
# They can make an infinite operand finite.
_SATURATING = {"exp", "exp2", "expm1", "logistic", "tanh", "atan", "erf", "erfc", "min", "max"}
_SATURATING |= {"select_n", "clamp", *_ROOTS} - {"sqrt", "cbrt", "log"}
_ELEMENTWISE = {*_ROOTS, *_INFINITY_FIXES, *_SATURATING, "neg", "abs", "square", "log1p", "sin"}
_ELEMENTWISE |= {"cos", "sinh", "asinh", "convert_element_type", "copy", "pvary"}
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate"}


def _root_of(equation: Any) -> int | None:
    return None if equation.params.get("y", -1) >= 0 else _ROOTS.get(equation.primitive.name)


class _Kind(NamedTuple):
    varies: bool
    zero: bool  # it may be pinned at zero
    infinite: bool


def is_at_risk(jaxpr: Any, variables: Sequence[bool], has_infinity: bool) -> bool:
    """Whether `run_guarded` could differ from JAX's own derivative. `has_infinity` is of data."""
    risks = []

    def rule(equation: Any, kinds: list[_Kind]) -> list[_Kind]:
        name, root = equation.primitive.name, _root_of(equation)
        singular = root is not None and kinds[root].zero
        infinite = (singular and name not in ("sqrt", "cbrt")) or any(x.infinite for x in kinds)
        if not any(each.varies for each in kinds):
            return [_Kind(False, True, infinite)] * len(equation.outvars)
        saturates = name in _SATURATING and any(x.infinite for x in kinds[name == "div" :])
        risks.append(saturates or (singular and (name != "div" or kinds[1].varies)))
        passes = name in (*_ELEMENTWISE, *_REARRANGING, "reduce_sum")
        zero = saturates or all(each.zero for each in kinds if each.varies)
        zero |= any(kinds[place].zero for place in _ZERO_FIXES.get(name, ()))
        return [_Kind(True, passes and zero, passes and infinite)] * len(equation.outvars)

    def constant(value: Any) -> _Kind:
        return _Kind(
            False, bool(np.ndim(value) or is_traced(value) or np.asarray(value) == 0), False
        )

    kinds = [_Kind(moves, not moves, has_infinity and not moves) for moves in variables]
    interpret(jaxpr, kinds, rule, constant)
    return any(risks)


class _Value(NamedTuple):
    array: Any
    pinned: Any  # a bool, or an array of them that broadcasts to `array`


def run_guarded(
    jaxpr: Any, inputs: Sequence[Any], variables: Sequence[bool], bind: Any
) -> list[Any]:
    rule = functools.partial(_guarded, bind)
    values = [_Value(x, not moves) for x, moves in zip(inputs, variables, strict=True)]
    return [each.array for each in interpret(jaxpr, values, rule, lambda x: _Value(x, True))]


def _guarded(bind: Any, equation: Any, values: list[_Value]) -> list[_Value]:
    name, arrays = equation.primitive.name, [each.array for each in values]
    if name in _ELEMENTWISE and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return [_guarded_entries(bind, equation, values)]
    pinned: Any = all(each.pinned is True for each in values)
    if not pinned and any(each.pinned is not False for each in values):
        masks = lambda: [jnp.broadcast_to(x.pinned, np.shape(x.array)) for x in values]
        if name in _REARRANGING:
            pinned = bind(equation, masks())[0]
        elif name == "reduce_sum":
            pinned = jnp.all(masks()[0], axis=equation.params["axes"])
    return [_Value(each, pinned) for each in bind(equation, arrays)]


def _guarded_entries(bind: Any, equation: Any, values: list[_Value]) -> _Value:
    name, root, arrays = equation.primitive.name, _root_of(equation), [x.array for x in values]
    pinned = functools.reduce(_both, (each.pinned for each in values))
    for place in _INFINITY_FIXES.get(name, ()) if pinned is not True else ():
        array, held = values[place]
        if held is not False:
            fixes = jnp.isinf(array) | (array == 0) if name in _ZERO_FIXES else jnp.isinf(array)
            pinned = pinned | (held & fixes)
    if pinned is False:
        return _Value(bind(equation, arrays)[0], False)
    singular = functools.reduce(operator.or_, map(jnp.isinf, arrays))
    singular = pinned & (singular if root is None else singular | (arrays[root] == 0))

    def cut(array: Any) -> Any:
        if isinstance(array, np.generic | np.ndarray | int | float):
            return array
        return jnp.where(singular, lax.stop_gradient(array), array)

    return _Value(cut(bind(equation, list(map(cut, arrays)))[0]), pinned)


def _both(left: Any, right: Any) -> Any:
    return False if left is False or right is False else left & right
