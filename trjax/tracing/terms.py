"""The size of the terms that make up each output of a function, from its traced program.

An output's rounding error is a few units in the last place of its largest term. The derivative
cannot show that: in exp(x) - 1 the terms are of size one, however small x is. Each rule errs on the
small side, as too large a term would let a residual pass for rounding error.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.arithmetic import finite_part
from .closures import programs_in
from .equations import bind, interpret

_SUMS = {"add", "add_any", "complex", "sub"}
_SAME = {"abs", "conj", "convert_element_type", "copy", "imag", "name", "neg", "real"}
_SAME |= {"stop_gradient"}
_MOVES = {"broadcast_in_dim", "concatenate", "cumsum", "dynamic_slice", "dynamic_update_slice"}
_MOVES |= {"gather", "pad", "reshape", "rev", "scatter", "scatter-add", "select_n"}
_MOVES |= {"slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"}
_OWN = {"ceil", "cumprod", "floor", "reduce_prod", "round", "sign"}
_TAME = {"clamp", "max", "min", "mul", "square"}
_POWERS = {"cbrt", "div", "integer_pow", "pow", "rsqrt", "sqrt"}
_FADING = {"erfc", "exp", "exp2", "logistic"}  # zero by underflow alone, which leaves a mark
_CURVED = {"acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "digamma"}
_CURVED |= {"erf", "erf_inv", "expm1", "lgamma", "log", "log1p", "sin", "sinh", "tan", "tanh"}
_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat", "remat2"}


class _Sized(NamedTuple):
    value: Any
    terms: Any = None  # None for what does not depend on the variables

    @property
    def size(self) -> Array:
        return jnp.abs(self.value) if self.terms is None else self.terms


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact))


def terms_of(program: Any, data: Sequence[Any], x: Array, precision: float) -> tuple[Array, bool]:
    """For the first output of `program(*data, x)`; and whether every operation was understood."""
    reader = _Reader(precision)
    first = reader.run(program, [*map(_Sized, data), _Sized(x, jnp.abs(x))])[0]
    return finite_part(first.size), reader.is_complete


class _Reader:
    def __init__(self, precision: float) -> None:
        self.precision, self.is_complete = precision, True

    def run(self, program: Any, inputs: Sequence[_Sized]) -> list[_Sized]:
        return interpret(program, inputs, self._rule, _Sized)

    def _rule(self, equation: Any, inputs: list[_Sized]) -> list[_Sized]:
        name, values = equation.primitive.name, [each.value for each in inputs]
        if all(each.terms is None for each in inputs):
            return list(map(_Sized, bind(equation, values)))
        bodies = list(programs_in(list(equation.params.values())))
        if name in _CALLS and len(bodies) == 1:
            return self.run(bodies[0], inputs)
        if name == "cond":
            branches = [functools.partial(self._all_sized, each) for each in bodies]
            return lax.switch(values[0], branches, inputs[1:])
        if name == "scan":
            return self._scan(equation, inputs)
        outputs = bind(equation, values)
        if not any(map(_is_inexact, outputs)):
            return list(map(_Sized, outputs))
        if name in _MOVES:
            sizes = [each.size if _is_inexact(each.value) else each.value for each in inputs]
            return list(map(_Sized, outputs, bind(equation, sizes)))
        inherited = self._inherited(equation, inputs, outputs[0])
        return [self._rounded(each, inherited) for each in outputs]

    def _rounded(self, value: Any, inherited: Any) -> _Sized:
        if not _is_inexact(value):
            return _Sized(value)
        own = jnp.abs(value)
        if own.dtype == jnp.float32:  # perhaps within a function of float64
            own *= max(1.0, float(jnp.finfo(own.dtype).eps) / self.precision)
        return _Sized(value, jnp.maximum(own, jnp.asarray(inherited, own.dtype)))

    def _inherited(self, equation: Any, inputs: list[_Sized], output: Any) -> Any:
        name, options = equation.primitive.name, equation.params
        if name in _SAME:
            return inputs[0].size
        if name in _SUMS:
            return jnp.maximum(inputs[0].size, inputs[1].size)
        if name == "reduce_sum":  # independent errors add up like a random walk
            count, axes = max(inputs[0].value.size // max(output.size, 1), 1), options["axes"]
            walk = jnp.sum(inputs[0].size, axes) / count**0.5
            return jnp.maximum(walk, jnp.max(inputs[0].size, axes, initial=0))
        if name in ("reduce_max", "reduce_min"):
            is_chosen = inputs[0].value == jnp.expand_dims(output, options["axes"])
            return jnp.max(jnp.where(is_chosen, inputs[0].size, 0), options["axes"], initial=0)
        if name in ("dot_general", "conv_general_dilated"):
            return _of_products(equation, inputs)
        if name not in _TAME | _POWERS | _FADING | _CURVED:
            self.is_complete &= name in _OWN
            return 0
        # Beside a pole, or for the sine of a huge number, the slope holds over less than one
        # rounding of its argument, and would excuse any value.
        most, size = self.precision**-0.4, jnp.abs(output)
        slopes = {k: _by_slope(equation, inputs, k) for k in _varying(inputs)}
        if name in _FADING | _CURVED:
            slopes = {k: jnp.minimum(each, most * (1 + size)) for k, each in slopes.items()}
        elif name in _POWERS and options.get("y", 0) <= 0:
            steep = {k: jnp.minimum(each, most * size) for k, each in slopes.items()}
            if name == "div" and 0 in slopes:
                steep[0] = slopes[0]
            elif name == "pow" and 0 in slopes:
                steep[0] = jnp.where(jnp.real(inputs[1].value) >= 1, slopes[0], steep[0])
            slopes = steep
        mark = float(jnp.finfo(size.dtype).tiny) ** (2 / 3)
        least = jnp.where(size == 0, mark, 0) if name in _FADING else 0
        return functools.reduce(jnp.maximum, slopes.values(), least)

    def _all_sized(self, program: Any, inputs: Sequence[_Sized]) -> list[_Sized]:
        return list(map(_with_terms, self.run(program, inputs)))

    def _scan(self, equation: Any, inputs: list[_Sized]) -> list[_Sized]:
        options, body = equation.params, equation.params["jaxpr"]
        pairs = zip(equation.outvars, body.out_avals, strict=True)
        carried = sum(outer.aval.shape == inner.shape for outer, inner in pairs)
        pairs = zip(equation.invars, body.in_avals, strict=True)
        whole = sum(outer.aval.shape == inner.shape for outer, inner in pairs)
        shared, first = inputs[: whole - carried], inputs[whole - carried : whole]

        def turn(carry: list[_Sized], row: list[_Sized]) -> tuple[list[_Sized], list[_Sized]]:
            outputs = self._all_sized(body, [*shared, *carry, *row])
            return outputs[:carried], outputs[carried:]

        start = list(map(_with_terms, first))
        last, rows = lax.scan(turn, start, inputs[whole:], options["length"], options["reverse"])
        return [*last, *rows]


def _with_terms(each: _Sized) -> _Sized:
    return _Sized(each.value, each.size) if _is_inexact(each.value) else each


def _varying(inputs: list[_Sized]) -> list[int]:
    return [place for place, each in enumerate(inputs) if each.terms is not None]


def _by_slope(equation: Any, inputs: list[_Sized], place: int) -> Array:
    values = [each.value for each in inputs]
    alone = lambda value: bind(equation, [*values[:place], value, *values[place + 1 :]])[0]
    value = jnp.asarray(values[place])
    return finite_part(
        jnp.abs(jax.jvp(alone, [value], [inputs[place].terms.astype(value.dtype)])[1])
    )


def _of_products(equation: Any, inputs: list[_Sized]) -> Array:
    numbers, shape = equation.params["dimension_numbers"], inputs[1].value.shape
    summed = numbers[0][1] if equation.primitive.name == "dot_general" else numbers.rhs_spec[1:]

    def through(place: int) -> Array:
        sizes = [each.size if k == place else jnp.abs(each.value) for k, each in enumerate(inputs)]
        sizes = [each.astype(jnp.result_type(*sizes)) for each in sizes]
        return bind(equation, sizes, preferred_element_type=None)[0]

    count = max(math.prod(shape[axis] for axis in summed), 1)
    return functools.reduce(jnp.maximum, map(through, _varying(inputs))) / count**0.5
