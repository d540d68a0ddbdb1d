"""Fletcher's merit function (5): f + y(x) . h + penalty ||h||^2, where f includes any barrier.

It is smooth, so full steps pass near the answer without a second-order correction.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, dot, huge, times
from ..common.measurement import unexplained
from ..common.noise import rounding_error
from ..common.ratio import pushed
from ..state import Comparison, Point
from .constants import PENALTY_MARGIN
from .iterate import Iterate
from .program import Program, Sample
from .state import Decrease, Parts, SQPState


def decrease(
    parts: Parts, program: Program, state: SQPState, trial: Iterate
) -> tuple[Scalar, Scalar, Decrease]:
    """The penalty, the reference, and the decrease of the merit function under them."""
    here, proposal, precision = state.iterate, state.proposal, program.problem.precision

    # The predicted fall is penalty * proposal.gain - cost.
    cost = proposal.change + dot(trial.multipliers, proposal.residual)
    cost -= dot(here.multipliers, here.linear.residual)

    # (9), (10): a penalty at which half of that comes from the gain.
    least = 2 * divide(cost, proposal.gain)
    rises = (proposal.gain > 0) & (cost > proposal.noise) & (state.penalty < least)
    penalty = jnp.where(rises, least + PENALTY_MARGIN * state.units.objective, state.penalty)

    total = lambda terms: terms[..., 0] + penalty * terms[..., 1]
    before, after = (total(_terms(each, state.barrier_parameter)) for each in (here, trial))
    if state.measurement is not None:  # within the measured noise, gradients give the change
        error = unexplained(*compare(state, trial, precision)[:2])
        after -= jnp.where(jnp.abs(error) <= state.measured_noise, error, 0)
    reference = parts.reference._reference(before, total(state.earlier))  # (7)

    sensitivity = jnp.abs(here.multipliers) + 2 * penalty * jnp.abs(here.linear.residual)
    terms = jnp.abs(before) + dot(sensitivity, here.linear.terms)
    noise = proposal.noise + rounding_error(terms, precision)
    predicted = penalty * proposal.gain - cost
    return penalty, reference, Decrease(before - after, reference - after, predicted, noise)


def _terms(iterate: Iterate, barrier_parameter: Scalar) -> Vector:
    """The part without the penalty, and the part that it multiplies."""
    value, residual = iterate.linear.value, iterate.linear.residual
    value += barrier_parameter * iterate.barrier
    return jnp.stack([value + dot(iterate.multipliers, residual), dot(residual, residual)])


def next_window(state: SQPState, accepted: Flag) -> Array:
    """The merits that the reference remembers. A jump changes the function that they are of."""
    newest = _terms(state.iterate, state.barrier_parameter)
    window = jnp.where(accepted, pushed(newest, state.earlier), state.earlier)
    return jnp.where(state.proposal.jump, forgotten(window), window)


def forgotten(window: Array) -> Array:
    """A window of merits that does not raise the reference."""
    return jnp.where(jnp.arange(2) == 0, -huge(window), jnp.zeros_like(window))


def compare(state: SQPState, trial: Iterate, precision: float) -> Comparison:
    here = state.iterate
    rounding = rounding_error(dot(jnp.abs(here.multipliers), here.linear.terms), precision)
    multipliers = here.multipliers / state.units.rows
    return lagrangians(here.sample, trial.sample, multipliers, state.proposal.noise + rounding)


def lagrangians(here: Sample, trial: Sample, multipliers: Vector, noise: Scalar) -> Comparison:
    """The part of a merit function that noise in the objective or the constraints disturbs."""

    def at(sample: Sample) -> Point:
        x, value, gradient = sample.point
        rows = dot(multipliers, sample.values - here.values)
        return Point(x, value + rows, gradient + times(sample.jacobian.T, multipliers))

    return Comparison(at(here), at(trial), noise)
