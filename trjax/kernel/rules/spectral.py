"""Eigenvalues and singular values by Jacobi's rotations, which are the same in every lane.

Each round turns disjoint pairs of rows, and then moves the rows on as in a tournament (Brent and
Luk 1985). So all rounds share their code, and the rotations of one round overlap in time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, Type
from ..graph import Graph
from ..kinds import Unsupported
from . import orthogonal
from .matrices import at, for_each, in_turn, normalised, squared, times, unless_failed
from .registry import rule

# Beyond these, LAPACK is faster.
_LARGEST_ORDER = {"f": 24, "c": 20}
_MOST_WORK = 2**13  # the longer side times the square of the shorter
_MOST_SWEEPS = 60  # about ten are needed


class _Round(NamedTuple):
    """Pair k is the rows `first[k]` and `second[k]`. Of an odd number, one row rests."""

    first: np.ndarray
    second: np.ndarray
    # For each row of the next round:
    source: np.ndarray
    partner: np.ndarray  # of the source
    pair: np.ndarray
    side: np.ndarray  # -1 for the first of its pair, 1 for the second, and 0 at rest


def _round(order: int) -> _Round:
    moving, rows = order - 1 + order % 2, np.arange(order, dtype="i4")
    partner = moving - 1 - rows
    if moving < order:  # the last row stays, and meets the one that would rest
        partner[moving // 2], partner[-1] = moving, moving // 2
    first, source = rows[: order // 2], np.where(rows < moving, (rows + 1) % moving, rows)
    pair = np.minimum(rows, partner).clip(max=order // 2 - 1)
    return _Round(
        first,
        partner[first],
        source,
        partner[source],
        pair[source],
        np.sign(rows - partner)[source],
    )


def _is_coupled(first: jax.Array, second: jax.Array, coupling: jax.Array, tolerance: float) -> Any:
    """Relative to the two diagonal entries, so that small eigenvalues keep their digits. Never
    for NaN, or where the underflow of a square would show in the rotation."""
    epsilon, tiny = float(jnp.finfo(first.dtype).eps), float(jnp.finfo(first.dtype).tiny)
    floor = max(epsilon**6, 4 * tiny / epsilon**3)
    return squared(coupling) > tolerance**2 * (abs(first * second) + floor)


def _rotation(first: jax.Array, second: jax.Array, coupling: jax.Array, tolerance: float) -> Any:
    """The cosine and sine that diagonalise a 2 x 2 matrix, and what its second entry gains."""
    # Stricter than the test of convergence, so that rounding cannot make the two disagree.
    turns = _is_coupled(first, second, coupling, tolerance / 2)
    gap = 0.5 * (second - first)
    radius = jnp.sqrt(gap * gap + squared(coupling))
    adjacent = abs(gap) + radius
    inverse = lax.rsqrt(2 * radius * adjacent)
    signed = jnp.where(turns, jnp.where(gap < 0, -inverse, inverse), 0)
    shift = 2 * radius * (squared(coupling) * abs(signed) * signed)
    sine = times(coupling, signed)
    # Most angles are small. Their cosines, if not rounded well, would cost orthogonality.
    is_slight = squared(sine) < float(jnp.finfo(first.dtype).eps) ** 0.5
    return jnp.where(is_slight, 1 - 0.5 * squared(sine), adjacent * inverse), sine, shift


def _spread(
    round: _Round, cosine: jax.Array, sine: jax.Array, shift: jax.Array
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """A function that rotates and moves a matrix's rows, and the changes of the diagonal."""

    def spread(for_first: Any, at_rest: float, for_second: Any) -> jax.Array:
        chosen = jnp.where(round.side < 0, at(for_first, round.pair), at(for_second, round.pair))
        return jnp.where(round.side == 0, at_rest, chosen)

    own, other = spread(cosine, 1, cosine)[:, None], spread(-sine, 0, sine.conj())[:, None]

    def rotate(matrix: jax.Array) -> jax.Array:
        return times(at(matrix, round.source), own) + other * at(matrix, round.partner)

    return rotate, spread(-shift, 0, shift)


