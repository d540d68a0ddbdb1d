"""Small factorisations, solves and convolutions, written in JAX's simpler operations."""

import functools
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
from .matrices import at, for_each, in_turn, taxicab, times, unless_failed
from .reductions import contract, merger, product
from .registry import rule
from .translate import expand

# Beyond these orders, or half of them for complex numbers, LAPACK is faster.
_LARGEST = {"cholesky": 300, "triangular_solve": 300, "lu": 32}
_BLOCK = 4


def _each_matrix(graph: Graph, name: str, function: Callable[..., Any], *operands: Array) -> Any:
    shape = operands[0].shape
    if max(shape[-2:]) > _LARGEST[name] // (2 if operands[0].kind[0] == "c" else 1):
        raise Unsupported(f"a {name} of size {shape} is too large to gain")
    for _ in shape[:-2]:
        function = jax.vmap(function)
    return expand(graph, function, *operands)


def _factor_block(block: jax.Array, known: jax.Array | None = None) -> jax.Array:
    """The Cholesky factor of `block`, or the rows below a `known` factor that give `block`."""
    places = np.arange(len(block))

    def column(k: jax.Array, work: jax.Array) -> jax.Array:
        if known is None:
            root = jnp.sqrt(work[k, k].real)
            factors = jnp.where(places > k, times(work[:, k], 1 / root), 0)
            found = jnp.where(places == k, root, factors)
        else:
            found, factors = times(work[:, k], 1 / known[k, k].real), known[:, k]
        return (
            jnp.where(places > k, work - found[:, None] * factors.conj(), work).at[:, k].set(found)
        )

    return for_each(len(block), column, block)


