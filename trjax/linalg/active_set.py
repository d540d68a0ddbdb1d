"""Which limits hold the projection onto a polyhedron (Goldfarb and Idnani 1983).

The method only ever holds independent rows, so repeated and redundant ones need no care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..control import while_loop
from .arithmetic import Flag, Matrix, Scalar, Vector, divide, dot, epsilon, largest, matmul


class _Held(NamedTuple):
    """The rows held, in as many slots as there are variables."""

    rows: Int[Array, " n"]  # -1 in an empty slot
    signs: Vector  # 1 for an upper limit, -1 for a lower one
    multipliers: Vector
    duals: Matrix  # row k has product 1 with the normal in slot k, and 0 with the others
    projector: Matrix  # onto the directions that keep them all


class _Search(NamedTuple):
    x: Vector
    held: _Held
    settled: Bool[Array, " m+n"]  # held, or an equality that the held ones imply
    row: Int[Array, ""]  # the one being brought in, or -1
    sign: Scalar
    multiplier: Scalar
    iterations: Int[Array, ""]
    running: Flag


def nearest_point(y: Vector, matrix: Matrix, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The point, and 1 for each active upper limit and -1 for a lower one. It has no derivative.

    `matrix` has rows of length one or zero. The limits are those of its rows, then those of the
    variables. If they contradict each other, the result is the last independent set tried.
    """
    y, matrix, lower, upper = lax.stop_gradient((y, matrix, lower, upper))
    size, rounding = len(y), 16 * epsilon(y)
    is_equality = lower == upper
    values_at = lambda x: jnp.concatenate([matmul(matrix, x), x])

    def iterate(search: _Search) -> _Search:
        x, held, values = search.x, search.held, values_at(search.x)
        slack = rounding * jnp.concatenate([matmul(jnp.abs(matrix), jnp.abs(x)), jnp.abs(x)])
        excess = jnp.maximum(values - upper, lower - values) - slack
        # Equalities come first, violated or not, since they always belong to the face.
        urgency = jnp.where(search.settled, 0, jnp.where(is_equality, jnp.inf, excess))
        new = search.row < 0
        row = jnp.where(new, jnp.argmax(urgency).astype(jnp.int32), search.row)
        sign = jnp.where(new, jnp.where(values[row] > upper[row], 1, -1), search.sign)
        picked = sign * (jnp.arange(len(lower)) == row)
        normal = matmul(picked[: len(matrix)], matrix) + picked[len(matrix) :]
        gap = sign * (values[row] - jnp.where(sign > 0, upper[row], lower[row]))

        direction = matmul(held.projector, matmul(held.projector, normal))
        trade, square = matmul(held.duals, normal), dot(direction, direction)
        independent = (square > (64 * rounding) ** 2) & jnp.any(held.rows < 0)
        full = jnp.where(independent, divide(gap, square), jnp.inf)
        releasable = (
            (held.rows >= 0) & ~is_equality[held.rows] & (trade > rounding * largest(trade))
        )
        limits = jnp.where(releasable, divide(held.multipliers, trade), jnp.inf)
        slot, length = jnp.argmin(limits), jnp.minimum(full, jnp.min(limits))
        # No step can satisfy this row: it is implied to rounding, or the polyhedron is empty.
        passed, adds = jnp.isinf(length), full <= length
        goes_on = ~new | (urgency[row] > 0)
        length = jnp.where(passed | ~goes_on, 0, length)

        multiplier = jnp.where(new, 0, search.multiplier) + length
        changed, changes = jnp.where(adds, row, held.rows[slot]), goes_on & ~passed
        here = changes & (jnp.arange(size) == jnp.where(adds, jnp.argmin(held.rows), slot))
        held = _Held(
            jnp.where(here, jnp.where(adds, row, -1), held.rows),
            jnp.where(here, sign, held.signs),
            jnp.where(here, adds * multiplier, held.multipliers - length * trade),
            *_updated(held, here, adds, jnp.where(adds, direction, held.duals[slot]), trade),
        )
        return _Search(
            x - jnp.where(independent, length, 0) * direction,
            held,
            jnp.where(goes_on & (jnp.arange(len(lower)) == changed), adds, search.settled),
            jnp.where(adds, -1, row),
            sign,
            multiplier,
            search.iterations + 1,
            goes_on & (search.iterations < 10 * (len(lower) + 10)),
        )

    zeros, zero, none = jnp.zeros_like(y), jnp.zeros_like(y, shape=()), jnp.asarray(-1, jnp.int32)
    identity = jnp.eye(size, dtype=y.dtype)
    held = _Held(jnp.full(size, none), zeros, zeros, 0 * identity, identity)
    start = _Search(y, held, jnp.zeros(len(lower), bool), none, zero, zero, none, none < 0)
    x, held, *_ = while_loop(lambda search: search.running, iterate, start)
    return x, jnp.zeros_like(lower).at[held.rows].add(jnp.where(held.rows >= 0, held.signs, 0))


def _updated(
    held: _Held, here: Bool[Array, " n"], adds: Flag, vector: Vector, trade: Vector
) -> tuple[Matrix, Matrix]:
    """The duals and the projector after the slot `here`, if any, is filled or emptied. `vector` is
    the new normal's free part, or the old one's dual."""
    inverse = jnp.where(jnp.any(here), divide(vector, dot(vector, vector)), 0)
    shares = jnp.where(adds, here - trade, -matmul(held.duals, vector))
    duals = jnp.where((here & ~adds)[:, None], 0, held.duals + jnp.outer(shares, inverse))
    return duals, held.projector + jnp.outer(jnp.where(adds, -vector, vector), inverse)
