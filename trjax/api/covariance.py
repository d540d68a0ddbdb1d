"""The covariance of fitted parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ..linalg.arithmetic import Matrix, all_finite, divide, dot, matmul, norm
from ..linalg.gram import shortest_combination
from ..options import check_dense_size, real_scalar, require, usual_promotion
from ..problem.objective import SumOfLosses
from ..problem.problem import Posed, Problem, pose
from ..run.solution import Solution
from ..variables.layout import Start, read_start
from .batch import batch


def covariance(
    residuals: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    noise: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    has_aux: bool = False,
    in_axes: PyTree = None,
) -> Matrix:
    """The covariance s^2 (J^T J)^-1 of a plain least-squares fit, at its answer `x`.

    Rows follow the flattened parameters, in the order of `jax.tree.leaves(x)`; the square roots of
    the diagonal are the standard errors. If the data do not determine the parameters, every entry
    is infinite.

    Args:
        lower: the fit's bounds, as is `upper`. A variable whose two bounds are equal is fixed: its
            row and column are zero, and it uses no degree of freedom. Other bounds have no effect.
        noise: s, the residuals' standard deviation, if it is known: 1 for residuals that are
            divided by their true errors. By default s^2 is the sum of squared residuals over the
            degrees of freedom.
        observations: how many residuals count towards the degrees of freedom; by default all.
            Give it if missing data have residuals of zero.
        in_axes: for a batch of fits, the axes of `(x, args)` as for `jax.vmap`: 0 if both have a
            row for each fit. To vary the other arguments too, call this under `jax.vmap`.
    """
    if isinstance(x, Solution):
        raise TypeError("covariance needs the parameters: pass solution.x.")
    limits = {"lower": lower, "upper": upper, "has_aux": has_aux}
    if in_axes is not None:
        options = {"noise": noise, "observations": observations, **limits}
        return batch(functools.partial(covariance, residuals, **options), in_axes)(x, args)
    start = read_start(x)
    check_dense_size(start.layout.size, "covariance", "Hold some of the parameters fixed.")
    problem = Problem.least_squares(residuals, args, **limits)
    noise = _not_negative(noise, "noise")
    observations = _not_negative(observations, "observations")
    return _covariance(pose(problem, start.layout), start, noise, observations)


def _not_negative(value: ArrayLike | None, name: str) -> Any:
    if value is None:
        return None
    scalar = real_scalar(value, name)
    require(scalar >= 0, f"{name} must be a number that is not negative.")
    return scalar


@jax.jit
@usual_promotion()
def _covariance(posed: Posed, start: Start, noise: Any, observations: Any) -> Matrix:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    assert isinstance(problem.objective, SumOfLosses)
    residuals, rows = problem.objective.residuals_and_jacobian(x)
    size, count = rows.shape
    region = problem.region
    if count <= size and noise is None and region is None:
        raise ValueError(
            "covariance estimates the noise from the residuals, so it needs more of them than "
            f"parameters, but there are {count} residuals and {size} parameters."
        )
    free = jnp.ones(size, bool) if region is None else region.bounds.lower != region.bounds.upper
    # QR of unit columns: forming J^T J would square the condition number.
    rows = jnp.where(free[:, None], rows, 0)
    unit = divide(1.0, jax.vmap(norm)(rows))
    columns = jnp.vstack([(unit[:, None] * rows).T, ~free * jnp.eye(size, dtype=x.dtype)])
    squares = jnp.sum(_inverse_triangle(lax.stop_gradient(columns)) ** 2, axis=0)
    determined = jnp.all(squares * shortest_combination(problem.precision) ** 2 < 1)
    columns = jnp.where(determined, columns, jnp.eye(len(columns), size, dtype=x.dtype))
    half = unit[:, None] * _inverse_triangle(columns)
    freedom = jnp.asarray(count if observations is None else observations, x.dtype)
    freedom -= jnp.sum(free, dtype=x.dtype)
    variance = divide(dot(residuals, residuals), freedom)
    if noise is not None:
        variance = jnp.asarray(noise, x.dtype) ** 2
    determined &= all_finite(residuals) & ((freedom > 0) | (noise is not None))
    matrix = jnp.where(determined, variance * matmul(half, half.T), jnp.inf)
    return jnp.where(problem.valid, jnp.where(free[:, None] & free, matrix, 0), jnp.nan)


def _inverse_triangle(columns: Matrix) -> Matrix:
    identity = jnp.eye(columns.shape[1], dtype=columns.dtype)
    return lax.linalg.triangular_solve(jnp.linalg.qr(columns, mode="r"), identity, left_side=True)
