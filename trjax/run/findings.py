"""What a last look at the derivatives shows, for a solution's message."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..control import when
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Vector,
    divide,
    finite_part,
    largest,
    norm,
    root,
    times,
)
from ..linalg.gram import triangle
from ..options import LARGEST_DENSE_DEFAULT
from ..problem.objective import SumOfLosses
from ..problem.problem import FlatProblem
from ..solvers.method import Method
from ..solvers.state import FlatState, Outcome
from ..status import Status
from .resolution import gains_by_products, gains_by_qr

_MOST_ENTRIES = 10**7  # of a Jacobian that is formed for this alone


class Findings(NamedTuple):
    """Places count from one, so that zeros say that nothing was found."""

    residual: Int[Array, ""]  # the first that is not finite, or whose derivative is not
    variable: Int[Array, ""]  # by which that derivative is taken
    undetermined: Bool[Array, " n"]  # empty if it was not looked for
    unresolved: Flag  # a Gauss-Newton step that avoids J^T J would still gain much

    def describe(self) -> str:
        """Of one lane."""
        residual, variable = int(self.residual) - 1, int(self.variable) - 1
        if residual >= 0 or variable >= 0:
            whose = "the objective" if residual < 0 else f"residual {residual}"
            what = whose if variable < 0 else f"the derivative of {whose} by variable {variable}"
            return f"At or just beyond x, {what} is not finite (counting from 0, flattened)."
        if self.unresolved:
            return (
                "The fit is too ill-conditioned for this solver. Centre the data and even out the "
                "residuals' weights; or use the default solver with no constraints but bounds, "
                f"which resolves more up to {LARGEST_DENSE_DEFAULT} variables."
            )
        if not (places := np.flatnonzero(self.undetermined).tolist()):
            return ""
        return (
            f"The parameters {places} (counting from 0, flattened) are not determined by the "
            "data: other values fit as well."
        )


def examine(
    solver: Method, problem: FlatProblem, state: FlatState, outcome: Outcome, status: Array
) -> Findings:
    objective, (x, value, _) = problem.objective, outcome.point
    failed, nothing = status == Status.NONFINITE, jnp.zeros_like(status)
    variable = _first(failed & jnp.isfinite(value) & ~jnp.isfinite(state.point.gradient))
    found = Findings(nothing, variable, jnp.zeros(0, bool), nothing > 0)
    if not (isinstance(objective, SumOfLosses) and solver._needs_derivatives()):
        return found
    at_limit = (status == Status.CONVERGED) & (state.tol < 0)
    if len(x) > LARGEST_DENSE_DEFAULT or len(x) * objective.count > _MOST_ENTRIES:
        if solver._is_factored(problem) or problem.rows is not None:
            return found
        return found._replace(unresolved=gains_by_products(problem, outcome, at_limit))
    look = functools.partial(_from_jacobian, solver, problem, state, outcome, status, found)
    resolved = solver._is_resolved(problem, state)
    if isinstance(resolved, bool):
        return look()
    # The Jacobian would cost more than the whole solve.
    return when(~resolved, look, found._replace(undetermined=jnp.zeros_like(x, bool)))


def _from_jacobian(
    solver: Method,
    problem: FlatProblem,
    state: FlatState,
    outcome: Outcome,
    status: Array,
    found: Findings,
) -> Findings:
    objective: Any = problem.objective
    x, failed, converged = outcome.point.x, status == Status.NONFINITE, status == Status.CONVERGED
    stalled, free = status == Status.STALLED, outcome.side == 0
    residuals, rows = objective.residuals_and_jacobian(_ahead(problem, outcome, stalled))
    residual, variable = _first_not_finite(residuals, rows)
    found = found._replace(
        residual=(failed | stalled) * residual, variable=(failed | stalled) * variable
    )
    rows = jnp.where(free[:, None], objective.weighted(residuals, rows), 0)
    rows = finite_part(rows)
    lengths = root(jnp.sum(rows * rows, axis=1))
    if problem.rows is None and not problem.is_coupled:
        size = jnp.maximum(state.progress.extent, 1)
        no_effect = lengths * size <= problem.precision**0.75 * norm(residuals)
        dependent = triangle(rows, times(rows, rows.T), 0 * x, problem.precision)[1]
        found = found._replace(undetermined=converged & free & (no_effect | dependent))
    if solver._is_factored(problem):
        return found
    at_limit = converged & (state.tol < 0)
    return found._replace(unresolved=at_limit & gains_by_qr(problem, outcome, rows))


def _first(flags: Bool[Array, " n"]) -> Int[Array, ""]:
    return jnp.where(jnp.any(flags), jnp.argmax(flags) + 1, 0).astype(jnp.int32)


def _first_not_finite(residuals: Vector, rows: Matrix) -> tuple[Array, Array]:
    own, wrong = _first(~jnp.isfinite(residuals)), ~jnp.isfinite(rows)
    residual = jnp.where(own > 0, own, _first(jnp.any(wrong, axis=0)))
    wrong &= (own == 0) & (jnp.arange(len(residuals)) == residual - 1)
    # An infinite derivative makes NaN of its neighbours, as 0 * inf.
    infinite = _first(jnp.any(wrong & jnp.isinf(rows), axis=1))
    return residual, jnp.where(infinite > 0, infinite, _first(jnp.any(wrong, axis=1)))


def _ahead(problem: FlatProblem, outcome: Outcome, stalled: Flag) -> Vector:
    """x, or after a stall a point a little way downhill, where the trials were rejected."""
    (x, _, gradient), scale = outcome.point, outcome.scale
    if problem.is_coupled:
        return x
    length = problem.precision**0.5 * divide(largest(scale * x), largest(gradient / scale))
    return jnp.where(stalled, problem.project(x - length * gradient / scale**2), x)
