"""The QR factorisation by Householder's reflections, in LAPACK's form and with its signs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Type
from ..graph import Graph
from ..kinds import Unsupported
from .matrices import at, by_parts, for_each, in_turn, normalised, squared
from .registry import rule

_MOST_WORK = 2**15  # rows times columns times reflections, beyond which LAPACK is faster


def _reflect(matrix: jax.Array, vector: jax.Array, weight: jax.Array) -> jax.Array:
    return matrix - vector[:, None] * (weight * (vector.conj() @ matrix))


def factor(matrix: jax.Array, pivoting: bool = False) -> tuple[jax.Array, jax.Array, jax.Array]:
    """R with the reflections' vectors below it, their weights, and the order of the columns."""
    rows, columns = (np.arange(extent, dtype="i4") for extent in matrix.shape)

    def eliminate(k: jax.Array, carry: Any) -> Any:
        work, weights, order = carry
        if pivoting:
            lengths = squared(
                normalised(jnp.where((rows >= k)[:, None] & (columns >= k), work, 0))[0]
            ).sum(0)
            pivot = jnp.argmax(jnp.where(columns >= k, lengths, -1)).astype("i4")
            places = jnp.where(columns == k, pivot, jnp.where(columns == pivot, k, columns))
            work, order = at(work.T, places).T, at(order, places)
        column = at(work.T, k)
        scaled, unit = normalised(jnp.where(rows >= k, column, 0))
        first, length = at(scaled, k), jnp.sqrt(squared(scaled).sum())
        is_done = jnp.where(rows > k, column == 0, True).all() & (first.imag == 0)
        last = jnp.where(is_done, first.real, -jnp.copysign(length, first.real))
        weight = jnp.where(is_done, 0, by_parts(lambda part: part / last, last - first))
        vector = jnp.where(rows == k, 1, scaled * (1 / jnp.where(is_done, 1, first - last)))
        column = jnp.where(rows > k, vector, jnp.where(rows == k, last * unit, column))
        reflected = jnp.where(columns > k, _reflect(work, vector, weight.conj()), work)
        work = jnp.where(columns == k, column[:, None], reflected)
        return work, jnp.where(columns[:count] == k, weight, weights), order

    count = min(matrix.shape)
    return for_each(
        count, eliminate, (matrix, jnp.zeros(count, matrix.dtype), jnp.asarray(columns))
    )


def multiply(
    packed: jax.Array, weights: jax.Array, matrix: jax.Array, adjoint: bool = False
) -> Any:
    """Q, or its adjoint, times `matrix`."""
    rows, count = np.arange(len(packed), dtype="i4"), len(weights)

    def reflect(step: jax.Array, matrix: jax.Array) -> jax.Array:
        k = step if adjoint else count - 1 - step
        vector = jnp.where(rows > k, at(packed.T, k), rows == k)
        return _reflect(matrix, vector, at(weights.conj() if adjoint else weights, k))

    return for_each(count, reflect, matrix) if count else matrix


def basis(packed: jax.Array, weights: jax.Array, columns: int) -> jax.Array:
    """The first columns of Q."""
    return multiply(packed, weights, jnp.eye(len(packed), columns, dtype=packed.dtype))


def refuse_large(name: str, matrix: Array, columns: int = 0, most: int = _MOST_WORK) -> None:
    """`columns` are those of Q. A complex product counts as four."""
    shape, weight = matrix.shape[-2:], 4 if matrix.kind[0] == "c" else 1
    if 0 in shape:
        raise Unsupported.operation(f"{name} of an empty matrix")
    if weight * max(shape) * max(min(shape), columns) * min(shape) > most:
        raise Unsupported(f"{name} of size {matrix.shape} is too large to gain")


@functools.partial(jax.jit, static_argnames=("columns", "pivoting"))
def _factors(matrix: jax.Array, columns: int, pivoting: bool) -> list[jax.Array]:
    packed, weights, order = factor(matrix, pivoting)
    return [basis(packed, weights, columns), jnp.triu(packed[:columns]), *[order] * pivoting]


@rule("qr")
def _qr(
    graph: Graph,
    types: list[Type],
    x: Array,
    *,
    pivoting: bool,
    full_matrices: bool,
    use_magma: Any,
) -> list[Array]:
    columns = types[0].shape[-1]
    refuse_large("qr", x, columns)
    return in_turn(graph, types, functools.partial(_factors, columns=columns, pivoting=pivoting), x)


@rule("geqrf")
def _packed(graph: Graph, types: list[Type], x: Array) -> list[Array]:
    refuse_large("qr", x)
    return in_turn(graph, types, lambda matrix: factor(matrix)[:2], x)


@rule("householder_product")
def _unpacked(graph: Graph, type: Type, packed: Array, weights: Array) -> Array:
    refuse_large("householder_product", packed)
    return in_turn(
        graph, [type], functools.partial(basis, columns=type.shape[-1]), packed, weights
    )[0]


@rule("ormqr")
def _applied(
    graph: Graph,
    type: Type,
    packed: Array,
    weights: Array,
    x: Array,
    *,
    left: bool,
    transpose: bool,
) -> Array:
    def product(packed: jax.Array, weights: jax.Array, matrix: jax.Array) -> jax.Array:
        if left:
            return multiply(packed, weights, matrix, transpose)
        return multiply(packed, weights, matrix.conj().T, not transpose).conj().T

    refuse_large("ormqr", packed, x.shape[-1 if left else -2])
    return in_turn(graph, [type], product, packed, weights, x)[0]
