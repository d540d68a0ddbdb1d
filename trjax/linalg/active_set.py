"""Which limits hold the projection onto a polyhedron (Goldfarb and Idnani 1983).

The method only ever holds independent rows, so repeated and redundant ones need no care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..control import when, while_loop
from .arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    divide,
    dot,
    entry,
    epsilon,
    largest,
    matmul,
    root,
    select,
)


class _Held(NamedTuple):
    """The rows held, in as many slots as there are variables."""

    rows: Int[Array, " n"]  # -1 in an empty slot
    signs: Vector  # 1 for an upper limit, -1 for a lower one
    multipliers: Vector
    # A full slot has its dual, whose product is 1 with its own normal and 0 with the others. The
    # empty ones have an orthonormal basis of the directions that keep them all.
    frame: Matrix


class _Entering(NamedTuple):
    row: Int[Array, ""]
    sign: Scalar
    multiplier: Scalar
    is_needed: Flag


class _Search(NamedTuple):
    x: Vector
    held: _Held
    settled: Bool[Array, " m+n"]  # held, or an equality that the held ones imply
    entering: _Entering
    iterations: Int[Array, ""]


def nearest_point(y: Vector, matrix: Matrix, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The point, and 1 for each active upper limit and -1 for a lower one. It has no derivative.

    `matrix` has rows of length one or zero. The limits are those of its rows, then those of the
    variables. If they contradict each other, the result is the last independent set tried.
    """
    y, matrix, lower, upper = lax.stop_gradient((y, matrix, lower, upper))
    size, rounding = len(y), 16 * epsilon(y)
    is_equality, zero = lower == upper, jnp.zeros_like(y, shape=())
    identity = jnp.eye(size, dtype=y.dtype)
    normals = jnp.concatenate([matrix, identity])

    def most_violated(x: Vector, settled: Bool[Array, " m+n"]) -> _Entering:
        values = jnp.concatenate([matmul(matrix, x), x])
        slack = rounding * jnp.concatenate([matmul(jnp.abs(matrix), jnp.abs(x)), jnp.abs(x)])
        excess = jnp.maximum(values - upper, lower - values) - slack
        # Equalities come first, violated or not, since they always belong to the face.
        urgency = jnp.where(settled, 0, jnp.where(is_equality, jnp.inf, excess))
        row = jnp.argmax(urgency).astype(jnp.int32)
        sign = jnp.where(values[row] > upper[row], 1, zero - 1)
        return _Entering(row, sign, zero, urgency[row] > 0)

    def iterate(search: _Search) -> _Search:
        x, held, (row, sign, multiplier, _) = search.x, search.held, search.entering
        normal = sign * entry(normals, row)
        gap = dot(normal, x) - sign * jnp.where(sign > 0, upper[row], lower[row])

        images, is_full = matmul(held.frame, normal), held.rows >= 0
        trade, free = jnp.where(is_full, images, 0), jnp.where(is_full, 0, images)
        direction, square = matmul(free, held.frame), dot(free, free)
        independent = square > (64 * rounding) ** 2
        full = jnp.where(independent, divide(gap, square), jnp.inf)
        releasable = is_full & ~is_equality[held.rows] & (trade > rounding * largest(trade))
        limits = jnp.where(releasable, divide(held.multipliers, trade), jnp.inf)
        length = jnp.minimum(full, jnp.min(limits))
        # No step can satisfy this row: it is implied to rounding, or the polyhedron is empty.
        passed, adds = jnp.isinf(length), full <= length
        length = jnp.where(passed, 0, length)

        slot = jnp.where(adds, jnp.argmax(jnp.abs(free)), jnp.argmin(limits))
        changed, multiplier = jnp.where(adds, row, held.rows[slot]), multiplier + length
        here = ~passed & (jnp.arange(size) == slot)
        held = _Held(
            jnp.where(here, jnp.where(adds, row, -1), held.rows),
            jnp.where(here, sign, held.signs),
            jnp.where(here, adds * multiplier, held.multipliers - length * trade),
            _updated(held, slot, adds & ~passed, ~adds, images, direction),
        )
        x -= jnp.where(independent, length, 0) * direction
        settled = jnp.where(jnp.arange(len(lower)) == changed, adds, search.settled)
        same = search.entering._replace(multiplier=multiplier)
        entering = select(adds, most_violated(x, settled), same)
        return _Search(x, held, settled, entering, search.iterations + 1)

    zeros, none, settled = (
        jnp.zeros_like(y),
        jnp.asarray(-1, jnp.int32),
        jnp.zeros(len(lower), bool),
    )
    held = _Held(jnp.full(size, none), zeros, zeros, identity)
    start = _Search(y, held, settled, most_violated(y, settled), none)
    running = lambda search: (
        search.entering.is_needed & (search.iterations <= 10 * (len(lower) + 10))
    )
    x, held, *_ = while_loop(running, iterate, start)
    return x, jnp.zeros_like(lower).at[held.rows].add(jnp.where(held.rows >= 0, held.signs, 0))


def _updated(
    held: _Held, slot: Int[Array, ""], fills: Flag, empties: Flag, images: Vector, direction: Vector
) -> Matrix:
    """The frame after `slot` is filled or emptied, if either. The new normal has these `images`,
    and the free part `direction`."""
    frame, is_full = held.frame, held.rows >= 0
    own, here = entry(frame, slot), (fills | empties) & (jnp.arange(len(frame)) == slot)
    vector = jnp.where(fills, direction, jnp.where(empties, own, 0))
    inverse = divide(vector, square := dot(vector, vector))
    shares = jnp.where(is_full, when(empties, lambda: matmul(frame, own), images), 0)
    # A Householder reflection turns the slot's row to `direction`, and the others away from it.
    length = jnp.where(images[slot] < 0, -1, 1) * root(square)
    mirror = divide(direction + length * own, length * (length + images[slot]))
    frame -= jnp.outer(shares, inverse) + jnp.outer(jnp.where(fills & ~is_full, images, 0), mirror)
    return jnp.where(here[:, None], jnp.where(fills, 1, root(square)) * inverse, frame)
