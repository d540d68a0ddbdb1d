"""The covariance of fitted parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from ..linalg.arithmetic import Matrix, all_finite, divide, dot, matmul, norm
from ..options import check_dense_size, real_scalar, require, usual_promotion
from ..problem.objective import SumOfLosses
from ..problem.problem import Posed, Problem, pose
from ..run.solution import Solution
from ..variables.layout import Start, read_start


def covariance(
    residuals: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    noise: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    has_aux: bool = False,
) -> Matrix:
    """The covariance s^2 (J^T J)^-1 of a plain least-squares fit, at its answer `x`.

    Rows follow the flattened parameters, in the order of `jax.tree.leaves(x)`; the square roots of
    the diagonal are the standard errors. If the data do not determine the parameters, every entry
    is infinite. For a batch of fits, use `jax.vmap`.

    Args:
        noise: s, the residuals' standard deviation, if it is known: 1 for residuals that are
            divided by their true errors. By default s^2 is the sum of squared residuals over the
            degrees of freedom.
        observations: how many residuals count towards the degrees of freedom; by default all.
            Give it if missing data have residuals of zero.
    """
    if isinstance(x, Solution):
        raise TypeError("covariance needs the parameters: pass solution.x.")
    start = read_start(x)
    check_dense_size(start.layout.size, "covariance", "Hold some of the parameters fixed.")
    problem = Problem.least_squares(residuals, args, has_aux=has_aux)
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
    if count <= size and noise is None:
        raise ValueError(
            "covariance estimates the noise from the residuals, so it needs more of them than "
            f"parameters, but there are {count} residuals and {size} parameters."
        )
    if count < size:
        return jnp.full((size, size), jnp.inf, x.dtype)
    # QR of unit columns: forming J^T J would square the condition number.
    unit = divide(1.0, jax.vmap(norm)(rows))
    columns = (unit[:, None] * rows).T
    singular_values = jnp.linalg.svd(lax.stop_gradient(columns), compute_uv=False)
    determined = singular_values[-1] > 4 * count**0.5 * problem.precision * singular_values[0]
    columns = jnp.where(determined, columns, jnp.eye(count, size, dtype=x.dtype))
    triangle = jnp.linalg.qr(columns, mode="r")
    identity = jnp.eye(size, dtype=x.dtype)
    half = unit[:, None] * lax.linalg.triangular_solve(triangle, identity, left_side=True)
    freedom = jnp.asarray(count if observations is None else observations, x.dtype) - size
    variance = divide(dot(residuals, residuals), freedom)
    if noise is not None:
        variance = jnp.asarray(noise, x.dtype) ** 2
    determined &= all_finite(residuals) & ((freedom > 0) | (noise is not None))
    return jnp.where(determined, variance * matmul(half, half.T), jnp.inf)
