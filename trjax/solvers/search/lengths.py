"""The step length: the decrease that it demands, how it contracts, and where it ends."""

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, largest, norm, tiny
from ...problem.problem import FlatProblem
from .constants import FORCING, LEAST_FORCED_LENGTH, SHORTEST, SMALLEST_X
from .state import Rules, SearchState


def forcing(rules: Rules, state: SearchState) -> Scalar:
    """The sufficient decrease. The default takes its unit from the last complete poll."""
    radius = state.length * jnp.max(state.sizes)
    if rules.forcing_function is not None:
        return jnp.asarray(rules.forcing_function(radius), radius.dtype)
    if rules.forcing is not None:
        return rules.forcing * radius**2
    return FORCING * state.spread * jnp.clip(state.length, LEAST_FORCED_LENGTH, 1)


def by_factor(rules: Rules, problem: FlatProblem, state: SearchState, step: Vector) -> Scalar:
    """The paper's contraction."""
    return rules.contraction * state.length


def safeguarded(rules: Rules, problem: FlatProblem, state: SearchState, step: Vector) -> Scalar:
    """A contraction towards the length of the model's `step`, but not past the final length."""
    shorter = by_factor(rules, problem, state, step)
    if rules.model:  # a shorter poll gives a more accurate gradient, until rounding dominates
        shorter = jnp.clip(norm(step), rules.contraction * shorter, shorter)
    last = (1 - SHORTEST) * final_length(problem, state)
    return jnp.maximum(shorter, jnp.minimum(state.length, last))


def final_length(problem: FlatProblem, state: SearchState) -> Scalar:
    """With tol=None, where values stop telling points apart."""
    share = jnp.maximum(largest(state.point.x / state.sizes), SMALLEST_X)
    given = jnp.maximum(state.tol / jnp.max(state.sizes), tiny(share))
    return jnp.where(state.tol < 0, problem.precision**0.5 * share, given)
