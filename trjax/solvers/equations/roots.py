"""What counts as a root, and what only looks like one."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...linalg.arithmetic import Flag, Matrix, Scalar, Vector, finite_part, times, tiny
from ...linalg.probing import row_sizes
from ...problem.problem import FlatProblem
from ..state import Point
from .constants import EXACT, FLEEING, NEARLY, ROUNDED, SLOW
from .state import EquationState, Local, Newton


def find_terms(problem: FlatProblem, x: Vector, jacobian: Matrix | None) -> Vector:
    """Where the program hides some terms, the linear ones stand in for them."""
    objective: Any = problem.objective
    terms, is_complete = objective.terms(x, problem.precision)
    if not is_complete and jacobian is not None:
        terms = jnp.maximum(terms, finite_part(times(jnp.abs(jacobian), jnp.abs(x))))
    elif not is_complete:
        terms = jnp.maximum(terms, finite_part(row_sizes(objective.products(x)[0], x)))
    # The tail of an answer that decays exponentially ends in underflow, whose error is absolute.
    least = tiny(x) / problem.precision**2
    return terms + jnp.where(jnp.any((x != 0) & (jnp.abs(x) < least)), least, 0)


def _is_rounding(
    problem: FlatProblem, residuals: Vector, terms: Vector, roundings: float
) -> Bool[Array, " n"]:
    return jnp.abs(residuals) <= roundings * problem.precision * terms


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
