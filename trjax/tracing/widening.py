"""A model in bfloat16 or float16, computed in float32 even where it asks for less."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .closures import programs_in
from .equations import bind, interpret
from .packing import Packed


def is_half(dtype: Any) -> bool:
    is_float = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    return is_float and dtype.itemsize < 4


def _wide(leaf: Any) -> Any:
    return leaf.astype(np.float32) if is_half(getattr(leaf, "dtype", None)) else leaf


class Widened(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, *inputs: Any) -> Any:
        function, inputs = jax.tree.map(_wide, (self.function, inputs))
        return _in_float32(lambda: Packed(function(*inputs))).unpack()


def _in_float32(function: Callable[..., Any], *examples: Any, inputs: Any = ()) -> Any:
    """Trace with `examples`, and run on `inputs`."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    outputs = interpret(closed, list(map(_wide, jax.tree.leaves(inputs))), _widened, _wide)
    return jax.tree.unflatten(jax.tree.structure(output), outputs)


def _widened(equation: Any, inputs: list[Any]) -> list[Any]:
    kinds = [each.aval.dtype for each in equation.invars]
    if not any(map(is_half, (*kinds, *(each.aval.dtype for each in equation.outvars)))):
        return bind(equation, inputs)
    name = equation.primitive.name
    if name == "custom_jvp_call" and all(jnp.issubdtype(each, jnp.floating) for each in kinds):
        examples = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        if not equation.params.get("num_consts"):
            return _with_rule(equation, examples)(inputs)
    if any(programs_in(list(equation.params.values()))) or name == "bitcast_convert_type":
        narrow = lambda x, kind: lax.convert_element_type(x, kind) if is_half(kind) else x
        return list(map(_wide, bind(equation, list(map(narrow, inputs, kinds)))))  # a loop, say
    types = {key: np.dtype("f4") for key, each in equation.params.items() if is_half(each)}
    return bind(equation, inputs, **types)


def _with_rule(equation: Any, examples: list[Any]) -> Callable[..., Any]:
    """Activations such as `relu` have rules of their own."""
    plain = lambda inputs: interpret(equation.params["call_jaxpr"], inputs, _widened, _wide)
    function = jax.custom_jvp(plain)
    rule = functools.partial(jax.jvp, functools.partial(bind, equation))
    function.defjvp(lambda *pair: _in_float32(rule, (examples,), (examples,), inputs=pair))
    return function