def _diagonalise(
    matrix: jax.Array, sweep: Callable[..., Any], is_rough: Callable[[jax.Array], jax.Array]
) -> tuple[Any, jax.Array, jax.Array]:
    """Whether it failed, the last matrix, and the product of the rotations."""

    def advance(carry: Any) -> Any:
        matrix, product = sweep(*carry[2:])
        return is_rough(matrix), carry[1] + 1, matrix, product

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) == 1:
        return False, matrix, identity
    start = np.True_, np.int32(0), matrix, identity
    last = lax.while_loop(lambda carry: carry[0] & (carry[1] < _MOST_SWEEPS), advance, start)
    return last[0], last[2], last[3]


def _in_rounds(step: Callable[..., Any], *pair: jax.Array) -> Any:
    order = len(pair[0])
    return for_each(order - 1 + order % 2, lambda _, pair: step(*pair), pair)


def _diagonal(matrix: jax.Array) -> jax.Array:
    return at(matrix.real, *[np.arange(len(matrix), dtype="i4")] * 2)


def _is_rough(matrix: jax.Array, tolerance: float) -> jax.Array:
    diagonal, below = _diagonal(matrix), np.tri(len(matrix), k=-1, dtype=bool)
    return (below & _is_coupled(diagonal[:, None], diagonal, matrix, tolerance)).any()


def _hermitian(matrix: jax.Array) -> jax.Array:
    """From its lower triangle alone."""
    rows, columns = (lax.broadcasted_iota("i4", matrix.shape, axis) for axis in (0, 1))
    return jnp.where(
        rows > columns, matrix, jnp.where(rows == columns, matrix.real, matrix.conj().T)
    )


def _turn_all(tolerance: float, matrix: jax.Array, product: jax.Array) -> Any:
    """One round, for a matrix that stays in registers."""
    matrix, round = _hermitian(matrix), _round(len(matrix))
    diagonal, coupling = _diagonal(matrix), at(matrix, round.first, round.second)
    ends = at(diagonal, round.first), at(diagonal, round.second)
    rotate, shifts = _spread(round, *_rotation(*ends, coupling, tolerance))
    is_diagonal, is_paired = np.eye(len(matrix), dtype=bool), round.source[:, None] == round.partner
    rotated = jnp.where(is_paired, 0, rotate(rotate(matrix).conj().T))
    return jnp.where(is_diagonal, at(diagonal, round.source) + shifts, rotated), rotate(product)


def _in_place(tolerance: float, matrix: jax.Array, product: jax.Array) -> Any:
    """One sweep over a matrix in memory, where a round would spend its time on moving rows."""
    round, rows = _round(len(matrix)), np.arange(len(matrix), dtype="i4")
    pairs: list[tuple[int, int]] = []
    for _ in range(len(rows) - 1 + len(rows) % 2):
        pairs += zip(rows[round.first], rows[round.second], strict=True)
        rows = rows[round.source]

    def put(array: jax.Array, block: jax.Array, row: Any, column: Any) -> jax.Array:
        corner = jnp.int32(row), np.int32(0), jnp.int32(column)
        return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)

    def turn(carry: Any, pair: Any) -> Any:
        (matrix, product), (p, q) = carry, pair
        first, second = at(matrix, p, 0, p).real, at(matrix, q, 0, q).real
        cosine, sine, shift = _rotation(first, second, at(matrix, p, 0, q), tolerance)

        def rotated(array: jax.Array) -> list[jax.Array]:
            a, b = at(array, p)[None], at(array, q)[None]
            return [times(a, cosine) - sine * b, times(b, cosine) + sine.conj() * a]

        for k, row, vector in zip((p, q), rotated(matrix), rotated(product), strict=True):
            matrix, product = (
                put(put(matrix, row, k, 0), row.conj().T, 0, k),
                put(product, vector, k, 0),
            )
        for value, i, j in (first - shift, p, p), (second + shift, q, q), (0, p, q), (0, q, p):
            matrix = put(matrix, jnp.full((1, 1, 1), value, matrix.dtype), i, j)
        return (matrix, product), None

    # With a third axis, the compiler never takes them for square matrices, which it may unroll.
    last = lax.scan(turn, (matrix[:, None], product[:, None]), np.array(pairs))[0]
    return tuple(each[:, 0] for each in last)


