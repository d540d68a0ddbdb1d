"""What the two halves of a step share."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...cauchy.base import AbstractCauchy
from ...linalg.arithmetic import Flag, Scalar, Vector
from ...models.base import AbstractModel
from ...radius import AbstractRadius
from ...steps.base import AbstractStep
from ..nonmonotone import Nonmonotone
from ..state import FlatState, Point
from .stopping import Journey, Noise


class Parts(NamedTuple):
    model: AbstractModel
    step: AbstractStep
    radius: AbstractRadius
    reference: Nonmonotone
    cauchy: AbstractCauchy
    scaling: bool


class Proposal(NamedTuple):
    """A trial point, and what is needed to judge it."""

    x: Vector
    predicted: Scalar  # the model's decrease
    length: Scalar  # in the norm of the trust region
    shift: Scalar
    slope: Scalar  # the scaled length of the descent at the point that it starts from
    noise: Noise  # there too

    @classmethod
    def staying(cls, x: Vector) -> "Proposal":
        zero = jnp.zeros_like(x, shape=())
        return cls(x, zero, zero, zero, zero, Noise(zero, zero))


class TrustRegionState(FlatState):
    proposal: Proposal  # the step to try next
    memory: Any  # the model's
    carry: Any  # the radius rule's
    scale: Vector  # the trust region is ||scale * step|| <= radius * min(scale)
    shift: Scalar  # the guess at the subproblem's multiplier that led to `proposal`
    earlier: Vector  # accepted values before the current one, newest first
    best: Point | None  # only a nonmonotone run can leave its best point
    journey: Journey
    renewing: Flag  # a secant model has stalled, and the next step starts it afresh


class Event(NamedTuple):
    """What became of a trial. A resumed run's first evaluation is neither a step nor a restart."""

    step: Vector
    stepped: Flag
    accepted: Flag
    restarted: Flag
