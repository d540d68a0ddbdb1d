"""SQP's two modes: Wu and Zhou's own, and restoration, which minimises the violation alone.

Each supplies a model and a merit function to the same step. The lanes of a batch may differ in
their mode, so both are computed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, epsilon, largest, select
from ..common.constants import RECOMPUTED
from . import constants, merit, restoration
from .barrier import Barrier
from .program import Program
from .state import Decrease, SQPState


class Model(NamedTuple):
    """Whose Hessian the subproblem has, and how far its steps may go."""

    multipliers: Vector  # of the Lagrangian, for the rows in their units
    normal_share: Scalar | float  # of the radius
    normal_room: Scalar | float  # the share of each gap to a limit that the normal step may close
    kept_gap: Scalar | float  # and the share that the whole step must leave
    curved: Flag | bool  # the normal step's model has that Hessian too, and not only A^T A


class Mode(NamedTuple):
    has_objective: Flag  # if not, the normal step is the whole step
    # The unit of each entry of a step, and the rows that count; see `scaling.linearise`.
    scaling: Callable[..., tuple[Vector, Any]]
    model: Callable[[Program, SQPState], Model]
    # The penalty, the reference and the decrease, at a trial; see `merit.decrease`.
    merit: Callable[..., tuple[Scalar, Scalar, Decrease]]


def optimality() -> Mode:
    def scaling(program: Program, gaps: Any, widest: Vector, residual: Vector) -> Any:
        return Barrier(program.limits).nearest(gaps, widest), True

    def model(program: Program, state: SQPState) -> Model:
        residual = state.iterate.linear.residual
        # Before the move inside, violated rows look active, and their multipliers mean nothing.
        unfounded = (
            state.cold & (largest(residual) > epsilon(residual) ** 0.5) & program.has_barrier
        )
        least = RECOMPUTED * program.problem.precision
        kept = jnp.clip(state.barrier_parameter / state.units.objective, least, constants.KEPT_GAP)
        multipliers = jnp.where(unfounded, 0, state.iterate.multipliers)
        return Model(multipliers, constants.NORMAL_SHARE, constants.NORMAL_ROOM, kept, False)

    return Mode(jnp.asarray(True), scaling, model, merit.decrease)


def feasibility() -> Mode:
    def scaling(program: Program, gaps: Any, widest: Vector, residual: Vector) -> Any:
        """Slacks stay out, as do the inequalities that hold. Bounds do not narrow the region."""
        is_equality = Barrier(program.limits).fixed[program.size :]
        return program.padded(widest[: program.size]), (residual != 0) | is_equality

    def model(program: Program, state: SQPState) -> Model:
        return Model(state.iterate.linear.residual, 1.0, 1.0, 0.0, restoration.is_curved(state))

    return Mode(jnp.asarray(False), scaling, model, restoration.decrease)


def either(restoring: Flag) -> Mode:
    def chosen(first: Any, second: Any) -> Any:
        return lambda *inputs: select(restoring, first(*inputs), second(*inputs))

    return Mode(~restoring, *map(chosen, feasibility()[1:], optimality()[1:]))
