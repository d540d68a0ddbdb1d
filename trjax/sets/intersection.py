"""Several sets as one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..control import while_loop
from ..linalg.arithmetic import Matrix, Vector, dot, epsilon, largest
from ..options import check_dense_size
from .base import AbstractSet, Projected, Violation
from .bounds import Bounds
from .custom import Projection
from .norms import Simplex
from .ordered import Ordered
from .polyhedron import Polyhedron

_MOST_SWEEPS = 5000


class Group(AbstractSet):
    """Sets that are projected onto together. Its multiplier has an entry for each."""

    members: tuple[AbstractSet, ...]
    bounded: bool = eqx.field(static=True)

    @property
    def _is_polyhedral(self) -> bool:  # type: ignore[override]
        return all(each._is_polyhedral for each in self.members)

    @property
    def _takes_weights(self) -> bool:  # type: ignore[override]
        return all(each._takes_weights for each in self.members)

    @property
    def is_polyhedron(self) -> bool:
        """Whether it is given by rows, so that a projection is itself a quadratic program."""
        is_linear = all(isinstance(each, Polyhedron | Simplex | Ordered) for each in self.members)
        return is_linear and (len(self.members) > 1 or isinstance(self.members[0], Polyhedron))

    def _violation(self, x: Vector) -> Violation:
        parts = [each._violation(x) for each in self.members]
        return jax.tree.map(lambda *each: jnp.concatenate([jnp.ravel(one) for one in each]), *parts)

    def _conditions(self, x: Vector) -> Any:
        parts = [each._conditions(x) for each in self.members]
        if any(part is None for part in parts):
            return None
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        first, *rest = self.members
        if not rest and not (self.bounded and isinstance(first, Projection)):
            alone = first._project(y, weights, bounds)
            return alone._replace(multiplier=(alone.multiplier,))
        if self.is_polyhedron:
            return _stacked(self.members, y, weights, bounds)
        # The last projection is the one that holds exactly, so it is the one with the bounds.
        own = Bounds.absent(y) if isinstance(first, Projection) else bounds
        second = lambda y: Projected(bounds.clip(y), (), jnp.zeros_like(y))
        if rest:
            second = lambda y: Group(tuple(rest), self.bounded)._project(y, weights, bounds)
        return _dykstra(lambda y: first._project(y, weights, own), second, y)


def rows_of(member: Any, y: Vector) -> tuple[Matrix, Vector, Vector]:
    matrix, limits = jax.jacfwd(member._conditions, has_aux=True)(jnp.zeros_like(y))
    return matrix, limits.lower, limits.upper


def _stacked(
    members: tuple[AbstractSet, ...], y: Vector, weights: Vector, bounds: Bounds
) -> Projected:
    """Linear conditions make one polyhedron, whose projection is exact."""
    check_dense_size(len(y), "A list of linear sets", "Write all but one as a trjax.Inequality.")
    rows = [rows_of(member, y) for member in members]
    whole = Polyhedron(*map(jnp.concatenate, zip(*rows, strict=True)))._project(y, weights, bounds)
    parts = jnp.split(whole.multiplier, np.cumsum([len(each[0]) for each in rows[:-1]]))
    pairs = zip(members, parts, strict=True)
    return whole._replace(
        multiplier=tuple(part[0] if isinstance(each, Simplex) else part for each, part in pairs)
    )


def _dykstra(
    first: Callable[[Vector], Projected], second: Callable[[Vector], Projected], y: Vector
) -> Projected:
    """Dykstra's method, as the search for the correction at which both projections agree."""

    def sweep(correction: Vector) -> tuple[Projected, Projected]:
        one = first(y - correction)
        return one, second(one.x + correction)

    def disagreement(correction: Vector) -> Vector:
        one, other = sweep(correction)
        return one.x - other.x

    size = lax.stop_gradient(largest(sweep(jnp.zeros_like(y))[1].x))

    def tangent_solve(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
        def solve(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
            return _find_zero(lambda x: linear(x) - right, jnp.zeros_like(right), largest(right))

        return lax.custom_linear_solve(linear, right, solve, solve)

    solve = lambda function, start: _find_zero(function, start, size)
    one, other = sweep(lax.custom_root(disagreement, jnp.zeros_like(y), solve, tangent_solve))
    return Projected(other.x, (one.multiplier, *other.multiplier), one.normal + other.normal)


def _find_zero(function: Callable[[Vector], Vector], start: Vector, size: jax.Array) -> Vector:
    """A zero of `function`, by the iteration x += function(x), with restarted momentum."""

    def iterate(carry: tuple) -> tuple:
        count, age, last, ahead, _ = carry
        change = function(ahead)
        point = ahead + change
        age = jnp.where(dot(change, point - last) < 0, 0, age + 1)
        running = largest(change) > 4 * epsilon(start) * (size + largest(point))
        ahead = jnp.where(running, point + age / (age + 3) * (point - last), point)
        return count + 1, age, point, ahead, running & (count < _MOST_SWEEPS)

    carry = (0, jnp.zeros_like(size), start, start, jnp.asarray(True))
    return while_loop(lambda carry: carry[-1], iterate, carry)[2]