def _in_blocks(matrix: jax.Array) -> jax.Array:
    """With the identity in the margin."""
    count = -(-len(matrix) // _BLOCK)
    if margin := count * _BLOCK - len(matrix):
        extra = np.diag(np.arange(count * _BLOCK) >= len(matrix)).astype(matrix.dtype)
        matrix = jnp.pad(matrix, (0, margin)) + extra
    return matrix.reshape(count, _BLOCK, count, _BLOCK).swapaxes(1, 2)


def _factor_by_blocks(matrix: jax.Array) -> jax.Array:
    """Each block is summed in registers, from the finished blocks to its left."""
    blocks, order = _in_blocks(matrix), len(matrix)

    def finish(work: jax.Array, place: Any) -> tuple[jax.Array, None]:
        i, j = place
        block_at = functools.partial(at, work)

        def subtract(k: jax.Array, block: jax.Array) -> jax.Array:
            for left, right in zip(block_at(i, k).T, block_at(j, k).T.conj(), strict=True):
                block -= left[:, None] * right
            return block

        block = lax.fori_loop(np.int32(0), j, subtract, block_at(i, j))
        block = lax.cond(i == j, _factor_block, lambda x: _factor_block(x, block_at(j, j)), block)
        return work.at[i, j].set(block, mode="clip", wrap_negative_indices=False), None

    work = lax.scan(finish, blocks, np.array(np.tril_indices(len(blocks)), "i4").T)[0]
    return jnp.tril(work.swapaxes(1, 2).reshape(len(blocks) * _BLOCK, -1)[:order, :order])


@rule("cholesky")
def _cholesky(graph: Graph, type: Type, matrix: Array) -> Array:
    def factor(matrix: jax.Array) -> jax.Array:
        lower = (_factor_block if len(matrix) <= 2 * _BLOCK else _factor_by_blocks)(matrix)
        return unless_failed(lower[-1, -1].real > 0, lower)  # a failure spreads to the last entry

    return _each_matrix(graph, "cholesky", factor, matrix)[0].materialised()


def _substitute(matrix: jax.Array, right: jax.Array, lower: bool, unit: bool) -> jax.Array:
    places = np.arange(len(matrix))

    def column(step: jax.Array, x: jax.Array) -> jax.Array:
        k = step if lower else len(matrix) - 1 - step
        later, found = (places > k if lower else places < k), x[k] if unit else x[k] / matrix[k, k]
        return jnp.where(later[:, None], x - matrix[:, k, None] * found, x).at[k].set(found)

    return for_each(len(matrix), column, right)


def _substitute_by_blocks(matrix: jax.Array, right: jax.Array, lower: bool, unit: bool) -> Any:
    """It reads only the triangle, and each entry once."""
    blocks, order = _in_blocks(matrix), len(matrix)
    count, rows = len(blocks), jnp.pad(right, ((0, -order % _BLOCK), (0, 0)))
    place = lambda step: step if lower else count - 1 - step

    def finish(step: jax.Array, x: jax.Array) -> jax.Array:
        def subtract(k: jax.Array, rest: jax.Array) -> jax.Array:
            for column, found in zip(at(blocks, i, place(k)).T, at(x, place(k)), strict=True):
                rest -= column[:, None] * found
            return rest

        i = place(step)
        rest = lax.fori_loop(np.int32(0), step, subtract, at(x, i))
        found = _substitute(at(blocks, i, i), rest, lower, unit)
        return x.at[i].set(found, mode="clip", wrap_negative_indices=False)

    return for_each(count, finish, rows.reshape(count, _BLOCK, -1)).reshape(rows.shape)[:order]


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
        matrix, right = matrix.T if transposes else matrix, right if left_side else right.T
        matrix = matrix.conj() if conjugate_a else matrix
        substitute = _substitute if len(matrix) <= 2 * _BLOCK else _substitute_by_blocks
        x = substitute(matrix, right, lower != transposes, unit_diagonal)
        return x if left_side else x.T

    return _each_matrix(graph, "triangular_solve", solve, matrix, right)[0]


@rule("lu")
def _lu(graph: Graph, types: list[Type], matrix: Array) -> list[Array]:
    def factor(matrix: jax.Array) -> Any:
        rows, columns = (np.arange(extent, dtype="i4") for extent in matrix.shape)

        def eliminate(k: jax.Array, carry: Any) -> Any:
            work, pivots, order = carry
            pivot = jnp.argmax(jnp.where(rows >= k, taxicab(work[:, k]), -1)).astype("i4")
            top = work[pivot]
            work = jnp.where((rows == pivot)[:, None], work[k], work).at[k].set(top)
            order = jnp.where(rows == pivot, order[k], order).at[k].set(order[pivot])
            factors = (work[:, k] / jnp.where(top[k] == 0, 1, top[k]))[:, None]
            changed = jnp.where(columns == k, factors, work - factors * top)
            below = (rows > k)[:, None] & (columns >= k)
            return jnp.where(below, changed, work), pivots.at[k].set(pivot), order

        count = min(matrix.shape)
        return for_each(count, eliminate, (matrix, jnp.zeros(count, "i4"), jnp.asarray(rows)))

    return _each_matrix(graph, "lu", factor, matrix)


@rule("lu_pivots_to_permutation")
def _permutation(graph: Graph, type: Type, pivots: Array, *, permutation_size: int) -> Array:
    def permute(pivots: jax.Array) -> Any:
        rows = np.arange(permutation_size, dtype="i4")

        def swap(k: jax.Array, order: jax.Array) -> jax.Array:
            pivot = at(pivots, k)
            return jnp.where(
                rows == k, at(order, pivot), jnp.where(rows == pivot, at(order, k), order)
            )

        return for_each(len(pivots), swap, jnp.asarray(rows)) if len(pivots) else rows

    return expand(graph, jnp.vectorize(permute, signature="(k)->(n)"), pivots)[0]


def _solve_tridiagonal(below: Any, diagonal: Any, above: Any, right: jax.Array) -> jax.Array:
    """With exchanges of rows, which fill a second diagonal above. NaN if it is singular."""
    zero = jnp.zeros((), right.dtype)
    above = jnp.where(np.arange(len(above)) < len(above) - 1, above, 0)

    def eliminate(waiting: Any, fresh: Any) -> Any:
        """A row is its three entries from the pivot's column on, and its right side."""
        stays = taxicab(waiting[0]) >= taxicab(fresh[0])
        top = [jnp.where(stays, a, b) for a, b in zip(waiting, fresh, strict=True)]
        low = [jnp.where(stays, b, a) for a, b in zip(waiting, fresh, strict=True)]
        rest = [b - low[0] / top[0] * a for a, b in zip(top[1:], low[1:], strict=True)]
        return (*rest[:2], zero, rest[2]), top

    def substitute(later: Any, row: Any) -> Any:
        found = (row[3] - row[2] * later[1] - row[1] * later[0]) / row[0]
        return (found, later[0]), found

    first = diagonal[0], above[0], zero, right[0]
    last, rows = lax.scan(eliminate, first, [each[1:] for each in (below, diagonal, above, right)])
    end = last[3] / last[0]
    found = lax.scan(substitute, (end, jnp.zeros_like(end)), rows, reverse=True)[1]
    return unless_failed((rows[0] != 0).all() & (last[0] != 0), jnp.vstack([found, end]))


@rule("tridiagonal_solve")
def _tridiagonal_solve(
    graph: Graph, type: Type, *operands: Array, perturb_singular: bool = False
) -> Array:
    if perturb_singular:
        raise Unsupported.operation("tridiagonal_solve with perturb_singular")
    return in_turn(graph, [type], _solve_tridiagonal, *operands)[0]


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
        raise Unsupported.operation("conv_general_dilated in groups")
    signal_axes, kernel_axes, result_axes = dimension_numbers
    gaps = [(*ends, step - 1) for ends, step in zip(padding, lhs_dilation, strict=True)]
    spread = lambda x: lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * 2 + gaps)
    padded = expand(graph, lambda x: spread(x.transpose(signal_axes)), signal)[0].materialised()
    extents = tuple(kernel.shape[axis] for axis in kernel_axes[1:])
    to_kernel = merger(kernel_axes)

    def term(index: Index, inner: Index) -> Node:
        batch, feature, *corner = (index[axis] for axis in result_axes)
        steps = zip(corner, window_strides, inner[1:], rhs_dilation, strict=True)
        value = padded.at((batch, inner[0], *(i * int(m) + j * int(n) for i, m, j, n in steps)))
        return product(type.kind, value, kernel.at(to_kernel((feature, *inner))))

    return contract(graph, type, extents, "add", term, signal.is_dense or kernel.is_dense)
