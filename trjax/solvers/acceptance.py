"""The ratio of actual to predicted decrease, with NaN and rounding noise decided in one place."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..linalg.arithmetic import Flag, Scalar, Vector, all_finite, divide, dot, norm, select
from ..linalg.control import cut_derivatives, is_reversible, when
from ..models.base import AbstractModel
from ..problem.problem import FlatProblem
from .state import Point

LEAST_RATIO = 1e-4
_RATIO_LIMIT = 1e6  # ratios are clipped to this size; a non-finite trial gets minus this


def evaluate_trial(
    model: AbstractModel, problem: FlatProblem, x: Vector, state: Any
) -> tuple[Point, Any]:
    """The trial point, and what the model found there."""
    inputs = (problem.objective, x, state.memory)
    if is_reversible():
        # A rejected NaN would still reach the gradient, as 0 * NaN. So look first.
        objective, probe, _ = lax.stop_gradient(inputs)
        inputs = cut_derivatives(~all_finite((probe, objective.gradient_and_value(probe))), inputs)
    value, gradient, found = model.evaluate(*inputs, state.evaluations == 0)
    outputs = (Point(x, value, gradient), found)
    return cut_derivatives(~all_finite(outputs[0]), outputs) if is_reversible() else outputs


def ratio_of(problem: FlatProblem, state: Any, trial: Point, finite: Flag) -> Scalar:
    """Where values differ by no more than their rounding errors, gradients decide instead."""
    (x, value, gradient), predicted = state.point, state.proposal.predicted
    noise = state.proposal.noise
    trial = select(finite, trial, state.point)

    def ratio(actual: Scalar) -> Scalar:
        limit = _RATIO_LIMIT * predicted
        return divide(jnp.clip(actual, -limit, limit), jnp.maximum(predicted, 0), -_RATIO_LIMIT)

    plain = ratio(state.reference - trial.value)
    # The rise is from the lowest value, so that a wrong derivative cannot creep uphill.
    change = jnp.maximum(predicted, trial.value - state.journey.lowest_value)

    def from_gradients() -> Scalar:
        before = state.proposal.slope
        after = norm(problem.descent(trial.x, trial.gradient, state.scale) / state.scale)
        hidden = ratio(-dot(gradient + trial.gradient, trial.x - x) / 2)
        if problem.is_coupled:  # the constraints' force times the projection's error swamps that
            hidden = jnp.where(after < before, 0.8, -1).astype(plain.dtype)
        estimate = jnp.where(change <= noise.careful, hidden, plain)
        return jnp.where(after < before / 2, jnp.maximum(estimate, 0.5), estimate)

    noisy = change <= jnp.maximum(noise.cancelled, problem.precision**0.5 * jnp.abs(value))
    return jnp.where(finite, when(noisy & ~state.fresh, from_gradients, plain), -_RATIO_LIMIT)
