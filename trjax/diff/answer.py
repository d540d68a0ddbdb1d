"""The parts of a solution that have derivatives, as functions of the problem and of x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..problem.lagrangian import Sum, Weighted
from ..problem.penalty import AT_KINK
from ..problem.problem import FlatProblem
from ..sets import Oracle
from ..solvers.state import Outcome, Point
from ..status import Status


class Answer(NamedTuple):
    x: Vector
    value: Scalar
    aux: Any
    multipliers: Any  # one for each set that is not a box
    bound_multipliers: Vector  # of all the boxes together
    row_multipliers: Any  # of the general constraints, or None


class Context(NamedTuple):
    """What derivatives take as fixed. Sides are those of an `Outcome`."""

    has_derivative: Flag
    converged: Flag
    side: Vector
    scale: Vector  # units in which the Hessian is well scaled
    row_side: Any
    row_scale: Any
    charts: Any = None  # that the answer is in


def context_at(problem: FlatProblem, outcome: Outcome, status: Array) -> Context:
    has_derivative = (status >= Status.CONVERGED) & (status <= Status.STALLED)
    row_side = None
    if problem.rows is not None and outcome.multipliers is not None:
        is_equality = problem.rows.limits.lower == problem.rows.limits.upper
        is_degenerate = is_equality & (outcome.multipliers == 0)
        row_side = jnp.sign(jnp.where(is_degenerate, 1, outcome.multipliers))
    flags = has_derivative, status == Status.CONVERGED
    return Context(*flags, outcome.side, outcome.scale, row_side, outcome.row_scale, outcome.charts)


def lagrangian_gradient(problem: FlatProblem, x: Vector, multipliers: Any) -> Vector:
    if problem.rows is None:
        return problem.objective.gradient(x)
    return Sum(problem.objective, Weighted(problem.rows, multipliers)).gradient(x)


def answer_at(
    problem: FlatProblem, x: Vector, multipliers: Any, context: Context, known: Point | None = None
) -> Answer:
    """With a `known` point, the objective is evaluated only if `aux` is used."""
    value, aux = problem.objective.value_and_aux(x)
    if problem.l1 is not None:
        value += problem.l1(x, context.side)
    value = value if known is None else known.value
    answer = Answer(x, value, aux, (), jnp.zeros_like(x), multipliers)
    if problem.region is None:
        return answer
    gradient = lagrangian_gradient(problem, x, multipliers) if known is None else known.gradient
    if problem.region.body is None:
        on_bound = context.side != 0
        if problem.l1 is not None:
            gradient = problem.l1.subgradient(x, gradient) if known is None else gradient
            on_bound &= context.side != AT_KINK
        return answer._replace(bound_multipliers=jnp.where(on_bound, -gradient, 0))
    if isinstance(problem.region.body, Oracle):
        return answer._replace(multipliers=(-gradient,))
    gradient = jnp.where(context.has_derivative, gradient, 0)
    # An answer is a fixed point of the projected gradient step, whose multipliers are its own.
    nearest = problem.region.nearest(x - gradient / context.scale**2, context.scale**2)
    bounds = problem.region.bounds
    residual = context.scale**2 * (x - nearest.x) - gradient - nearest.normal
    on_bound = (nearest.x <= bounds.lower) | (nearest.x >= bounds.upper)
    return answer._replace(
        multipliers=nearest.multiplier, bound_multipliers=jnp.where(on_bound, residual, 0)
    )
