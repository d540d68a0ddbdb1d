"""The bounds and linear constraints, seen from one point in scaled variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linalg.arithmetic import Matrix, Vector, divide, epsilon, largest, root, times
from ...linalg.cone import flatness, orthogonalise, unit_rows
from ...problem.problem import FlatProblem
from ...sets.bounds import Bounds


class Constraints(NamedTuple):
    """A step d, which moves x by sizes * d, is feasible if P d = d and lower <= N d <= upper."""

    projector: Matrix  # P, which keeps the equalities
    normals: Matrix  # N: rows of length one in P's range, or zero. The last n are the bounds'.
    lower: Vector  # minus the distance to each lower limit
    upper: Vector
    rounding: Vector  # of those distances

    @property
    def is_box(self) -> bool:
        return len(self.normals) == len(self.projector)

    def outward(self, distance: jax.Array) -> Matrix:
        """The outward normals of the working set: the constraints within `distance`."""
        near = jnp.concatenate([self.upper, -self.lower]) <= distance + jnp.tile(self.rounding, 2)
        return jnp.where(near[:, None], jnp.concatenate([self.normals, -self.normals]), 0)

    def longest(self, steps: Matrix) -> Vector:
        """The largest feasible share of each step."""
        moves = steps if self.is_box else times(steps, self.normals.T)
        room = jnp.maximum(jnp.where(moves > 0, self.upper, -self.lower), 0)
        error = flatness(steps) * root(jnp.sum(steps**2, axis=1, keepdims=True))
        blocks = jnp.abs(moves) > room + (0 if self.is_box else error)
        return jnp.min(jnp.where(blocks, divide(room, jnp.abs(moves)), 1), axis=1)


def constraints_at(problem: FlatProblem, x: Vector, sizes: Vector) -> Constraints:
    identity = jnp.eye(len(x), dtype=x.dtype)
    bounds = Bounds.absent(x) if problem.region is None else problem.region.bounds
    if not problem.is_coupled:
        free = identity * (bounds.lower < bounds.upper)
        return Constraints(free, free, *bounds.gaps(x, 1 / sizes), 0 * x)
    assert problem.region is not None and problem.region.body is not None
    conditions = problem.region.body._conditions
    values, limits = conditions(x)  # type: ignore[misc]
    matrix = jnp.concatenate([jax.jacfwd(lambda x: conditions(x)[0])(x), identity])  # type: ignore[index]
    values, limits = jnp.concatenate([values, x]), limits.joined(bounds)
    terms = times(jnp.abs(matrix), jnp.abs(x))
    matrix *= sizes
    unit = divide(1.0, jax.vmap(largest)(matrix))
    matrix *= unit[:, None]

    is_equality = (limits.lower == limits.upper)[:, None]
    projector = orthogonalise(jnp.where(is_equality, unit_rows(matrix), 0), identity)[1]
    normals = times(matrix, projector)
    lengths = root(jnp.sum(normals**2, axis=1))
    real = lengths > 4 * flatness(x)  # the equalities decide the other rows
    unit *= divide(1.0, jnp.where(real, lengths, 0))
    lower, upper = limits.gaps(values, unit)
    normals = unit_rows(times(jnp.where(real[:, None], unit_rows(normals), 0), projector))
    return Constraints(
        projector,
        normals,
        jnp.where(real, lower, -jnp.inf),
        jnp.where(real, upper, jnp.inf),
        4 * epsilon(x) * unit * terms,
    )
