"""The primitives of Equinox and Lineax, of which Diffrax and Optimistix are made, and the
product of JAX's sparse matrices.

A kernel's program is that of one problem, so they mean what they do outside any `vmap`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, Type
from ..graph import Graph
from ..kinds import Unsupported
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


@rule("bcoo_dot_general")
def _sparse_product(graph: Graph, type: Type, *operands: Array, equation: Any, **_: Any) -> Array:
    """A matrix's product with an array, in any batch of `vmap`'s making."""
    (summed, other_summed), (own, others) = equation.params["dimension_numbers"]
    batch, sparse, count = operands[1].shape[:-2], operands[1].shape[-1], len(own)
    is_matrix = (sparse, len(summed), len(operands[0].shape)) == (2, 1, count + 1)
    if not is_matrix or list(own) != list(range(len(batch))) or type.kind != operands[0].kind:
        raise Unsupported.operation("bcoo_dot_general of other than a matrix")
    axis, dtype = summed[0] - count, equation.outvars[0].aval.dtype

    def one(values: jax.Array, places: jax.Array, other: jax.Array) -> jax.Array:
        picked = other.at[places[:, axis]].get(mode="fill", fill_value=0)  # padding is out of range
        terms = values.reshape(-1, *[1] * (other.ndim - 1)) * picked.astype(dtype)
        return jnp.zeros(type.shape[count:], dtype).at[places[:, 1 - axis]].add(terms, mode="drop")

    def product(values: jax.Array, places: jax.Array, other: jax.Array) -> jax.Array:
        spread = lambda x: jnp.broadcast_to(x, type.shape[:count] + x.shape[count:])
        other = jnp.moveaxis(other, (*others, *other_summed), tuple(range(count + 1)))
        function = functools.reduce(lambda inner, _: jax.vmap(inner), range(count), one)
        return function(spread(values), spread(places), other)

    return expand_equation(graph, product, equation, *operands)
