"""A model of integer data, whose powers and differences must not wrap around."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..options import is_traced
from .equations import bind, interpret
from .in_numpy import REARRANGEMENTS
from .packing import Packed

# Modulo the range of the dtype these are exact, so a result within that range is right.
_RING = {"add", "cumprod", "cumsum", "dot_general", "integer_pow", "mul", "neg", "reduce_prod"}
_RING |= {"reduce_sum", "square", "sub"}
_ORDERING = {"abs", "max", "min", "reduce_max", "reduce_min"}
_COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}


class _Value(NamedTuple):
    array: Any
    true: Any = None  # as floats, which do not wrap; None unless `array` may have

    def real(self) -> Any:
        return jnp.asarray(self.array).astype(float) if self.true is None else self.true


def _is_integer(leaf: Any) -> bool:
    return getattr(getattr(leaf, "dtype", None), "kind", None) in ("i", "u")


def fits_floats(data: Any) -> bool:
    """Whether floats tell its integers apart. A time in seconds since 1970 needs float64."""
    limit = 2.0 ** (np.finfo(jnp.result_type(float)).nmant + 1)

    def fits(leaf: Any) -> bool:
        if is_traced(leaf):
            return limit > 2**32 or leaf.dtype.itemsize <= 2
        return bool(np.abs(np.asarray(leaf, float)).max(initial=0) <= limit)

    return all(map(fits, filter(_is_integer, jax.tree.leaves(data))))


def on_integers(function: Callable[[Any], jax.Array], data: Any, as_floats: bool) -> jax.Array:
    """`function(data)`, with floats for its integers if `as_floats` and the function takes them.

    Otherwise they stay, so that they can index, and beside each goes its true value as a float.
    """
    if not any(map(_is_integer, jax.tree.leaves(data))):
        return function(data)
    if as_floats:
        with contextlib.suppress(Exception):  # any other mistake is raised again below
            return function(jax.tree.map(lambda x: x.astype(float) if _is_integer(x) else x, data))
    packed = Packed(data)
    closed = jax.make_jaxpr(lambda packed: function(packed.unpack()))(packed)
    (output,) = interpret(closed, list(map(_Value, packed.arrays)), _rule, _Value)
    return output.array if output.true is None else output.true


def _rule(equation: Any, values: list[_Value]) -> list[_Value]:
    name, arrays = equation.primitive.name, [each.array for each in values]
    outputs, may_differ = bind(equation, arrays), any(each.true is not None for each in values)
    if not values or not _is_integer(equation.invars[-1].aval) or not (may_differ or name in _RING):
        return list(map(_Value, outputs))
    if name in _COMPARISONS:
        (real,) = bind(equation, [each.real() for each in values])
        are_right = [each.real() == jnp.asarray(each.array).astype(float) for each in values]
        return [_Value(jnp.where(are_right[0] & are_right[1], outputs[0], real))]
    if name == "convert_element_type" and jnp.issubdtype(outputs[0].dtype, jnp.inexact):
        return list(map(_Value, bind(equation, [values[0].true])))
    if name == "convert_element_type" and _is_integer(outputs[0]):
        return [_Value(outputs[0], values[0].true)]
    if name in ("dynamic_slice", "gather") and values[0].true is not None:
        return list(map(_Value, outputs, bind(equation, [values[0].true, *arrays[1:]])))
    if name == "select_n":
        return [_Value(outputs[0], lax.select_n(arrays[0], *(x.real() for x in values[1:])))]
    if name not in (*_RING, *_ORDERING, *REARRANGEMENTS) or not _is_integer(outputs[0]):
        return list(map(_Value, outputs))
    types = {key: None for key in ("preferred_element_type", "out_dtype") if key in equation.params}
    reals = bind(equation, [each.real() for each in values], **types)
    if name in _RING:
        limits = np.iinfo(outputs[0].dtype)
        fits = (reals[0] >= float(limits.min)) & (reals[0] < float(limits.max))
        reals = [jnp.where(fits, outputs[0].astype(float), reals[0])]
    return list(map(_Value, outputs, reals))
