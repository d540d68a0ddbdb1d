"""The parts and the state of `TrustRegion`."""

from typing import Any, NamedTuple

from jaxtyping import Array, Int

from ...cauchy.base import users_search
from ...linalg.arithmetic import Flag, Scalar, Vector
from ...linalg.quadratic import Quadratic
from ...models.evaluators import Evaluator
from ...radius import AbstractRadius
from ...sets.views import Found
from ...steps.base import Request, Step, users_step
from ..common.iterate import ScaledState
from ..nonmonotone import Nonmonotone
from ..state import Point

# What an escape's trial is. Later ones are the model's steps, and count on from `RESTORED`.
RETURNING, PERTURBED, RESTORED = -1, 1, 2


class Parts(NamedTuple):
    """A prepared solver, bound to its problem."""

    model: Evaluator
    step: Any
    radius: AbstractRadius
    reference: Nonmonotone
    cauchy: Any
    safeguards: Any  # a `safeguards.Safeguards`
    accept: Scalar
    max_radius: Scalar | None
    scaling: bool
    active_set: bool
    is_direct: bool  # the step has the model as a matrix, and may follow negative curvature
    cheap: "Parts | None" = None  # those with which a lane of `steps.Switching` begins

    def solve(self, quadratic: Quadratic, request: Request) -> Step:
        if self.step._is_users:
            return users_step(self.step, quadratic, request)
        return self.step._solve(quadratic, request)

    def search(self, *inputs: Any) -> Found:
        if self.cauchy._is_users:
            return users_search(self.cauchy, *inputs)
        return self.cauchy._search(*inputs)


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
    renewing: Flag  # a learnt model has stalled, and the next step restarts it
    escape: Escape | None  # None unless it is a fit
