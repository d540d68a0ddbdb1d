"""The covariance of fitted parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..linalg.arithmetic import Matrix, all_finite, divide, dot, matmul, norm
from ..options import check_dense_size, usual_promotion
from ..problem.objective import SumOfLosses
from ..problem.problem import Posed, Problem, pose
from ..problem.variables import Start, read_start


def covariance(
    residuals: Callable[..., Any], x: PyTree, args: Any = (), *, has_aux: bool = False
) -> Matrix:
    """The covariance s^2 (J^T J)^-1 of a plain least-squares fit, at its answer `x`.

    s^2 is the sum of squared residuals over the degrees of freedom. Rows follow the flattened
    parameters, in the order of `jax.tree.leaves(x)`; the square roots of the diagonal are the
    standard errors. If the data do not determine the parameters, every entry is infinite.
    """
    start = read_start(x)
    check_dense_size(start.layout.size, "covariance", "Hold some of the parameters fixed.")
    problem = Problem.least_squares(residuals, args, has_aux=has_aux)
    return _covariance(pose(problem, start.layout), start)


@jax.jit
@usual_promotion()
def _covariance(posed: Posed, start: Start) -> Matrix:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    assert isinstance(problem.objective, SumOfLosses)
    residuals, rows = problem.objective.residuals_and_jacobian(x)
    size, count = rows.shape
    if count <= size:
        raise ValueError(
            "covariance estimates the noise from the residuals, so it needs more of them than "
            f"parameters, but there are {count} residuals and {size} parameters."
        )
    # QR of unit columns: forming J^T J would square the condition number.
    unit = divide(1.0, jax.vmap(norm)(rows))
    columns = (unit[:, None] * rows).T
    singular_values = jnp.linalg.svd(lax.stop_gradient(columns), compute_uv=False)
    determined = singular_values[-1] > 4 * count**0.5 * problem.precision * singular_values[0]
    columns = jnp.where(determined, columns, jnp.eye(count, size, dtype=x.dtype))
    triangle = jnp.linalg.qr(columns, mode="r")
    identity = jnp.eye(size, dtype=x.dtype)
    half = unit[:, None] * lax.linalg.triangular_solve(triangle, identity, left_side=True)
    variance = dot(residuals, residuals) / (count - size)
    determined &= all_finite(residuals)
    return jnp.where(determined, variance * matmul(half, half.T), jnp.inf)
