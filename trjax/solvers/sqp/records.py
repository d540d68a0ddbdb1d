"""What the two halves of a step share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...linalg.arithmetic import Flag, Scalar, Vector, huge
from ...linalg.row_space import RowSpace
from ...models.base import AbstractModel
from ...radius import AbstractRadius
from ...sets.bounds import Bounds
from ..nonmonotone import Nonmonotone
from ..state import FlatState, Outcome
from .barrier import Place
from .program import Sample
from .scaling import Linearisation, Units

# Restoration takes this many Gauss-Newton steps before it adds the constraints' curvature.
GAUSS_NEWTON_STEPS = 200


class Parts(NamedTuple):
    model: AbstractModel
    radius: AbstractRadius
    reference: Nonmonotone


class Iterate(NamedTuple):
    """A point, with everything that its first derivatives give."""

    sample: Sample
    place: Place
    linear: Linearisation
    space: RowSpace  # of `linear.matrix`
    multipliers: Vector  # by least squares, for the rows in their units
    barrier: Scalar  # its value at a weight of one


class Proposal(NamedTuple):
    """A trial point, and what is needed to judge it."""

    x: Vector
    place: Place
    jump: Flag  # it is no step of the model's, and is taken if it is finite
    change: Scalar  # of the model
    residual: Vector  # the linearised constraints'
    gain: Scalar  # the fall of that residual's square
    length: Scalar
    noise: Scalar  # the rounding error of the value

    @classmethod
    def jumping(cls, x: Vector, place: Place) -> "Proposal":
        zero = jnp.zeros_like(x, shape=())
        return cls(x, place, zero == 0, zero, jnp.zeros_like(place.z[len(x) :]), zero, zero, zero)


class Progress(NamedTuple):
    """What the tests for stopping and for restoration remember."""

    origin: Vector
    first_value: Scalar
    ceiling: Scalar  # no step may raise the residual's norm above this
    mark: Scalar  # that norm when it last halved, or when restoration began
    since_mark: Int[Array, ""]
    lowest_error: Scalar
    idle: Int[Array, ""]  # steps within the noise that set no new record for the error
    rejections: Int[Array, ""]
    full: Flag  # the last step met the linearised constraints, or nearly

    @classmethod
    def start(cls, x: Vector, value: Scalar, infeasibility: Scalar) -> "Progress":
        count, ceiling = jnp.zeros_like(value, jnp.int32), 10 * jnp.maximum(infeasibility, 1)
        lowest = jnp.full_like(value, huge(value))
        return cls(x, value, ceiling, infeasibility, count, lowest, count, count, count == 0)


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
    reach: Scalar  # the radius, in the scaled variables
    weight: Scalar  # of the barrier
    margin: Scalar  # of the next jump away from the limits
    penalty: Scalar
    earlier: Float[Array, "memory 2"]  # the merit's two parts at accepted points, newest first
    bend: Vector  # what the constraints' curvature added to the last trial, for a correction
    restoring: Flag
    progress: Progress
    current: Candidate
    best: Candidate


class Event(NamedTuple):
    """What became of a trial. A resumed run's first evaluation is none of these."""

    cold: Flag
    warm: Flag  # a start from an earlier state, with new data
    jumped: Flag
    stepped: Flag
    accepted: Flag
    promise: Vector  # the fall of the merit that the step promised, and the merit's rounding error
    former: Sample  # the point before it

    @property
    def opening(self) -> Flag:
        return self.cold | self.warm
