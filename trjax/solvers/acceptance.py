"""The ratio of actual to predicted decrease, with NaN and rounding noise decided in one place."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..linalg.arithmetic import Flag, Scalar, Vector, all_finite, divide, dot, norm
from ..linalg.control import cut_derivatives, is_reversible
from ..models.base import AbstractModel
from ..problem.problem import FlatProblem
from .proposal import descent_at
from .state import Point

LEAST_RATIO = 1e-4
_RATIO_LIMIT = 1e6  # ratios are clipped to this size; a non-finite trial gets minus this


def evaluate_trial(
    model: AbstractModel, problem: FlatProblem, x: Vector, state: Any
) -> tuple[Point, Any, Flag]:
    """The trial point, what the model found there, and whether all of it is finite."""
    inputs = (problem.objective, x, state.memory)
    if is_reversible():
        # A rejected NaN would still reach the gradient, as 0 * NaN. So look first.
        objective, probe, _ = lax.stop_gradient(inputs)
        inputs = cut_derivatives(~all_finite((probe, objective.gradient_and_value(probe))), inputs)
    value, gradient, found = model.evaluate(*inputs, state.evaluations == 0)
    finite = all_finite((x, value, gradient))
    outputs = (Point(x, value, gradient), found)
    return (*(cut_derivatives(~finite, outputs) if is_reversible() else outputs), finite)


def ratio_of(problem: FlatProblem, state: Any, trial: Point, finite: Flag) -> Scalar:
    """Where values differ by no more than their rounding errors, gradients decide instead."""
    proposal, (x, value, gradient) = state.proposal, state.point
    new_value, new_gradient = jnp.where(finite, trial.value, 0), jnp.where(finite, trial.gradient, 0)
    predicted = proposal.predicted
    # Measured from the lowest value, so that a wrong derivative cannot creep uphill.
    rise = new_value - state.journey.lowest_value
    hidden = (predicted <= proposal.noise) & (rise <= proposal.noise)
    trapezoid = -dot(gradient + new_gradient, jnp.where(finite, trial.x, 0) - x) / 2
    actual = jnp.where(hidden, trapezoid, state.reference - new_value)
    limit = _RATIO_LIMIT * predicted
    ratio = divide(jnp.clip(actual, -limit, limit), jnp.maximum(predicted, 0), -_RATIO_LIMIT)

    scale = jnp.where(state.scale > 0, state.scale, 1)
    before = norm(descent_at(problem, x, gradient, scale) / scale)
    after = norm(descent_at(problem, trial.x, new_gradient, scale) / scale)
    allowance = jnp.maximum(proposal.cancelled, problem.precision**0.5 * jnp.abs(value))
    confirmed = (jnp.maximum(predicted, rise) <= allowance) & (after < before / 2)
    ratio = jnp.where(confirmed & (ratio < 0.5), 0.5, ratio)
    return jnp.where(finite, ratio, -_RATIO_LIMIT)
