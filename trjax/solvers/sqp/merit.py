"""The merit functions, each a height plus a penalty times an infeasibility."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Scalar, Vector, divide, dot, huge, norm
from .constants import COST_SHARE, PENALTY_GROWTH, PENALTY_MARGIN
from .iterate import Iterate
from .program import Program
from .state import Proposal
import os

V = os.environ.get("V", "")


class Prediction(NamedTuple):
    """The merit is predicted to fall by penalty * gain - cost."""

    gain: Scalar
    cost: Scalar


class Merit(abc.ABC):
    @abc.abstractmethod
    def parts(self, iterate: Iterate, weight: Scalar) -> Vector:
        """The height and the infeasibility."""

    @abc.abstractmethod
    def predict(self, current: Iterate, trial: Iterate, proposal: Proposal) -> Prediction: ...

    @abc.abstractmethod
    def raised(self, penalty: Scalar, prediction: Prediction, unit: Scalar) -> Scalar:
        """A penalty at which a fixed share of the predicted fall comes from the gain."""

    @abc.abstractmethod
    def sensitivity(self, iterate: Iterate, penalty: Scalar) -> Vector:
        """How much an error in each residual changes the merit."""


class Fletcher(Merit):
    """(5): f + y(x) . h + penalty ||h||^2. It is smooth, so full steps pass near the answer."""

    def parts(self, iterate: Iterate, weight: Scalar) -> Vector:
        value, residual = iterate.linear.value + weight * iterate.barrier, iterate.linear.residual
        return jnp.stack([value + dot(iterate.multipliers, residual), dot(residual, residual)])

    def predict(self, current: Iterate, trial: Iterate, proposal: Proposal) -> Prediction:
        before = dot(current.multipliers, current.linear.residual)
        after = dot(trial.multipliers, proposal.residual)
        return Prediction(proposal.gain, proposal.change + after - before)

    def raised(self, penalty: Scalar, prediction: Prediction, unit: Scalar) -> Scalar:
        least = 2 * divide(prediction.cost, prediction.gain)
        return jnp.where(penalty < least, least + PENALTY_MARGIN * unit, penalty)

    def sensitivity(self, iterate: Iterate, penalty: Scalar) -> Vector:
        return jnp.abs(iterate.multipliers) + 2 * penalty * jnp.abs(iterate.linear.residual)


class Unsquared(Merit):
    """f + weight * barrier + penalty ||h||, which needs no smooth estimate of the multipliers."""

    def parts(self, iterate: Iterate, weight: Scalar) -> Vector:
        height = iterate.linear.value + weight * iterate.barrier
        return jnp.stack([height, norm(iterate.linear.residual)])

    def predict(self, current: Iterate, trial: Iterate, proposal: Proposal) -> Prediction:
        lengths = norm(current.linear.residual) + norm(proposal.residual)
        return Prediction(divide(proposal.gain, lengths), proposal.change)

    def raised(self, penalty: Scalar, prediction: Prediction, unit: Scalar) -> Scalar:
        least = divide(prediction.cost, COST_SHARE * prediction.gain)
        return jnp.where(penalty < least, jnp.maximum(least, PENALTY_GROWTH * penalty), penalty)

    def sensitivity(self, iterate: Iterate, penalty: Scalar) -> Vector:
        return jnp.full_like(iterate.multipliers, penalty)


def merit_of(program: Program) -> Merit:
    return Unsquared() if program.has_barrier and "F" not in V else Fletcher()


def forgotten(window: Array) -> Array:
    """A window of merits that does not raise the reference."""
    return jnp.where(jnp.arange(2) == 0, -huge(window), jnp.zeros_like(window))
