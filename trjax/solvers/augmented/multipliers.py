"""The multipliers that a finished run returns."""

import jax.numpy as jnp
from jax import lax

from ...linalg.arithmetic import Vector, divide, dot, finite_part
from ...problem.lagrangian import Weighted
from ...problem.problem import FlatProblem
from ..state import Outcome
from .state import Outer
from .stopping import row_residual


def with_refined_multipliers(
    problem: FlatProblem, outer: Outer, outcome: Outcome, values: Vector
) -> Outcome:
    """The last update magnifies the rows' errors by the penalty. So it is kept only as far as it
    lowers the Lagrangian's gradient."""
    problem, outer, fixed, values = lax.stop_gradient((problem, outer, outcome, values))
    (x, _, gradient), found = fixed.point, fixed.multipliers
    assert problem.rows is not None and found is not None and outcome.multipliers is not None
    update = jnp.where(found * outer.multipliers > 0, found - outer.multipliers, 0)
    effect = finite_part(Weighted(problem.rows, update).gradient(x))
    weighted = jnp.where(fixed.side == 0, effect / fixed.scale**2, 0)
    undone = jnp.clip(divide(dot(weighted, gradient), dot(weighted, effect)), 0, 1)
    optimality = jnp.maximum(
        problem.optimality(x, gradient - undone * effect),
        row_residual(problem, values, found - undone * update),
    )
    return outcome._replace(
        point=outcome.point._replace(gradient=outcome.point.gradient - undone * effect),
        optimality=optimality,
        multipliers=outcome.multipliers - undone * update,
    )
