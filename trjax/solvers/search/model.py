"""The model step: a quasi-Newton step from the slopes that a complete poll has measured."""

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
from .constants import FIT_RIDGE, OUTGROWN, SHARP, SHIFT, STEP_RIDGE
from .constraints import Constraints
from .state import Model


def blank_model(x: Vector) -> Model:
    zero = jnp.zeros_like(x, shape=())
    return Model(jnp.zeros_like(x, shape=x.shape * 2), x, 0 * x, zero > 0, zero + 1, zero == 0)


def estimate_gradient(model: Model, steps: Matrix, changes: Vector, length: Scalar) -> Vector:
    """By least squares. Opposite steps make it a central difference."""
    usable = jnp.isfinite(changes)
    steps = jnp.where(usable[:, None], steps, 0)
    bends = jnp.where(model.paired, jnp.sum(times(steps, model.matrix) * steps, axis=1) / 2, 0)
    steps, slopes = steps / length, jnp.where(usable, changes - bends, 0) / length
    ridge = epsilon(length) ** FIT_RIDGE * jnp.eye(steps.shape[1], dtype=steps.dtype)
    factor = cholesky(times(steps.T, steps) + ridge)
    return factor.solve(times(steps.T, slopes))


def learn(model: Model, x: Vector, sizes: Vector, gradient: Vector, noise: Scalar) -> Model:
    """Fit the matrix to the change of gradient, unless that is within its error of `noise`."""
    step, change = (x - model.x) / sizes, gradient - model.gradient
    identity, known = jnp.eye(len(x), dtype=x.dtype), largest(model.matrix) > 0
    informs = known & (norm(step) > 0) & (norm(change) > noise)
    curved = informs & (dot(step, change) > 0)
    guess = divide(norm(change), norm(step)) * identity
    matrix = jnp.where(curved & ~model.paired, guess, model.matrix)
    matrix = jnp.where(informs, bfgs_update(matrix, step, change), matrix)
    # Where the slope stays the same, only the reach should limit the step.
    matrix = jnp.where(
        known & ~informs & model.pays & (SHARP * noise < norm(gradient)), matrix / 4, matrix
    )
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


def model_step(model: Model, constraints: Constraints, wanted: Flag) -> Vector:
    """The model's minimiser within all the constraints, shortened to the model's reach."""
    projector, identity = constraints.projector, jnp.eye(len(model.x), dtype=model.x.dtype)
    matrix = times(projector, times(model.matrix, projector))
    # The shift keeps the free step within a few reaches, and the matrix safely definite.
    shift = SHIFT * norm(model.gradient) / model.reach + epsilon(matrix) ** STEP_RIDGE * largest(
        matrix
    )
    size = jnp.where(wanted, largest(matrix) + shift, 0)
    factor = cholesky(divide(matrix + shift * projector, size, identity) + identity - projector)
    target = -factor.forward(divide(times(projector, model.gradient), size))
    step = times(projector, factor.backward(target))
    step = jnp.where(factor.definite & all_finite(step), step, 0)
    blocked = lambda step: constraints.longest(step[None])[0] < 1

    def within_constraints() -> Vector:
        held = factor.backward(
            _nearest(target, jax.vmap(factor.forward)(constraints.normals), constraints)
        )
        # That is feasible only to the rounding of an ill-conditioned factor.
        held = times(projector, held)
        return when(blocked(held), lambda: _nearest(held, constraints.normals, constraints), held)

    step = when(blocked(step), within_constraints, step)
    step = jnp.where(all_finite(step), step, 0)
    step *= jnp.minimum(constraints.longest(step[None])[0], divide(model.reach, norm(step), 1.0))
    return step


def _nearest(target: Vector, rows: Matrix, constraints: Constraints) -> Vector:
    unit = divide(1.0, root(jnp.sum(rows**2, axis=1)), 1.0)
    lower, upper = (
        unit * jnp.minimum(constraints.lower, 0),
        unit * jnp.maximum(constraints.upper, 0),
    )
    absent = jnp.full_like(target, jnp.inf)
    limits = jnp.concatenate([lower, -absent]), jnp.concatenate([upper, absent])
    return nearest_point(target, unit[:, None] * rows, *limits)[0]


def curvature_of(model: Model) -> Scalar:
    """One typical curvature, and never none where there is a slope."""
    typical = jnp.maximum(jnp.mean(diagonal_of(model.matrix)), largest(model.gradient))
    return select((typical > 0) & jnp.isfinite(typical), typical, jnp.ones_like(typical))
