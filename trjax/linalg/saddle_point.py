"""Solves with [[H, A^T], [A, -D]], for a diagonal D that is not negative, without pivoting.

The factor is of a matrix whose D is a little larger, and refinement undoes that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..control import is_reversible
from .arithmetic import Flag, Matrix, Operator, Vector, epsilon, times
from .cholesky import backward_stable
from .curvature import Dense
from .residuals import Effort, conjugate_residuals

_REFINED = 2 / 3  # the residual, as a power of the precision
_LEAST_GAIN, _MOST_REFINEMENTS = 0.1, 12
_SOFTNESS = 0.75  # the least entry of a dense factor's D, as a power of the precision


class Factoring(NamedTuple):
    """Of a system in which H's diagonal and the rows of [A, sqrt(D)] have sizes of about one."""

    # From a shift of H's diagonal: whether H + A^T D^-1 A is then definite, and the factor.
    factorise: Callable[[Vector], tuple[Flag, Any]]
    solve: Callable[[Any, Vector], Vector]  # roughly, by a factor


def condensed(hessian: Dense, rows: Matrix, corner: Vector) -> Factoring:
    """It eliminates the rows, so that its work is linear in their number."""
    weights = 1 / jnp.maximum(corner, epsilon(corner) ** _SOFTNESS)
    matrix = Dense(hessian.matrix + times(rows.T * weights, rows))

    def factorise(shift: Vector) -> tuple[Flag, Matrix]:
        factor = backward_stable(matrix.plus(shift).matrix)
        return factor.definite, factor.lower()

    def solve(lower: Matrix, right: Vector) -> Vector:
        top, bottom = jnp.split(right, [len(lower)])
        step = jax.scipy.linalg.cho_solve((lower, True), top + times(rows.T, weights * bottom))
        return jnp.concatenate([step, weights * (times(rows, step) - bottom)])

    return Factoring(factorise, solve)


def solve_refined(
    hessian: Operator, rows: Any, corner: Vector, rough: Operator, right: Vector
) -> Vector:
    def product(both: Vector) -> Vector:
        step, multipliers = jnp.split(both, [len(both) - len(corner)])
        top = hessian(step) + times(rows.T, multipliers)
        return jnp.concatenate([top, times(rows, step) - corner * multipliers])

    effort = Effort(epsilon(right) ** _REFINED, _LEAST_GAIN, 2, _MOST_REFINEMENTS)
    solve = lambda product, right: conjugate_residuals(product, rough, right, effort)
    if is_reversible():
        return lax.custom_linear_solve(product, right, solve, symmetric=True)
    return solve(product, right)
