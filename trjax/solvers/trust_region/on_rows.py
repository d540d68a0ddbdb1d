"""The minimiser of a convex model over a polyhedron, from its rows and with no search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...linalg.active_set import nearest_point
from ...linalg.arithmetic import Flag, Vector, diagonal_of, divide, epsilon, largest, root, times
from ...linalg.cholesky import cholesky
from ...linalg.quadratic import Quadratic
from ...sets.views import SetView


class Direct(NamedTuple):
    step: Vector
    sound: Flag  # the model is clearly convex, and the step is feasible


def minimise_on_rows(quadratic: Quadratic, view: SetView) -> Direct:
    """With H = L L^T, it is a projection in the variables L^T s."""
    gradient, matrix, size = quadratic.gradient, quadratic.matrix(), len(quadratic.gradient)
    rows, lower, upper = view.rows()
    height, loose = largest(diagonal_of(matrix)), epsilon(gradient) ** 0.5
    factor = cholesky(matrix * divide(1.0, height), compact=True)
    convex = factor.definite & jnp.all(factor.pivots * height > loose * diagonal_of(matrix))
    columns = jnp.where(convex, factor.forward(rows.T), 0)
    unit = divide(1.0, root(jnp.sum(columns**2, axis=0)), 1.0)
    free = jnp.full_like(gradient, jnp.inf)
    target = jnp.where(convex, -factor.forward(divide(gradient, height)), 0)
    limits = jnp.append(unit * lower, -free), jnp.append(unit * upper, free)
    nearest, sides = nearest_point(target, (columns * unit).T, *limits)
    step = factor.backward(nearest)
    if view.has_bounds:  # they are the last rows
        sides = lax.slice(sides, (len(rows) - size,), (len(rows),))
        step = jnp.where(sides < 0, view.below, jnp.where(sides > 0, view.above, step))
    values = times(rows, step)
    terms = times(jnp.abs(rows), jnp.abs(step) + jnp.abs(view.scale * view.x))
    sound = convex & jnp.all(jnp.maximum(values - upper, lower - values) <= loose * terms)
    return Direct(jnp.where(sound & (quadratic(step) < 0), step, 0), sound)
