"""Keys that are equal only for traced programs that compute the same, derivatives included.

Whatever is not understood counts by its identity, which at worst compiles again.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .equations import bind
from .packing import Identity, Static

_ORDERS = 3  # of custom rules that are followed: a Hessian needs two, and its derivative one more
_DEPTH = 8  # of the objects around a callback
_RULES = {"custom_jvp_call": jax.jvp, "custom_vjp_call": jax.vjp}
# JAX keeps the programs of jitted functions, so their keys need be found only once.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[int, Static]] = weakref.WeakKeyDictionary()


def equation_key(equation: Any, inputs: tuple[Any, ...], orders: int = _ORDERS) -> Any:
    """`inputs` are the keys of its operands."""
    primitive, options = equation.primitive, equation.params
    if primitive.name in _RULES:
        rule = _rule_key(equation, orders - 1) if orders else None
        return primitive, inputs, _key(options["call_jaxpr"], orders), rule
    return primitive, inputs, *((name, _key(each, orders)) for name, each in options.items())


def value_key(value: Any) -> Any:
    """Of a constant. A JAX array never changes, but a NumPy one may."""
    if isinstance(value, jax.Array):
        return Identity(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()


def _program_key(program: Any, orders: int) -> Any:
    jaxpr = getattr(program, "jaxpr", program)
    known = _KNOWN.setdefault(jaxpr, {})
    if orders not in known:
        names = {name: place for place, name in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        read = lambda x: (x.aval, value_key(x.val)) if isinstance(x, Literal) else names[x]
        parts: list[Any] = [name.aval for name in names]
        for equation in jaxpr.eqns:
            parts.append(equation_key(equation, tuple(map(read, equation.invars)), orders))
            names.update({name: len(names) + k for k, name in enumerate(equation.outvars)})
        known[orders] = Static(None, (*parts, *map(read, jaxpr.outvars)))
    return known[orders], *map(value_key, getattr(program, "consts", ()))


def _rule_key(equation: Any, orders: int) -> Any:
    """A rule is Python code until it is used, so use it."""
    primitive, avals = equation.primitive, [each.aval for each in equation.invars]
    fixed = equation.params.get("num_consts", 0)
    moves = [k >= fixed and jax.numpy.issubdtype(x.dtype, np.inexact) for k, x in enumerate(avals)]

    def derivative(*operands: Any) -> Any:
        def call(*moving: Any) -> Any:
            rest = iter(moving)
            inputs = [next(rest) if flag else x for x, flag in zip(operands, moves, strict=True)]
            outputs = bind(equation, inputs)
            return [each for each in outputs if jax.numpy.issubdtype(each.dtype, np.inexact)]

        moving = [x for x, flag in zip(operands, moves, strict=True) if flag]
        if _RULES[primitive.name] is jax.jvp:
            return jax.jvp(call, moving, moving)
        outputs, pull = jax.vjp(call, *moving)
        return outputs, pull(outputs)

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    try:
        return _program_key(jax.make_jaxpr(derivative)(*shapes), orders)
    except Exception as error:  # it is raised again if the solver needs this derivative
        return type(error), str(error)


def _key(value: Any, orders: int, depth: int = _DEPTH) -> Any:
    if value is None or type(value) in (int, str, bool):
        return value
    if hasattr(value, "eqns"):
        return _program_key(value, orders)
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return value_key(value)
    if depth and (members := _members(value)) is not None:
        return type(value), *(_key(each, orders, depth - 1) for each in members)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _members(value: Any) -> Any:
    """A callback reads its globals when it runs, so two of one code and cells are alike."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.MethodType):
        return Identity(value.__func__), value.__self__
    if isinstance(value, types.FunctionType):
        names = Identity(value.__code__), Identity(value.__globals__)
        given = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        return *names, *map(Identity, given), *map(Identity, value.__closure__ or ())
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
