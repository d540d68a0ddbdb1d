"""Operations that treat each entry by itself."""

import functools
import math
from collections.abc import Callable
from typing import Any

from jax import lax

from ..arrays import Array, Type, mapped
from ..graph import Graph
from ..kinds import Unsupported, bits_of
from ..mathematics import FUNCTIONS, complex_numbers, gamma, incomplete
from ..node import Node
from . import scalars
from .registry import rule
from .scalars import combined, comparable, ordinal

_COSTLY = 20  # so that it is stored, and not computed again


_CHEAP: dict[str, Callable[..., Node]] = {
    **{op: functools.partial(combined, op) for op in ("add", "sub", "mul", "max", "min", "eq")},
    **{op: functools.partial(combined, op) for op in ("and", "or", "xor")},
    **{op: lambda x, op=op: x.apply(op) for op in ("neg", "floor", "ceil")},
    **{
        f"shift_{direction}": functools.partial(scalars.shift, direction)
        for direction in ("left", "right_logical", "right_arithmetic")
    },
    "add_any": functools.partial(combined, "add"),
    "not": lambda x: ~x,
    "ne": lambda a, b: ~a.equals(b),
    "lt": lambda a, b: comparable(a) < comparable(b),
    "le": lambda a, b: comparable(a) <= comparable(b),
    "gt": lambda a, b: comparable(a) > comparable(b),
    "ge": lambda a, b: comparable(a) >= comparable(b),
    "eq_to": lambda a, b: ordinal(a).equals(ordinal(b)),
    "lt_to": lambda a, b: ordinal(a) < ordinal(b),
    "le_to": lambda a, b: ordinal(a) <= ordinal(b),
    "abs": scalars.magnitude,
    "sign": scalars.sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": lambda a, b, c: a.apply("fma", b, c),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: functools.reduce(lambda p, c: p * x + c, reversed(terms)),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: combined("min", combined("max", x, low), high),
    "population_count": lambda x: x.apply("ctpop"),
    "clz": lambda x: x.apply("ctlz"),
    "complex": lambda real, imaginary: real.graph.pair(real, imaginary),
    "conj": lambda x: x.graph.pair(x, x.like(0)),
}
_OTHERS: dict[str, Callable[..., Node]] = {
    **{name: lambda x, *y, f=function: x.call(f, *y) for name, function in FUNCTIONS.items()},
    "div": scalars.divide,
    "rem": scalars.remainder,
    "sqrt": lambda x: x.apply("sqrt"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": scalars.power,
    "nextafter": scalars.next_after,
    "polygamma": gamma.polygamma,
    "igamma": incomplete.igamma,
    "igammac": incomplete.igammac,
    "igamma_grad_a": incomplete.igamma_grad_a,
    "regularized_incomplete_beta": incomplete.regularized_incomplete_beta,
}


def _plain(name: str, graph: Graph, type: Type, *operands: Array) -> Array:
    function = _CHEAP.get(name) or _OTHERS.get(name)
    if any(each.kind[0] == "c" for each in operands):
        function = complex_numbers.FUNCTIONS.get(name)
    if function is None:
        raise Unsupported.operation(f"{name} on {operands[0].kind} numbers")
    cost = 1 if name in _CHEAP else 4 if name == "div" else _COSTLY
    return mapped(type, function, *operands, cost=cost)


for _name in {*_CHEAP, *_OTHERS, *complex_numbers.FUNCTIONS}:
    rule(_name)(functools.partial(_plain, _name))


@rule("convert_element_type")
def _convert(graph: Graph, type: Type, x: Array) -> Array:
    return x if x.kind == type.kind else mapped(type, lambda a: scalars.converted(a, type.kind), x)


@rule("mul")
def _multiply(graph: Graph, type: Type, a: Array, b: Array) -> Array:
    """Its result may be wider than its operands."""
    factors = (_convert(graph, Type(x.shape, type.kind), x) for x in (a, b))
    return _plain("mul", graph, type, *factors)


@rule("bitcast_convert_type")
def _bitcast(graph: Graph, type: Type, x: Array) -> Array:
    if type.shape != x.shape:
        raise Unsupported.operation("bitcast_convert_type between two widths")
    return mapped(type, lambda a: a.view(type.kind), x)


@rule("select_n")
def _select(graph: Graph, type: Type, which: Array, *cases: Array) -> Array:
    def pick(which: Node, chosen: Node, *others: Node) -> Node:
        for k, case in enumerate(others, 1):
            chosen = graph.select(which if which.kind == "bool" else which >= k, case, chosen)
        return chosen

    known = which.nodes[0].value if which.kind == "bool" and len(set(which.nodes)) == 1 else None
    return mapped(type, pick, which, *cases) if known is None else cases[min(known, len(cases) - 1)]


@rule("integer_pow")
def _integer_power(graph: Graph, type: Type, x: Array, *, y: int) -> Array:
    divide = complex_numbers.FUNCTIONS["div"] if type.kind[0] == "c" else scalars.divide
    invert = lambda a: divide(a.like(1), a)
    return mapped(type, lambda a: scalars.integer_power(a, int(y), invert), x, cost=1 + 4 * (y < 0))


@rule("round")
def _round(graph: Graph, type: Type, x: Array, *, rounding_method: Any) -> Array:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return mapped(type, (lambda a: a.apply("roundeven")) if to_even else scalars.round_away, x)


@rule("reduce_precision")
def _keep_precision(
    graph: Graph, type: Type, x: Array, *, exponent_bits: int, mantissa_bits: int
) -> Array:
    """JAX puts one that changes nothing on the residuals of `jax.checkpoint`."""
    if (exponent_bits, mantissa_bits) != {32: (8, 23), 64: (11, 52)}.get(bits_of(x.kind)):
        raise Unsupported.operation("reduce_precision")
    return x
