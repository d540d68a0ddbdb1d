"""The Jacobian as a matrix or as products: its scales, and Newton's step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...control import is_reversible
from ...linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Vector,
    divide,
    finite_part,
    norm,
    root,
    times,
)
from ...linalg.square import balanced, equilibrated, solve_by_factors, solve_by_residuals
from ...problem.problem import FlatProblem
from .constants import FORCING, LEAST_SCALE, REACH, SWEEPS
from .state import Newton


class Linear(NamedTuple):
    product: Operator
    transposed: Operator
    step: Vector  # Newton's
    weights: Vector  # of the equations
    sizes: Vector  # of the variables
    scale: Vector  # the region is a ball in scale * x
    inverse: Vector  # of the scale


def linearise(
    problem: FlatProblem, x: Vector, residuals: Vector, last: Newton, wanted: Flag
) -> Linear:
    free = problem.is_free(x)
    if (jacobian := last.local.jacobian) is not None:
        return _from_matrix(jnp.where(free, finite_part(jacobian), 0), residuals, last)
    objective: Any = problem.objective
    product, transposed = objective.products(x, free)
    fixed, there = lax.stop_gradient((objective, x))
    push, pull = fixed.products(there, free)
    rows, inverse = equilibrated(push, pull, there)
    weights, scale = jnp.where(last.weights > 0, last.weights, rows), 1 / inverse
    forward = lambda vector: weights * product(inverse * vector)
    backward = lambda vector: inverse * transposed(weights * vector)
    # Near a singular Jacobian, the iterations that leave the region would be nearly all of them.
    radius = jnp.where(last.bold > 0, 0, last.room * norm(scale * last.step))
    effort = problem.precision**FORCING, SWEEPS, jnp.where(radius > 0, REACH * radius, jnp.inf)
    solve = lambda _, right: solve_by_residuals(forward, backward, right, *effort)
    right = jnp.where(wanted, -weights * residuals, 0)
    if is_reversible():
        back = lambda _, right: solve_by_residuals(backward, forward, right, *effort[:2])
        step = lax.custom_linear_solve(forward, right, solve, back)
    else:
        step = solve(forward, right)
    step = jnp.where(free, finite_part(inverse * step), 0)
    return Linear(product, transposed, step, weights, _sizes(last, step), scale, inverse)


def _sizes(last: Newton, step: Vector) -> Vector:
    """A variable that has only been zero takes its size from Newton's step."""
    return jnp.where(last.sizes > 0, last.sizes, jnp.abs(lax.stop_gradient(step)))


def _from_matrix(jacobian: Matrix, residuals: Vector, last: Newton) -> Linear:
    rows, matrix, is_empty = balanced(jacobian, last.sizes)
    step = jnp.where(is_empty, 0, finite_part(solve_by_factors(matrix, -rows * residuals)[0]))
    sizes, (fixed, residuals) = _sizes(last, step), lax.stop_gradient((jacobian, residuals))
    weights = divide(1.0, times(jnp.abs(fixed), sizes) + jnp.abs(residuals))
    weights = jnp.where(last.weights > 0, last.weights, finite_part(weights))
    units = jnp.where(sizes > 0, sizes, 1)  # in which no square overflows
    effects = root(jnp.sum((weights[:, None] * fixed * units) ** 2, axis=0))
    effects = jnp.maximum(effects, jnp.where((sizes > 0) | (effects == 0), LEAST_SCALE, 0))
    products = (lambda vector: times(jacobian, vector)), (lambda vector: times(jacobian.T, vector))
    return Linear(*products, step, weights, sizes, effects / units, units / effects)
