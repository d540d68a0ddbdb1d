"""The state of the primal-dual method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ....linalg.arithmetic import Flag, Scalar, Vector, times
from ....sets.bounds import Bounds
from ...state import FlatState
from ..barrier import InteriorPoint, Sides
from ..program import Sample
from ..scaling import Units
from ..state import Candidate


class Unknowns(NamedTuple):
    """In the user's units."""

    place: InteriorPoint
    multipliers: Vector  # of the rows
    duals: Sides  # of the limits, and zero where there is none


class Proposal(NamedTuple):
    """What is needed to judge a trial point."""

    unknowns: Unknowns
    jump: Flag  # it is no step of the model's, and is taken if it is finite
    share: Scalar  # of Newton's step
    length: Scalar
    decrease: Scalar  # of the merit, to first order
    noise: Scalar  # the rounding error of the value


class Restoration(NamedTuple):
    is_on: Flag
    mark: Scalar  # the violation at which it began
    short: Int[Array, ""]  # trials in a row that were a small share of their step


class PrimalDualState(FlatState):
    sample: Sample
    unknowns: Unknowns
    proposal: Proposal
    units: Units
    limits: Bounds  # to tell whether a resumed problem is the same
    memory: Any  # the model's
    scaled_radius: Scalar  # in the infinity norm, over the sizes of the variables
    barrier_parameter: Scalar
    shift: Scalar  # the last one that the Hessian needed
    damping: Scalar  # the least shift, which keeps the next step near the radius
    funnel: Scalar  # the greatest violation that a trial may have
    earlier: Float[Array, "memory 3"]  # the value, barrier and violation of accepted points
    margin: Scalar  # of the last jump away from the limits
    escaped: Scalar  # the merit at the last saddle that it left
    restoration: Restoration
    current: Candidate
    ranges: int = eqx.field(static=True)  # the rows that may be inequalities
    structure: Any = eqx.field(static=True)  # that of its matrices, if they are sparse

    @property
    def failed_to_jump(self) -> Flag:
        return self.proposal.jump & ~self.accepted

    @property
    def residual(self) -> Vector:
        """c - s, in the rows' units."""
        slacks = self.unknowns.place.z[len(self.point.x) :]
        return (self.sample.values - slacks) / self.units.rows

    @property
    def terms(self) -> Vector:
        """The size of those that each residual sums."""
        (x, _, _), values, jacobian = self.sample
        return (jnp.abs(values) + times(abs(jacobian), jnp.abs(x))) / self.units.rows

    @property
    def weight(self) -> Scalar:
        """Of the objective in the Lagrangian."""
        return (~self.restoration.is_on).astype(self.funnel.dtype)

    @property
    def weights(self) -> tuple[Vector, Scalar]:
        """Of the rows, and of the objective."""
        return self.unknowns.multipliers, self.weight
