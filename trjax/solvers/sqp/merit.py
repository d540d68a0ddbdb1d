"""Fletcher's merit function (5): f + y(x) . h + penalty ||h||^2, where f includes any barrier.

It is smooth, so full steps pass near the answer without a second-order correction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Scalar, Vector, divide, dot, huge
from .constants import PENALTY_MARGIN
from .iterate import Iterate
from .state import Proposal


class Prediction(NamedTuple):
    """The merit is predicted to fall by penalty * gain - cost."""

    gain: Scalar
    cost: Scalar


def terms_of(iterate: Iterate, weight: Scalar) -> Vector:
    """The part without the penalty, and the part that it multiplies."""
    value, residual = iterate.linear.value + weight * iterate.barrier, iterate.linear.residual
    return jnp.stack([value + dot(iterate.multipliers, residual), dot(residual, residual)])


def predict(current: Iterate, trial: Iterate, proposal: Proposal) -> Prediction:
    before = dot(current.multipliers, current.linear.residual)
    after = dot(trial.multipliers, proposal.residual)
    return Prediction(proposal.gain, proposal.change + after - before)


def raised(penalty: Scalar, prediction: Prediction, unit: Scalar) -> Scalar:
    """A penalty at which half of the predicted fall comes from the gain."""
    least = 2 * divide(prediction.cost, prediction.gain)
    return jnp.where(penalty < least, least + PENALTY_MARGIN * unit, penalty)


def sensitivity(iterate: Iterate, penalty: Scalar) -> Vector:
    """How much an error in each residual changes the merit."""
    return jnp.abs(iterate.multipliers) + 2 * penalty * jnp.abs(iterate.linear.residual)


def forgotten(window: Array) -> Array:
    """A window of merits that does not raise the reference."""
    return jnp.where(jnp.arange(2) == 0, -huge(window), jnp.zeros_like(window))
