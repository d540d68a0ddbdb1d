"""The parts of a solution that have derivatives, as functions of the problem and of x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..problem.problem import FlatProblem
from ..sets import Oracle
from ..sets.base import Projected
from ..solvers.state import Point
from ..status import Status


class Answer(NamedTuple):
    x: Vector
    value: Scalar
    aux: Any
    multipliers: Any  # one for each set that is not a box
    bound_multipliers: Vector  # of all the boxes together


class Context(NamedTuple):
    """What derivatives take as fixed."""

    sound: Flag  # the lane has derivatives
    side: Vector  # -1 at an active lower bound, 1 at an active upper one, 0 elsewhere
    scale: Vector  # units in which the Hessian is well scaled


def context_at(problem: FlatProblem, point: Point, state: Any, status: Array) -> Context:
    sound = (status >= Status.CONVERGED) & (status <= Status.STALLED)
    x, _, gradient = point
    if problem.region is None:
        return Context(sound, jnp.zeros_like(x), state.scale)
    lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
    gap = jnp.where(gradient > 0, x - lower, upper - x)
    # A run can end a little short of a bound that its next step would have reached.
    reach = jnp.where(status == Status.CONVERGED, jnp.abs(gradient) / state.scale**2, 0)
    reach = jnp.where(state.tol < 0, reach, jnp.minimum(reach, state.tol))
    active = sound & (((gap <= reach) & (gradient != 0)) | (lower == upper))
    side = jnp.where(active, jnp.where(gradient < 0, 1, -1), 0)
    return Context(sound, side.astype(x.dtype), state.scale)


def fixed_point(problem: FlatProblem, x: Vector, gradient: Vector, context: Context) -> Projected:
    """The projected gradient step. At an answer it returns x, and its multipliers are x's."""
    assert problem.region is not None
    return problem.region.nearest(x - gradient / context.scale**2, context.scale**2)


def answer_at(
    problem: FlatProblem, x: Vector, context: Context, known: Point | None = None
) -> Answer:
    """With a `known` point, the objective is evaluated only if `aux` is used."""
    value, aux = problem.objective.value_and_aux(x)
    value = value if known is None else known.value
    if problem.region is None:
        return Answer(x, value, aux, (), jnp.zeros_like(x))
    gradient = problem.objective.gradient(x) if known is None else known.gradient
    if problem.region.body is None:
        return Answer(x, value, aux, (), jnp.where(context.side != 0, -gradient, 0))
    if isinstance(problem.region.body, Oracle):
        return Answer(x, value, aux, (-gradient,), jnp.zeros_like(x))
    gradient = jnp.where(context.sound, gradient, 0)
    nearest, bounds = fixed_point(problem, x, gradient, context), problem.region.bounds
    force = context.scale**2 * (x - nearest.x) - gradient - nearest.normal
    on_bound = (nearest.x <= bounds.lower) | (nearest.x >= bounds.upper)
    return Answer(x, value, aux, nearest.multiplier, jnp.where(on_bound, force, 0))
