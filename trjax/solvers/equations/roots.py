"""What counts as a root, and what only looks like one."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...linalg.arithmetic import Flag, Scalar, Vector, finite_part, times, tiny
from ...problem.problem import FlatProblem
from ..state import Point
from .constants import EXACT, FLEEING, NEARLY, ROUNDED, SLOW
from .state import EquationState, Local, Newton


def _is_rounding(
    problem: FlatProblem, residuals: Vector, terms: Vector, roundings: float
) -> Bool[Array, " n"]:
    # The tail of an answer that decays exponentially ends in underflow.
    least = tiny(residuals) / problem.precision
    return jnp.abs(residuals) <= roundings * problem.precision * terms + least


def is_within(problem: FlatProblem, residuals: Vector, terms: Vector, roundings: float) -> Flag:
    return jnp.all(_is_rounding(problem, residuals, terms, roundings))


def unexplained(problem: FlatProblem, residuals: Vector, terms: Vector) -> Vector:
    """With zeros for rounding errors, which would hide an equation whose terms are smaller."""
    return jnp.where(_is_rounding(problem, residuals, terms, ROUNDED), 0, residuals)


def is_exact(problem: FlatProblem, x: Vector, residuals: Vector, local: Local) -> Flag:
    """Whether x is within its own rounding of a root, so that another step is of no use."""
    terms = local.terms
    if local.jacobian is not None:
        linear = finite_part(times(jnp.abs(local.jacobian), jnp.abs(x)))
        terms = jnp.minimum(ROUNDED / EXACT * terms, linear)
    return is_within(problem, residuals, terms, EXACT)


def has_faded(problem: FlatProblem, residuals: Vector, local: Local) -> Flag:
    """Whether an equation is underflowing, slope and all, as exp(-x) = 0 does."""
    least = tiny(residuals) / problem.precision
    is_faint = (local.terms > 0) & (local.terms < tiny(residuals) ** (3 / 8))
    if local.jacobian is None:
        return jnp.all(local.terms < least) & jnp.any(is_faint)
    return jnp.any(is_faint & jnp.all(jnp.abs(local.jacobian) < least, axis=1))


def after_move(last: Newton, start: Vector, end: Vector, left: Scalar | float) -> Newton:
    """Count the steps outwards that do not shrink, as they would towards a root.

    One that has `left` little of the residual is converging, whatever a variable's noise does."""
    step = lax.stop_gradient(end - start)
    outwards = jnp.where(end > 0, step, -step)
    flees = (outwards >= 0.9 * jnp.abs(last.heading)) & (NEARLY * outwards > jnp.abs(end))
    flees &= left > SLOW
    return last._replace(heading=step, fleeing=jnp.where(flees, last.fleeing + 1, 0))


def is_running_off(problem: FlatProblem, state: EquationState, trial: Point, terms: Vector) -> Flag:
    """Whether the residual is getting lost in growing terms, as in sqrt(x^2 + 1) - x."""
    flees = jnp.any(after_move(state.newton, state.point.x, trial.x, 1.0).fleeing >= FLEEING)
    both = jnp.maximum(jnp.abs(state.point.gradient), jnp.abs(trial.gradient))
    return flees & is_within(problem, both, terms, NEARLY)
