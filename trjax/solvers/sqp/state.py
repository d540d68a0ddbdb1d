"""The parts and the state of `SQP`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...linalg.arithmetic import Flag, Scalar, Vector
from ...models.evaluators import Evaluator
from ...radius import AbstractRadius
from ...sets.bounds import Bounds
from ..nonmonotone import Nonmonotone
from ..state import FlatState, Outcome
from .barrier import InteriorPoint
from .iterate import Iterate
from .scaling import Units


class Parts(NamedTuple):
    """A prepared solver, bound to its problem and to the mode of a state."""

    model: Evaluator
    radius: AbstractRadius
    reference: Nonmonotone
    accept: Scalar
    safeguards: Any  # a `safeguards.Safeguards`
    mode: Any  # a `modes.Mode`


class Proposal(NamedTuple):
    """What is needed to judge a trial point."""

    place: InteriorPoint
    jump: Flag  # it is no step of the model's, and is taken if it is finite
    change: Scalar  # of the model
    residual: Vector  # the linearised constraints'
    gain: Scalar  # the fall of that residual's square
    length: Scalar
    noise: Scalar  # the rounding error of the value

    @classmethod
    def jumping(cls, place: InteriorPoint, residual: Vector, noise: Scalar) -> "Proposal":
        zero = jnp.zeros_like(noise)
        return cls(place, zero == 0, zero, jnp.zeros_like(residual), zero, zero, noise)


class Decrease(NamedTuple):
    """Of the function by which a trial is judged."""

    actual: Scalar
    from_reference: Scalar
    predicted: Scalar
    noise: Scalar


class Feasibility(NamedTuple):
    """How the violation of the constraints has gone."""

    mark: Scalar  # what it was when it last halved, or when restoration began
    since_mark: Int[Array, ""]
    met: Flag  # the last step met the linearised constraints, or nearly


class Candidate(NamedTuple):
    outcome: Outcome
    violation: Scalar  # in the rows' units


class SQPState(FlatState):
    iterate: Iterate
    proposal: Proposal
    units: Units
    limits: Bounds  # to tell whether a resumed problem is the same
    memory: Any  # the model's
    carry: Any  # the radius rule's
    scaled_radius: Scalar  # in the variables of the subproblem
    penalty: Scalar
    earlier: Float[Array, "memory 2"]  # the merit's two parts at accepted points, newest first
    current: Candidate
    barrier_parameter: Scalar
    margin: Scalar  # of the last jump away from the limits
    restoring: Flag
    feasibility: Feasibility
    structure: Any = eqx.field(static=True)  # that of its matrices, if they are sparse

    @property
    def failed_to_jump(self) -> Flag:
        return self.proposal.jump & ~self.accepted
