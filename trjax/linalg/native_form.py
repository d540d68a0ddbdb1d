"""Rewriting a program into the operations that XLA can compile into one native function.

XLA hands matrix products and long sums to libraries, which such a function cannot call. It writes
vector instructions of its own for a matrix times a vector, so both become products of that kind.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from .arithmetic import LARGEST_SMALL, matmul
from .closures import Closed
from .native_scatter import is_plain_scatter, scatter

# Gamma and Bessel functions would compile too, but can run several times slower.
_KNOWN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj convert_element_type
    copy cos cosh custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf
    erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite jit le log log1p logistic
    lt max min mul ne neg not one_minus_square or pad polynomial population_count pow real
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape reshard rev round
    rsqrt scan select_n shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)
_RUNNING = {"cumsum": (lax.add, 0), "cumprod": (lax.mul, 1)}
_LIBRARY_REDUCTION = 4096  # XLA compiles a reduction itself only if it has fewer entries


def is_known(equation: Any) -> bool:
    """Whether the equation can be part of a native function, as it is or rewritten."""
    name = equation.primitive.name
    if name == "dot_general" or (name == "reduce_sum" and _replacement(equation)):
        # A product of two vectors is a reduction again.
        return _is_real(equation) and _terms(equation) < _LIBRARY_REDUCTION
    if _replacement(equation):
        return True
    reduces = name.startswith(("reduce_", "arg"))
    return name in _KNOWN and not (reduces and equation.invars[0].aval.size >= _LIBRARY_REDUCTION)


def _terms(equation: Any) -> int:
    """How many numbers are summed into each entry of the result."""
    params = equation.params
    axes = (
        params["dimension_numbers"][0][0]
        if "dimension_numbers" in params
        else params.get("axes", ())
    )
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def in_native_form(function: Closed) -> Closed:
    return function.rewritten(_rewrite)


def _rewrite(program: Any) -> Any:
    """A jaxpr, or an equation's parameter, in native form. What needs no change is returned."""
    if type(program) is tuple:
        parts = tuple(map(_rewrite, program))
        return program if _same(parts, program) else parts
    if isinstance(program, Jaxpr):
        equations = list(map(_rewrite_equation, program.eqns))
        return program if _same(equations, program.eqns) else program.replace(eqns=equations)
    if isinstance(program, ClosedJaxpr):
        inner = _rewrite(program.jaxpr)
        return program if inner is program.jaxpr else program.replace(jaxpr=inner)
    return program


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _rewrite_equation(equation: Any) -> Any:
    if function := _replacement(equation):
        shapes = (
            jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars
        )
        (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _rewrite(value) for name, value in equation.params.items()}
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


def _is_real(equation: Any) -> bool:
    arrays = [each.aval for each in (*equation.invars, *equation.outvars)]
    kinds = {each.dtype.name for each in arrays}
    return kinds in ({"float32"}, {"float64"}) and all(each.size for each in arrays)


def _is_plain_product(equation: Any) -> bool:
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    return len(summed) == 1 and not batch and equation.outvars[0].aval.ndim <= 1


def _replacement(equation: Any) -> Callable[..., Array] | None:
    name, params = equation.primitive.name, equation.params
    if is_plain_scatter(equation):
        return functools.partial(scatter, name, params)
    if name in _RUNNING and equation.invars[0].aval.size:
        return functools.partial(_running, name, params["axis"], params["reverse"])
    if name not in ("dot_general", "reduce_sum", "sin", "cos") or not _is_real(equation):
        return None
    if name in ("sin", "cos"):
        is_array = equation.invars[0].aval.size > 1
        return functools.partial(_once, getattr(lax, name)) if is_array else None
    if name == "dot_general":
        plain = _is_plain_product(equation)
        return None if plain else functools.partial(_product, params["dimension_numbers"])
    entries, terms = equation.invars[0].aval.size, _terms(equation)
    many = entries >= _LIBRARY_REDUCTION or LARGEST_SMALL < terms < entries
    return functools.partial(_sum, tuple(params["axes"])) if many else None


def _grouped(array: Array, *groups: Any) -> Array:
    """`array`, with one axis for each group of its axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _others(array: Array, *taken: int) -> list[int]:
    return [axis for axis in range(array.ndim) if axis not in taken]


def _sum(axes: tuple[int, ...], array: Array) -> Array:
    kept = _others(array, *axes)
    matrix = _grouped(array, kept, axes)
    total = matmul(matrix, jnp.ones(matrix.shape[1], array.dtype))
    return total.reshape([array.shape[axis] for axis in kept])


def _product(dimensions: Any, left: Array, right: Array) -> Array:
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    rows = _others(left, *left_summed, *left_batch)
    columns = _others(right, *right_summed, *right_batch)
    shape = [left.shape[axis] for axis in (*left_batch, *rows)]
    shape += [right.shape[axis] for axis in columns]

    def one(pair: tuple[Array, Array]) -> Array:
        few, many = sorted(pair, key=len)
        product = lax.map(lambda vector: matmul(many, vector), few)
        return product if few is pair[0] else product.T

    left = _grouped(left, left_batch, rows, left_summed)
    right = _grouped(right, right_batch, columns, right_summed)
    return lax.map(one, (left, right)).reshape(shape)


def _running(name: str, axis: int, reverse: bool, array: Array) -> Array:
    (combine, neutral), terms = _RUNNING[name], jnp.moveaxis(array, axis, 0)
    step = lambda total, term: (combine(total, term),) * 2
    totals = lax.scan(step, jnp.full_like(terms[0], neutral), terms, reverse=reverse)[1]
    return jnp.moveaxis(totals, 0, axis)


def _once(function: Callable[[Array], Array], array: Array) -> Array:
    """XLA takes sines for cheap, and would compute them again for every column of a Jacobian."""
    return lax.map(function, array.ravel()).reshape(array.shape)
