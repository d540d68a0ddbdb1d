"""Small factorisations and convolutions, written in JAX's simpler operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, Index, Type
from ..graph import Graph
from ..kinds import Unsupported
from ..node import Node
from .reductions import contract, merger, product
from .registry import rule
from .translate import expand

_LARGEST = 32  # beyond this order LAPACK is faster


def _each_matrix(graph: Graph, name: str, function: Callable[..., Any], *operands: Array) -> Any:
    shape = operands[0].shape
    if max(shape[-2:]) > _LARGEST:
        raise Unsupported(f"a {name} of size {shape} is too large to gain")
    if operands[0].kind[0] == "c":
        raise Unsupported(f"the kernel lacks the operation {name} on complex numbers")
    for _ in shape[:-2]:
        function = jax.vmap(function)
    return expand(graph, function, *operands)


def _count(turns: int, body: Callable[[Any, Any], Any], start: Any) -> Any:
    return lax.scan(lambda carry, k: (body(k, carry), None), start, np.arange(turns, dtype="i4"))[0]


@rule("cholesky")
def _cholesky(graph: Graph, type: Type, matrix: Array) -> Array:
    def factor(matrix: jax.Array) -> jax.Array:
        places = np.arange(len(matrix))

        def column(k: jax.Array, lower: jax.Array) -> jax.Array:
            rest = matrix[:, k] - jnp.where(places < k, lower, 0) @ lower[k]
            return lower.at[:, k].set(jnp.where(places >= k, rest / jnp.sqrt(rest[k]), 0))

        lower = _count(len(matrix), column, jnp.zeros_like(matrix))
        return jnp.where(jnp.all(lower[places, places] > 0), lower, jnp.nan)

    return _each_matrix(graph, "cholesky", factor, matrix)[0]


@rule("triangular_solve")
def _triangular_solve(
    graph: Graph,
    type: Type,
    matrix: Array,
    right: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    transposes = transpose_a == left_side

    def solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
        matrix, places = matrix.T if transposes else matrix, np.arange(len(matrix))

        def substitute(turn: jax.Array, x: jax.Array) -> jax.Array:
            k = turn if lower != transposes else len(matrix) - 1 - turn
            known = (places < k if lower != transposes else places > k)[:, None]
            rest = x[k] - jnp.sum(jnp.where(known, matrix[k][:, None] * x, 0), axis=0)
            return x.at[k].set(rest if unit_diagonal else rest / matrix[k, k])

        x = _count(len(matrix), substitute, right if left_side else right.T)
        return x if left_side else x.T

    return _each_matrix(graph, "triangular_solve", solve, matrix, right)[0]


@rule("lu")
def _lu(graph: Graph, types: list[Type], matrix: Array) -> list[Array]:
    def factor(matrix: jax.Array) -> Any:
        rows, columns = (np.arange(extent, dtype="i4") for extent in matrix.shape)

        def eliminate(k: jax.Array, carry: Any) -> Any:
            work, pivots, order = carry
            pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(work[:, k]), -1)).astype("i4")
            top = work[pivot]
            work = jnp.where((rows == pivot)[:, None], work[k], work).at[k].set(top)
            order = jnp.where(rows == pivot, order[k], order).at[k].set(order[pivot])
            factors = (work[:, k] / jnp.where(top[k] == 0, 1, top[k]))[:, None]
            changed = jnp.where(columns == k, factors, work - factors * top)
            below = (rows > k)[:, None] & (columns >= k)
            return jnp.where(below, changed, work), pivots.at[k].set(pivot), order

        turns = min(matrix.shape)
        return _count(turns, eliminate, (matrix, jnp.zeros(turns, "i4"), jnp.asarray(rows)))

    return _each_matrix(graph, "lu", factor, matrix)


@rule("conv_general_dilated")
def _convolve(
    graph: Graph,
    type: Type,
    signal: Array,
    kernel: Array,
    *,
    window_strides: Any,
    padding: Any,
    lhs_dilation: Any,
    rhs_dilation: Any,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
) -> Array:
    if feature_group_count != 1 or batch_group_count != 1:
        raise Unsupported("the kernel lacks the operation conv_general_dilated in groups")
    signal_axes, kernel_axes, result_axes = dimension_numbers
    gaps = [(*ends, step - 1) for ends, step in zip(padding, lhs_dilation, strict=True)]
    spread = lambda x: lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * 2 + gaps)
    padded = expand(graph, lambda x: spread(x.transpose(signal_axes)), signal)[0].settled()
    extents = tuple(kernel.shape[axis] for axis in kernel_axes[1:])
    to_kernel = merger(kernel_axes)

    def term(index: Index, inner: Index) -> Node:
        batch, feature, *corner = (index[axis] for axis in result_axes)
        steps = zip(corner, window_strides, inner[1:], rhs_dilation, strict=True)
        value = padded.at((batch, inner[0], *(i * int(m) + j * int(n) for i, m, j, n in steps)))
        return product(type.kind, value, kernel.at(to_kernel((feature, *inner))))

    return contract(graph, type, extents, "add", term, signal.is_dense or kernel.is_dense)
