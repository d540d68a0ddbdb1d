"""The model step: a quasi-Newton step from the slopes that a complete poll has measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...control import when
from ...linalg.active_set import nearest_point
from ...linalg.arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    diagonal_of,
    divide,
    dot,
    epsilon,
    largest,
    norm,
    root,
    select,
    times,
)
from ...linalg.cholesky import cholesky
from ...models.secant import bfgs_update
from ...problem.problem import FlatProblem
from . import constants
from .constants import FIT_RIDGE, OUTGROWN, SHIFT, SIGNAL_TO_NOISE, STEP_RIDGE
from .constraints import Constraints
from .poll import Best, Polled, evaluate, points_of
from .state import Model, Rules, SearchState


class Modelled(NamedTuple):
    best: Best
    step: Vector
    model: Model


def try_model(
    rules: Rules,
    problem: FlatProblem,
    state: SearchState,
    constraints: Constraints,
    polled: Polled,
    target: Scalar,
) -> Modelled:
    """Update the model by a complete poll, and backtrack along its step to below `target`."""
    (x, value, _), complete, length = state.point, polled.complete, state.length
    gradient = _estimate_gradient(state.model, polled.steps, polled.changes, length)
    model = _updated(state.model, x, state.sizes, gradient, polled.noise / length)
    model = select(complete, model, state.model)
    if not rules.model:  # its gradient still gives the multipliers
        return Modelled(Best(x, jnp.full_like(value, jnp.inf), 0 * state.spent), 0 * x, model)
    step = jnp.where(complete, _model_step(model, constraints, complete), 0)
    shares = jnp.asarray(constants.SHARES, step.dtype)
    points = points_of(problem, x, state.sizes, shares[:, None] * step)
    long = (shares == 1) | (shares * norm(step) > constants.SHORTEST_SHARE * length)
    left = complete * (rules.budget - state.spent - polled.best.calls)
    trials = evaluate(problem, x, points, long & jnp.any(points != x, axis=1), left, 1, target)
    index, growth = jnp.argmin(trials.values), constants.RADIUS_GROWTH
    succeeded, longer = trials.values[index] < target, jnp.maximum(model.reach, growth * norm(step))
    radius = jnp.where(succeeded & (index == 0), longer, model.reach / 2)
    tried = model._replace(pays=succeeded, reach=jnp.maximum(radius, growth * length))
    best = Best(points[index], trials.values[index], trials.calls)
    return Modelled(best, step, select(complete, tried, model))


def is_above_noise(polled: Polled) -> Flag:
    """Whether a shorter poll would still measure the gradient above rounding."""
    return polled.spread > SIGNAL_TO_NOISE * polled.noise


def blank_model(x: Vector) -> Model:
    zero = jnp.zeros_like(x, shape=())
    return Model(jnp.zeros_like(x, shape=x.shape * 2), x, 0 * x, zero > 0, zero + 1, zero == 0)


def _estimate_gradient(model: Model, steps: Matrix, changes: Vector, length: Scalar) -> Vector:
    """By least squares. Opposite steps make it a central difference."""
    usable = jnp.isfinite(changes)
    steps = jnp.where(usable[:, None], steps, 0)
    curved = jnp.where(model.paired, jnp.sum(times(steps, model.matrix) * steps, axis=1) / 2, 0)
    steps, slopes = steps / length, jnp.where(usable, changes - curved, 0) / length
    ridge = epsilon(length) ** FIT_RIDGE * jnp.eye(steps.shape[1], dtype=steps.dtype)
    factor = cholesky(times(steps.T, steps) + ridge)
    return factor.solve(times(steps.T, slopes))


def _updated(model: Model, x: Vector, sizes: Vector, gradient: Vector, noise: Scalar) -> Model:
    """Fit the matrix to the change of gradient, unless that is within its error of `noise`."""
    step, change = (x - model.x) / sizes, gradient - model.gradient
    identity, known = jnp.eye(len(x), dtype=x.dtype), largest(model.matrix) > 0
    informs = known & (norm(step) > 0) & (norm(change) > noise)
    curved = informs & (dot(step, change) > 0)
    guess = divide(norm(change), norm(step)) * identity
    matrix = jnp.where(curved & ~model.paired, guess, model.matrix)
    matrix = jnp.where(informs, bfgs_update(matrix, step, change), matrix)
    # Where the gradient stays the same, only the radius should limit the step.
    is_linear = known & ~informs & model.pays & (SIGNAL_TO_NOISE * noise < norm(gradient))
    matrix = jnp.where(is_linear, matrix / 4, matrix)
    sound = known & all_finite(matrix)
    matrix = jnp.where(sound, matrix, norm(gradient) / model.reach * identity)
    return model._replace(
        matrix=matrix, x=x, gradient=gradient, paired=sound & (model.paired | curved)
    )


def rescaled(model: Model, growth: Vector) -> Model:
    """The same model after the sizes have grown. Without a fit, it starts again."""
    keeps = model.paired | jnp.all(growth < OUTGROWN)
    matrix = jnp.where(keeps, growth[:, None] * model.matrix * growth, 0)
    return model._replace(matrix=matrix, gradient=growth * model.gradient)


def _model_step(model: Model, constraints: Constraints, wanted: Flag) -> Vector:
    """The model's minimiser within all the constraints, shortened to the model's radius."""
    projector, identity = constraints.projector, jnp.eye(len(model.x), dtype=model.x.dtype)
    matrix = times(projector, times(model.matrix, projector))
    # The shift keeps the free step within a few radii, and the matrix safely definite.
    ridge = epsilon(matrix) ** STEP_RIDGE * largest(matrix)
    shift = SHIFT * norm(model.gradient) / model.reach + ridge
    size = jnp.where(wanted, largest(matrix) + shift, 0)
    factor = cholesky(divide(matrix + shift * projector, size, identity) + identity - projector)
    target = -factor.forward(divide(times(projector, model.gradient), size))
    step = times(projector, factor.backward(target))
    step = jnp.where(factor.definite & all_finite(step), step, 0)
    blocked = lambda step: constraints.longest(step[None])[0] < 1

    def within_constraints() -> Vector:
        normals = jax.vmap(factor.forward)(constraints.normals)
        held = factor.backward(_nearest(target, normals, constraints))
        # That is feasible only to the rounding of an ill-conditioned factor.
        held = times(projector, held)
        return when(blocked(held), lambda: _nearest(held, constraints.normals, constraints), held)

    step = when(blocked(step), within_constraints, step)
    step = jnp.where(all_finite(step), step, 0)
    share = jnp.minimum(constraints.longest(step[None])[0], divide(model.reach, norm(step), 1.0))
    return share * step


def _nearest(target: Vector, rows: Matrix, constraints: Constraints) -> Vector:
    unit = divide(1.0, root(jnp.sum(rows**2, axis=1)), 1.0)
    lower = unit * jnp.minimum(constraints.lower, 0)
    upper = unit * jnp.maximum(constraints.upper, 0)
    absent = jnp.full_like(target, jnp.inf)
    limits = jnp.concatenate([lower, -absent]), jnp.concatenate([upper, absent])
    return nearest_point(target, unit[:, None] * rows, *limits)[0]


def curvature_of(model: Model) -> Scalar:
    """One typical curvature, and never none where there is a slope."""
    typical = jnp.maximum(jnp.mean(diagonal_of(model.matrix)), largest(model.gradient))
    return select((typical > 0) & jnp.isfinite(typical), typical, jnp.ones_like(typical))
