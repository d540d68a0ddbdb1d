"""The iterations that come first, which cost little and have no safeguard but to give up.

They go on from every trial. The state's point is the best of those, where the trust region begins.
"""

import functools

import jax.numpy as jnp
from jax import lax

from ...linalg.arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    divide,
    dot,
    finite_part,
    largest,
    select,
    times,
)
from ...linalg.square import balanced, solve_by_factors
from ...problem.problem import FlatProblem
from ..state import Point
from . import constants
from .roots import after_move
from .state import EquationState, Guess, Moved, Quick


def blank(x: Vector, remembers: bool) -> Quick:
    zero, pair = jnp.zeros_like(x, shape=()), (jnp.zeros_like(x),) * 2
    memory = (pair,) * min(constants.MEMORY, len(x)) * remembers
    return Quick(memory, zero + 1, zero.astype(jnp.int32), zero == 0)


def by_newton(
    problem: FlatProblem, state: EquationState, residuals: Vector, jacobian: Matrix
) -> Guess:
    x = state.trial
    sizes = lax.stop_gradient(jnp.maximum(jnp.abs(x), state.progress.extent))
    weights, matrix, is_empty = balanced(jacobian, sizes)
    step, is_regular = solve_by_factors(matrix, -weights * residuals)
    is_short = (jnp.abs(step) <= constants.FIRST_RADIUS * sizes) | (sizes == 0)
    is_sound = is_regular & jnp.all(is_short & ~is_empty) & problem.holds(x + step)
    is_sound &= state.steps < constants.MOST_NEWTON_STEPS
    is_sound &= jnp.all(state.newton.fleeing < constants.MOST_FLEEING)
    resolution = constants.ITERATED * problem.precision * times(jnp.abs(jacobian), jnp.abs(x))
    return Guess(
        x + jnp.where(is_sound, finite_part(step), 0),
        weights,
        jnp.all(jnp.abs(residuals) <= resolution),
        jnp.where(is_sound, constants.NEWTON_PATIENCE, 0),
    )


def by_anderson(problem: FlatProblem, state: EquationState, residuals: Vector) -> Guess:
    """Anderson's (1965) acceleration of x = fn(x), in the form of Walker and Ni (2011)."""
    assert state.quick is not None
    image, error, size = state.trial + residuals, largest(residuals), largest(state.trial)
    newest = image, residuals
    earlier = [select(state.fresh, newest, each) for each in state.quick.memory]
    unit = divide(1.0, lax.stop_gradient(error))
    changes = [unit * (residuals - each) for _, each in earlier]
    shares = _least_squares(changes, unit * residuals, problem.precision**constants.RIDGE)
    moves = (share * (each - image) for share, (each, _) in zip(shares, earlier, strict=True))
    leap = functools.reduce(jnp.add, moves)
    # A secant is drawn to any fixed point, but the plain iteration only to a stable one.
    forwards = dot(unit * (residuals + leap), unit * residuals) > 0
    # It would never end at a root of zero, whose terms vanish with its residual.
    vanishes = size < problem.precision * largest(state.progress.extent)
    # Nor could it tell a root from a residual that is getting lost in the rounding of a large x.
    is_lost = error <= constants.NEARLY * problem.precision * size
    is_lost &= largest(leap) > constants.LONG_LEAP * size
    return Guess(
        problem.project(image + jnp.where(forwards, leap, 0)),
        1.0,
        error <= constants.ITERATED * problem.precision * size,
        jnp.where(vanishes | is_lost, 0, constants.ANDERSON_PATIENCE),
        (newest, *earlier[:-1]),
    )


def _least_squares(columns: list[Vector], right: Vector, ridge: float) -> list[Scalar]:
    """Without the ridge, a change that is only rounding error could send x very far."""
    floor, count = ridge * dot(right, right), len(columns)
    upper = {(i, j): dot(columns[i], columns[j]) for i in range(count) for j in range(i, count)}
    sides, inverses = [dot(each, right) for each in columns], []
    for k in range(count):
        upper[k, k] = (1 + ridge) * upper[k, k] + floor
    for k in range(count):
        inverses.append(divide(1.0, upper[k, k]))
        for i in range(k + 1, count):
            factor = upper[k, i] * inverses[k]
            sides[i] -= factor * sides[k]
            for j in range(i, count):
                upper[i, j] -= factor * upper[k, j]
    for k in reversed(range(count)):
        later = sum(upper[k, j] * sides[j] for j in range(k + 1, count))
        sides[k] = (sides[k] - later) * inverses[k]
    return sides


def judge(state: EquationState, trial: Point, guess: Guess, finite: Flag, is_root: Flag) -> Moved:
    """At the start as after a step."""
    last = state.quick
    assert last is not None
    error = largest(guess.weights * trial.gradient)
    least = state.optimality if guess.memory else largest(guess.weights * state.point.gradient)
    is_root = finite & jnp.where(state.tol < 0, is_root, largest(trial.gradient) <= state.tol)
    accepted = state.fresh | is_root | (finite & (error < least))
    left = lax.stop_gradient(divide(error, least))
    fall = last.fall * jnp.where(accepted, left, 1)
    gains = state.fresh | (fall < constants.QUICK_GAIN)
    idle = jnp.where(gains, 0, last.idle + 1)
    quick = Quick(guess.memory, jnp.where(gains, 1, fall), idle, finite & (idle < guess.patience))
    point, newton = select(accepted, trial, state.point), state.newton
    if not guess.memory:  # Anderson's iteration has a cheaper test of running off
        newton = select(accepted, after_move(newton, state.point.x, trial.x, left), newton)
    return {
        "point": point,
        "trial": jnp.where(quick.goes_on, guess.x, point.x),
        "accepted": accepted,
        "quick": quick,
        "newton": newton,
        "reasons": state.reasons._replace(converged=is_root),
    }