@functools.partial(jax.jit, static_argnames=("lower", "wanted", "is_small"))
def _eigenpairs(matrix: jax.Array, lower: bool, wanted: range, is_small: bool) -> Any:
    matrix, unit = normalised(_hermitian(matrix if lower else matrix.conj().T))
    tolerance = float(jnp.finfo(matrix.dtype).eps)
    in_rounds = functools.partial(_in_rounds, functools.partial(_turn_all, tolerance))
    sweep = in_rounds if is_small else functools.partial(_in_place, tolerance)
    failed, matrix, product = _diagonalise(matrix, sweep, lambda x: _is_rough(x, tolerance))
    unit = jnp.where(failed, np.nan, unit)
    values, places = lax.sort_key_val(_diagonal(matrix), lax.iota("i4", len(matrix)))
    values, places = (each[wanted.start : wanted.stop] for each in (values, places))
    return unless_failed(unit > 0, at(product, places).conj().T), values * unit


@rule("eigh")
def _eigh(
    graph: Graph,
    types: list[Type],
    x: Array,
    *,
    lower: bool,
    sort_eigenvalues: bool,
    subset_by_index: Any,
    algorithm: Any,
) -> list[Array]:
    if x.shape[-1] > _LARGEST_ORDER[x.kind[0]]:
        raise Unsupported(f"eigh of size {x.shape} is too large to gain")
    wanted = range(*subset_by_index or x.shape[-1:])
    is_small = x.shape[-1] ** 2 <= graph.limits.dense
    function = functools.partial(_eigenpairs, lower=lower, wanted=wanted, is_small=is_small)
    return in_turn(graph, types, function, x)


@functools.partial(jax.jit, static_argnames=("vectors", "full"))
def _singular_triples(matrix: jax.Array, vectors: bool, full: bool) -> list[jax.Array]:
    """The shorter side's vectors are turned until they are orthogonal (Hestenes 1958)."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    matrix, unit = normalised(matrix.conj().T if is_tall else matrix)
    (order, length), round = matrix.shape, _round(len(matrix))
    tolerance = float(jnp.finfo(matrix.dtype).eps) * (2 + length**0.5 / 2)  # of a dot product

    def step(matrix: jax.Array, product: jax.Array) -> Any:
        first, second = at(matrix, round.first), at(matrix, round.second)
        ends, coupling = (
            (squared(first).sum(1), squared(second).sum(1)),
            (first * second.conj()).sum(1),
        )
        rotate, _ = _spread(round, *_rotation(*ends, coupling, tolerance))
        return rotate(matrix), rotate(product)

    failed, matrix, product = _diagonalise(
        matrix, functools.partial(_in_rounds, step), lambda x: _is_rough(x @ x.conj().T, tolerance)
    )
    unit = jnp.where(failed, np.nan, unit)
    squares, places = lax.sort_key_val(-squared(matrix).sum(1), lax.iota("i4", order))
    values = jnp.sqrt(abs(squares)) * unit
    if not vectors:
        return [values]
    # Unlike dividing by the values, reflections give a basis at any rank, and can complete it.
    packed, weights, _ = orthogonal.factor(at(matrix, places).conj().T)
    long = orthogonal.basis(packed, weights, length if full else order)
    short = jnp.where(_diagonal(packed.T) < 0, -1, 1)[:, None] * at(product, places)
    left, right = (long, short) if is_tall else (short.conj().T, long.conj().T)
    return [values, unless_failed(unit > 0, left), unless_failed(unit > 0, right)]


@rule("svd")
def _svd(
    graph: Graph,
    types: list[Type],
    x: Array,
    *,
    full_matrices: bool,
    compute_uv: bool,
    algorithm: Any,
) -> list[Array]:
    orthogonal.refuse_large("svd", x, most=_MOST_WORK)
    orthogonal.refuse_large("svd", x, max(x.shape[-2:]) if full_matrices and compute_uv else 0)
    function = functools.partial(_singular_triples, vectors=compute_uv, full=full_matrices)
    return in_turn(graph, types, function, x)
