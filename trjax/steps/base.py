"""What a solver of the trust-region subproblem receives and returns."""

import abc
from typing import ClassVar, NamedTuple

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..linalg.quadratic import Operator, Quadratic
from ..options import Checked


class Request(NamedTuple):
    """Minimise a quadratic over the ball of `radius`."""

    radius: Scalar
    wanted: Flag  # a lane that needs no step must not keep the others' loops running
    shift: Scalar  # a guess at the multiplier of the radius
    residual: Scalar  # an iterative method may stop when the model's gradient is this short
    precondition: Operator | None = None
    entries: Vector | float = 0.0  # or when no entry of that gradient exceeds these
    # Or when its gain per iteration has fallen to this share of the average (Nash and Sofer 1990).
    fading: Scalar | float = 0.0


class Step(NamedTuple):
    step: Vector
    value: Scalar  # the model's
    interior: Flag  # the radius did not limit it
    shift: Scalar


class AbstractStep(Checked):
    """A solver of the trust-region subproblem."""

    _dense: ClassVar[bool]  # whether it needs the model as a dense matrix
    _is_direct: ClassVar[bool] = False  # whether it factorises the model
    _is_flat: ClassVar[bool] = False  # whether its work has a small, fixed bound

    @abc.abstractmethod
    def _solve(self, quadratic: Quadratic, request: Request) -> Step: ...
