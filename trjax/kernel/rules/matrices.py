"""What the rules for matrices share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, Position, Type
from ..graph import Graph
from .control import Arrays, repeat, row
from .rearranging import reshape
from .translate import expand


def in_turn(
    graph: Graph, types: Sequence[Type], function: Callable[..., Any], *operands: Array
) -> Arrays:
    """`function` of one matrix after another, so that each stays in registers or in the cache."""
    rank = max(len(each.shape) for each in operands) - 2
    count = math.prod(operands[0].shape[:rank])
    flat = lambda type: Type((count, *type.shape[rank:]), type.kind)
    stacks = [reshape(graph, flat(each.type), each) for each in operands]

    def body(position: Position, _: Arrays) -> tuple[Arrays, Arrays]:
        return [], expand(graph, function, *(row(each, position) for each in stacks))

    results = repeat(graph, count, body, [], list(map(flat, types)), unroll=count == 1)
    return [reshape(graph, *each) for each in zip(types, results, strict=True)]


def for_each(count: int, body: Callable[[Any, Any], Any], start: Any) -> Any:
    return lax.scan(lambda carry, k: (body(k, carry), None), start, np.arange(count, dtype="i4"))[0]


def at(array: jax.Array, *index: Any) -> jax.Array:
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def by_parts(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    return lax.complex(function(x.real), function(x.imag)) if jnp.iscomplexobj(x) else function(x)


def times(x: jax.Array, factor: jax.Array) -> jax.Array:
    """A real factor needs two products, and not the four of a complex one."""
    return by_parts(lambda part: part * factor, x)


def unless_failed(succeeded: jax.Array, x: jax.Array) -> jax.Array:
    return by_parts(lambda part: jnp.where(succeeded, part, np.nan), x)


def taxicab(x: jax.Array) -> jax.Array:
    """The size by which LAPACK chooses pivots."""
    return abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)


def squared(x: jax.Array) -> jax.Array:
    """The square of the modulus."""
    return x.real * x.real + x.imag * x.imag if jnp.iscomplexobj(x) else x * x


def normalised(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`x` over a power of two near its largest entry, so that squares are safe, and that power.

    Both are NaN throughout unless `x` is finite."""
    sizes = lax.max(abs(x.real), abs(x.imag)) if jnp.iscomplexobj(x) else abs(x)
    largest, limits = sizes.max(), jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(largest, f"int{limits.bits}") & -(1 << limits.nmant)
    unit = lax.clamp(limits.tiny, lax.bitcast_convert_type(bits, largest.dtype), 1 / limits.tiny)
    unit = jnp.where(largest < np.inf, unit, np.nan)
    return times(x, 1 / unit), unit
