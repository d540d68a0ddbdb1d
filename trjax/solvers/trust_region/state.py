"""The parts and the state of `TrustRegion`."""

from typing import Any, NamedTuple

from jaxtyping import Array, Int

from ...cauchy.base import AbstractCauchy
from ...linalg.arithmetic import Flag, Scalar, Vector
from ...models.base import AbstractModel
from ...radius import AbstractRadius
from ...steps.base import AbstractStep
from ..common.iterate import ScaledState
from ..nonmonotone import Nonmonotone
from ..state import Point

# What an escape's trial is. Later ones are the model's steps, and count on from `RESTORED`.
RETURNING, NUDGED, RESTORED = -1, 1, 2


class Parts(NamedTuple):
    model: AbstractModel
    step: AbstractStep
    radius: AbstractRadius
    reference: Nonmonotone
    cauchy: AbstractCauchy
    accept: Scalar
    max_radius: Scalar | None
    scaling: bool
    textbook: bool
    by_rows: bool  # a convex model is minimised over the polyhedron directly


class Escape(NamedTuple):
    """A fit's attempt to leave the point that it `kept`, which may be a saddle."""

    kept: Point
    steps: Int[Array, ""]  # zero if there is no attempt

    @property
    def jumps(self) -> Flag:
        """Whether the trial is the move away or back, which is no step of the model's."""
        return (self.steps != 0) & (self.steps <= RESTORED)


class TrustRegionState(ScaledState):
    """The region is ||scale * step|| <= radius * min(scale). A radius of zero is yet to be set."""

    length: Scalar  # of the step to the trial, in the region's norm
    shift: Scalar  # the subproblem's multiplier, from which the next one is sought
    memory: Any  # the model's
    carry: Any  # the radius rule's
    earlier: Vector  # accepted values before the current one, newest first
    renewing: Flag  # a secant model has stalled, and the next step starts it afresh
    escape: Escape | None  # None unless it is a fit
