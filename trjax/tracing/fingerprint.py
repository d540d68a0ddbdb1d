"""Keys that are equal only for traced programs that compute the same, derivatives included.

Whatever is not understood counts by its identity, which at worst compiles again.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Container
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .equations import bind, shapes_of
from .packing import Identity, Static

_ORDERS = 3  # of custom rules that are followed: a Hessian needs two, and its derivative one more
_DEPTH = 8  # of the objects around a callback
_RULES = ("custom_jvp_call", "custom_vjp_call")
_MOST_OPERANDS = 4  # of a rule that is tried with each subset of their tangents
# JAX keeps the programs of jitted functions, so their keys need be found only once.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[int, Static]] = weakref.WeakKeyDictionary()


class NoDerivativeError(TypeError):
    """A custom rule that raises this has no derivative at all, so needs no key of its own."""


def jaxpr_key(jaxpr: Any, lifted: Container[tuple[int, int]] = (), orders: int = _ORDERS) -> Any:
    """It holds neither the constants, nor the literals at the `lifted` equations and operands."""
    names = {name: place for place, name in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    read = lambda x: (x.aval, value_key(x.val)) if isinstance(x, Literal) else names[x]
    parts: list[Any] = [name.aval for name in names]
    for row, equation in enumerate(jaxpr.eqns):
        operands = enumerate(equation.invars)
        inputs = tuple(x.aval if (row, column) in lifted else read(x) for column, x in operands)
        parts.append(_equation_key(equation, inputs, orders))
        names.update({name: len(names) + k for k, name in enumerate(equation.outvars)})
    return *parts, *map(read, jaxpr.outvars)


def _equation_key(equation: Any, inputs: tuple[Any, ...], orders: int) -> Any:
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
        known[orders] = Static(None, jaxpr_key(jaxpr, orders=orders))
    return known[orders], *map(value_key, getattr(program, "consts", ()))


def _rule_key(equation: Any, orders: int) -> Any:
    """A custom rule is opaque Python, so trace it, for each set of tangents that it can tell apart.

    One that cannot be described gets a key of its own. Its solver is then shared only as long as
    JAX keeps the very same program, as it does for a jitted function.
    """
    if (cases := _cases(equation)) is None:
        return object()
    try:
        programs = [_derivative(equation, moving) for moving in cases]
    except NoDerivativeError:
        return None
    except Exception:  # it may still work as the solver uses it
        return object()
    # A rule usually calls its own function, so to follow that from every case would be exponential.
    return tuple(_program_key(each, 0 if k else orders) for k, each in enumerate(programs))


def _cases(equation: Any) -> list[tuple[int, ...]] | None:
    """The sets of operands that may have a tangent, or None if they cannot all be tried."""
    places = _inexact(equation.invars, equation.params.get("num_consts", 0))
    if not places:
        return []
    if not equation.params.get("symbolic_zeros", True):  # it cannot see which have none
        return [places]
    if equation.primitive.name == "custom_vjp_call":
        # JAX keeps the structure of the residuals for the last new case only, and reuses it.
        return None if len(places + _inexact(equation.outvars)) > 2 else [places]
    if len(places) > _MOST_OPERANDS:
        return None
    sizes = range(len(places), 0, -1)
    return [each for size in sizes for each in itertools.combinations(places, size)]


def _inexact(names: Any, first: int = 0) -> tuple[int, ...]:
    is_inexact = lambda place: jax.numpy.issubdtype(names[place].aval.dtype, np.inexact)
    return tuple(filter(is_inexact, range(first, len(names))))


def _derivative(equation: Any, moving: tuple[int, ...]) -> Any:
    used = _inexact(equation.outvars)

    def derivative(operands: list[Any], tangents: list[Any], cotangents: list[Any]) -> Any:
        def call(*values: Any) -> Any:
            given = dict(zip(moving, values, strict=True))
            outputs = bind(equation, [given.get(k, x) for k, x in enumerate(operands)])
            return [outputs[place] for place in used]

        values = [operands[place] for place in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, values, tangents)
        outputs, pull = jax.vjp(call, *values)
        return outputs, pull(cotangents)

    operands = shapes_of(x.aval for x in equation.invars)
    outputs = shapes_of(x.aval for x in equation.outvars)
    tangents, cotangents = [operands[k] for k in moving], [outputs[k] for k in used]
    return jax.make_jaxpr(derivative)(operands, tangents, cotangents)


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
