"""The primitives of Equinox and Lineax, of which Diffrax and Optimistix are made.

A kernel's program is that of one problem, so they mean what they do outside any `vmap`.
"""

import functools
from typing import Any

from ..arrays import Array, Type
from ..graph import Graph
from .registry import rule
from .translate import expand_equation


@rule("nonbatchable", "nondifferentiable_backward", "nontraceable")
def _unchanged(graph: Graph, type: Type, x: Array, **_: Any) -> Array:
    return x


@rule("select_if_vmap")
def _first_choice(graph: Graph, type: Type, flag: Array, yes: Array, no: Array) -> Array:
    return yes


@rule("maybe_set", "vprim", "linear_solve")
def _by_implementation(graph: Graph, types: Any, *operands: Array, equation: Any, **_: Any) -> Any:
    function = functools.partial(equation.primitive.impl, **equation.params)
    return expand_equation(graph, function, equation, *operands)


@rule("unvmap_any", "unvmap_all", "unvmap_max")
def _reduced(graph: Graph, type: Type, x: Array, *, equation: Any) -> Array:
    return x if x.type == type else _by_implementation(graph, type, x, equation=equation)
