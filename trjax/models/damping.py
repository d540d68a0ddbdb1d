"""Curvature that is added to a model's diagonal, where the change of the gradient shows a lack."""

import jax.numpy as jnp

from ..linalg.arithmetic import Vector, divide, dot, epsilon, finite_part, largest, root
from .base import Move

# In a dense fit
_GAINS, _KEEPS = (
    10,
    2,
)  # how many times J^T J's curvature a variable must show, to gain or keep some
_MOST_CHANGE = 4  # the factor by which it grows in a step, or falls if it is not confirmed

# In a matrix-free model
_WRONG = 0.03  # the share of the model's curvature along a step by which it must fall short
_FEW = 0.03  # the largest share of the variables that may carry that error
_LEAST_MOVE = 0.01  # the share of the mean squared move that each variable counts as having made
_FADE, _SLOW_FADE = 0.1, 0.5  # its factor after an accurate step, and the least after another


def of_vanishing_columns(last: Vector, squares: Vector, gradient: Vector, move: Move) -> Vector:
    """The secant curvature of each variable whose column of J vanishes though the residuals stay.

    J^T J, whose diagonal is `squares`, bounds the change y of the gradient over a step s, by
    y_i^2 <= (J^T J)_ii y . s. A gradient that breaks this and changes its sign has crossed a
    minimum that the model missed.
    """
    step, change = move.step, move.gradient_change
    bound = squares * dot(jnp.abs(change), jnp.abs(step))
    secant, damped = divide(change, step), last > 0
    crossed = gradient * (gradient - change) < 0
    kept = jnp.where(secant > 0, jnp.minimum(secant, _MOST_CHANGE * last), 0)
    kept = jnp.maximum(kept, (secant <= 0) * last / _MOST_CHANGE)
    learns = change**2 > jnp.where(damped, _KEEPS, _GAINS) * bound
    added = learns * finite_part(jnp.where(damped, kept, crossed * jnp.maximum(secant, 0)))
    return jnp.where(move.informative & (step != 0) & (change != 0), added, last)


def of_overshoots(diagonal: Vector, last: Vector, expected: Vector, move: Move) -> Vector:
    """Stiffen the variables whose gradient changed by more than `expected`, if they are few.

    In a large problem, a few strongly nonlinear variables otherwise hold the one radius so small
    that the rest zigzag. The damping fades within a few steps once the model is accurate.
    """
    scale = root(diagonal)
    squares = (scale * move.step) ** 2
    excess = jnp.maximum((move.gradient_change - expected) * move.step, 0)
    wrong = jnp.sum(excess) > _WRONG * jnp.abs(dot(expected, move.step))
    shares = divide(excess, jnp.sum(excess))
    wrong &= dot(shares, shares) * _FEW * len(shares) > 1
    above_noise = jnp.max(squares) > epsilon(scale) * largest(scale * move.x) ** 2
    learnt = diagonal * divide(excess, squares + _LEAST_MOVE * jnp.mean(squares))
    learns = move.informative & wrong & above_noise
    faded = jnp.where(move.informative, _FADE, 1) * last
    return jnp.where(learns, jnp.maximum(learnt, _SLOW_FADE * last), faded)
