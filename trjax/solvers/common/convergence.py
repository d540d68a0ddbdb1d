"""The test of `tol=None`, for every solver that has derivatives. It does not depend on units.

A point succeeds if its error is small beside the terms that it is made of, and nothing more can be
gained. Neither is enough alone: a narrow valley has a small gradient all along its floor, and a
wrong derivative ends progress anywhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...linalg.arithmetic import Flag, Vector, divide, root
from ...problem.problem import FlatProblem
from ..state import FlatState
from .constants import FEASIBLE, MOST_NOISY_GAIN, ROUNDINGS
from .noise import slope_limits


class Error(NamedTuple):
    """How far a point is from optimal."""

    shares: Array  # of each optimality condition's terms
    small: Flag  # also in the user's units
    levelled: Flag  # it is small beside the run's average slope too
    violation: ArrayLike = 0.0  # of general constraints, as a share of their terms


class NextStep(NamedTuple):
    """What the next step, and the last few, say of further gains."""

    short: Flag | bool  # it reaches the minimiser of exact curvature, which is next to x
    gains: Flag | bool  # it promises more than the value's noise
    slowed: Flag | bool  # the steps have stopped shrinking
    cut_short: Flag | bool  # exact steps still succeed at the region's edge
    idle: Flag | bool  # a few steps have brought no smaller error
    stuck: Flag | bool  # and no more will be tried
    convex: bool = False  # its model is, so only a real descent can cut it short


def is_converged(error: Error, noise: ArrayLike, step: NextStep, problem: FlatProblem) -> Flag:
    """`noise` is the part of each of the error's shares that the function's noise explains."""
    rounded, fine, close = slope_limits(problem)
    within = lambda share: jnp.all(error.shares <= share)
    near = within(close + noise) & error.levelled

    arrived = within(fine) & step.short & jnp.logical_not(step.gains)
    # While steps are cut short, a small gain shows nothing.
    whole = jnp.logical_not(step.cut_short)
    stagnant = step.slowed & (step.short | (within(rounded) & whole))
    # A stiff problem's gradient can be large at its answer, where it is all rounding. It differs
    # widely between neighbouring points, so a few more steps often find one where it is small.
    settled = (arrived | stagnant) & has_settled(error.small, within(rounded), step.idle)
    least = (ROUNDINGS * rounded if step.convex else fine) + noise
    ended = step.stuck & (error.small | whole | within(least))
    feasible = is_feasible(error.violation, step.stuck, problem)
    return feasible & near & (settled | ended | within(0))


def has_settled(small: Flag, rounded: Flag, idle: Flag | bool) -> Flag:
    return small | (rounded & idle)


def is_feasible(violation: ArrayLike, stuck: Flag | bool, problem: FlatProblem) -> Flag:
    return violation <= jnp.where(stuck, ROUNDINGS, 1) * problem.precision**FEASIBLE


def shares_of(error: Vector, terms: Vector) -> Vector:
    return divide(jnp.abs(error), terms, jnp.abs(jnp.sign(error)))


def slope_noise(state: FlatState, diagonal: Vector, problem: FlatProblem) -> Vector:
    """The gradient that values with the measured noise cannot tell from zero."""
    (x, value, _), curvature = state.point, root(diagonal)
    level = jnp.asarray(state.confirmed_noise, x.dtype)
    if not problem.slope_error:
        return root(level) * curvature
    # A finite difference divides the noise by its step. Beyond a point, that leaves no answer.
    differenced = level * (problem.slope_error / problem.precision) / jnp.maximum(jnp.abs(x), 1)
    most = MOST_NOISY_GAIN * jnp.minimum(jnp.abs(value), state.progress.first_value - value)
    return root(level) * curvature + jnp.minimum(differenced, root(most) * curvature)
