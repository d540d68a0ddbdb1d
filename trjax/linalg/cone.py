"""Generators of a polyhedral cone, by double description (Motzkin et al. 1953) in fixed shapes."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .arithmetic import Flag, Matrix, divide, dot, epsilon, root, times

Mask = Bool[Array, " rows"]


class Cone(NamedTuple):
    """Nonnegative multiples of the rays plus any multiples of the lines. Unused rows are zero."""

    rays: Matrix
    lines: Matrix
    overflow: Flag  # some rays are missing


class _Partial(NamedTuple):
    """The cone of the rows that are `done`."""

    rays: Matrix
    tight: Bool[Array, "rays rows"]
    done: Mask
    overflow: Flag


def flatness(like: Array) -> float:
    """Products of unit vectors below this count as zero."""
    return 8 * epsilon(like) ** 0.9


def unit_rows(matrix: Matrix) -> Matrix:
    return matrix * divide(1.0, root(jnp.sum(matrix**2, axis=-1, keepdims=True)))


def most_rays(rows: int, size: int) -> int:
    """The upper bound theorem (McMullen 1970), for a section of the cone."""
    at_rank = lambda low, high: math.comb(rows - high, low) + math.comb(rows - low - 1, high - 1)
    return max(
        [size] + [at_rank((rank - 1) // 2, rank // 2) for rank in range(3, min(size, rows) + 1)]
    )


def positions(mask: Mask, first: Array | int, count: int) -> Int[Array, " count"]:
    """Where true entries number `first` and on are, and `len(mask)` past the last of them."""
    ranks = first + jnp.arange(count, dtype=jnp.int32)
    return jnp.sum(jnp.cumsum(mask, dtype=jnp.int32) <= ranks[:, None], axis=1, dtype=jnp.int32)


def orthogonalise(rows: Matrix, projector: Matrix) -> tuple[Matrix, Matrix]:
    """An orthonormal basis of the projected rows, and the projector less their span."""

    def extend(carry: tuple[Array, Matrix, Matrix, Matrix]) -> tuple[Array, Matrix, Matrix, Matrix]:
        rank, basis, projector, rest = carry
        new = unit_rows(times(projector, rest[jnp.argmax(jnp.sum(rest**2, axis=1))]))
        basis += jnp.outer(jnp.arange(len(new)) == rank, new)
        rest -= jnp.outer(times(rest, new), new)
        return rank + 1, basis, projector - jnp.outer(new, new), rest

    remains = lambda carry: (carry[0] < len(projector)) & _any_left(carry[3])
    start = (jnp.zeros((), jnp.int32), 0 * projector, projector, times(rows, projector))
    return lax.while_loop(remains, extend, start)[1:3]


def _any_left(rows: Matrix) -> Flag:
    return jnp.any(jnp.sum(rows**2, axis=1) > flatness(rows) ** 2)


def generators(normals: Matrix, projector: Matrix, capacity: int) -> Cone:
    """The d in the projector's range with `normals @ d <= 0`. Normals have length one or zero.

    There is room for `capacity` rays, which must be at least the dimension.
    """
    size = len(projector)
    rank, cone, projector = _independent_rows(normals, projector)
    pad = lambda array: jnp.pad(array, ((0, capacity - size), (0, 0)))
    cone = cone._replace(rays=pad(cone.rays), tight=pad(cone.tight))
    cone = lax.while_loop(
        lambda cone: ~jnp.all(cone.done), lambda cone: _cut(cone, normals, rank), cone
    )
    lines = orthogonalise(jnp.eye(size, dtype=normals.dtype), projector)[0]
    return Cone(cone.rays, lines, cone.overflow)


def _independent_rows(normals: Matrix, projector: Matrix) -> tuple[Array, _Partial, Matrix]:
    """Each independent row turns one line into a ray."""

    def add(carry: tuple[Array, _Partial, Matrix, Matrix]) -> tuple[Array, ...]:
        rank, (rays, tight, done, overflow), projector, rest = carry
        row = jnp.argmax(jnp.sum(rest**2, axis=1))
        line, normal = unit_rows(times(projector, rest[row])), normals[row]
        slot, here = jnp.arange(len(line))[:, None] == rank, jnp.arange(len(done)) == row
        rays -= jnp.outer(times(rays, normal), divide(line, dot(normal, line)))
        cone = _Partial(
            jnp.where(slot, -line, unit_rows(rays)),
            jnp.where(slot, used & done, tight | (here & jnp.any(rays != 0, 1, keepdims=True))),
            done | here,
            overflow,
        )
        rest -= jnp.outer(times(rest, line), line)
        return rank + 1, cone, projector - jnp.outer(line, line), rest  # type: ignore[return-value]

    used, size = jnp.any(normals != 0, axis=1), len(projector)
    empty = _Partial(0 * projector, jnp.zeros((size, len(used)), bool), ~used, jnp.asarray(False))
    remains = lambda carry: (carry[0] < size) & _any_left(carry[3])
    start = (jnp.zeros((), jnp.int32), empty, projector, normals)
    return lax.while_loop(remains, add, start)[:3]  # type: ignore[arg-type]


def _cut(cone: _Partial, normals: Matrix, rank: Array) -> _Partial:
    """Add a dependent row: drop the rays outside it, and join them to their neighbours inside."""
    row = jnp.argmin(cone.done)
    here, heights = jnp.arange(len(normals)) == row, times(cone.rays, normals[row])
    outside, inside = heights > flatness(normals), heights < -flatness(normals)
    kept = jnp.any(cone.rays != 0, axis=1) & ~outside
    tight = cone.tight | (here & (kept & ~inside)[:, None])
    trimmed = _Partial(
        cone.rays * kept[:, None], tight & kept[:, None], cone.done | here, cone.overflow
    )

    def join(carry: tuple[Mask, _Partial]) -> tuple[Mask, _Partial]:
        waiting, (rays, tight, done, overflow) = carry
        index = jnp.argmax(waiting)
        shared = cone.tight & cone.tight[index]
        # Two rays are neighbours if no third one is tight wherever both are.
        loose = times(shared.astype(rays.dtype), (~cone.tight).astype(rays.dtype).T)
        thirds = jnp.sum((loose == 0) & (kept | outside), axis=1)
        joins = inside & (jnp.sum(shared, axis=1) >= rank - 2) & (thirds == 2)
        new = unit_rows(heights[index] * cone.rays - heights[:, None] * cone.rays[index])
        free = ~jnp.any(rays != 0, axis=1)
        source = positions(joins, 0, len(rays))[jnp.cumsum(free) - 1]
        fills = (free & (source < len(rays)))[:, None]
        return waiting & (jnp.arange(len(rays)) != index), _Partial(
            jnp.where(fills, new[source], rays),
            jnp.where(fills, shared[source] | here, tight),
            done,
            overflow | (jnp.sum(joins) > jnp.sum(free)),
        )

    waiting = outside & jnp.any(inside)
    return lax.while_loop(lambda carry: jnp.any(carry[0]), join, (waiting, trimmed))[1]
