"""The state of the solver for equations, and what its statuses mean."""

from typing import Any, NamedTuple

from jaxtyping import Array, Int

from ...linalg.arithmetic import Flag, Matrix, Scalar, Vector
from ...status import Status
from ..state import FlatState, Point

Moved = dict[str, Any]  # the fields of the state that a quick iteration changes


class Local(NamedTuple):
    """What is known at a point, beside its residuals."""

    terms: Vector  # the size of each residual's
    jacobian: Matrix | None  # None if it is matrix-free


class Guess(NamedTuple):
    """What a quick iteration makes of its trial."""

    x: Vector  # the next trial
    weights: Vector | float  # by which residuals are compared
    is_near: Flag  # the trial may be a root, so its terms are worth finding
    patience: Int[Array, ""]  # the steps without a gain after which it gives up; zero to do so now
    memory: tuple[tuple[Vector, Vector], ...] = ()


class Found(NamedTuple):
    """What an evaluation finds, beside the point."""

    local: Local
    moved: Moved
    escapes: Flag


class Newton(NamedTuple):
    """The merit is the square of the weighted residuals, as a share of that at the point."""

    local: Local
    weights: Vector  # of the equations; zero until they are known
    sizes: Vector  # of the variables, lately
    step: Vector  # the last that was proposed
    room: Scalar  # the radius, over the length of that step; zero before the first
    promise: Scalar  # the fall of the merit that it predicts
    fall: Scalar  # the share of the merit that is left since the weights were set
    record: Scalar  # that share at the last gain
    idle: Int[Array, ""]  # steps since then
    polishes: Int[Array, ""]  # steps from a root that failed to halve its error
    snaps: Flag  # the trial has zeros for the variables that seem to vanish
    heading: Vector  # the last accepted step
    fleeing: Int[Array, " n"]  # such steps in a row that went outwards, and did not shrink
    bold: Int[Array, ""]  # counts the steps without a region, from one, once the region has failed
    anchor: Point  # where it failed


class Quick(NamedTuple):
    memory: tuple[tuple[Vector, Vector], ...]  # fn(x) and the residuals at Anderson's last trials
    fall: Scalar  # the share of the residual that is left since the last gain
    idle: Int[Array, ""]  # steps since then
    goes_on: Flag  # false once the lane has turned to the trust region


class Reasons(NamedTuple):
    """The first fields of a `Verdict`, for `tol=None`."""

    converged: Flag
    stalled: Flag
    unbounded: Flag
    infeasible: Flag


class EquationState(FlatState):
    """The point has the residuals for its gradient."""

    newton: Newton
    quick: Quick | None  # None if the trust region takes every step
    reasons: Reasons
    escapes: Flag  # the last trial only looked like a root
    waits: Flag  # the trust region has yet to evaluate the point

    @staticmethod
    def meaning(status: Status) -> str:
        return f"{status.name}: {_MEANINGS[status]}" if status in _MEANINGS else status.message


_MEANINGS = {
    Status.CONVERGED: "the point is a root: each residual is within tol, or else within rounding.",
    Status.MAX_STEPS: (
        "the limit on steps came before a root was found. Raise max_steps, start nearer the "
        "answer, or go on by passing solution.state as x0."
    ),
    Status.STALLED: (
        "the residual is small, but no step takes it lower, so it is no root to the precision "
        "asked for. Either tol is below what the dtype can reach (use tol=None, or float64), or "
        "the function is noisy (give a tol above its noise), or this is a local minimum of the "
        "residual that just misses zero."
    ),
    Status.INFEASIBLE: (
        "no root was found. The solver ended at or near a local minimum of the residual, which is "
        "not zero there. There may be no root, or it may lie outside the bounds, or the function "
        "may jump or have a wrong derivative. Try another start."
    ),
    Status.UNBOUNDED: (
        "no root was found. The residual fades only as the variables run off towards infinity, or "
        "its terms underflow. Try another start, or add bounds."
    ),
}
