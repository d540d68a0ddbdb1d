"""From a direction to a trial."""

import jax.numpy as jnp

from ....linalg.arithmetic import (
    Flag,
    Scalar,
    divide,
    largest,
)
from ....models.evaluators import Local
from ...common.constants import RECOMPUTED
from ...common.noise import noise_at
from ..program import Program
from . import constants
from .newton import Direction, Newton
from .state import PrimalDualState, Proposal, Unknowns


def along(
    program: Program,
    state: PrimalDualState,
    newton: Newton,
    direction: Direction,
    parameter: Scalar,
    local: Local,
    escapes: Flag,
) -> Proposal:
    """As much of the `direction` as the limits and the radius allow."""
    (place, multipliers, duals), unit, barrier = (
        state.unknowns,
        state.units.objective,
        newton.barrier,
    )
    precision, length = newton.precision, largest(direction.z[: program.size])
    kept = jnp.clip(
        jnp.maximum(parameter * program.crowding, newton.error),
        RECOMPUTED * precision,
        constants.KEPT_GAP,
    )
    within = divide(jnp.where(escapes, constants.ESCAPE, state.scaled_radius), length, 1.0)
    # A shift shortens no slack's move, so only this ends a run of rejections.
    most = jnp.minimum(2 * constants.SHRINK ** state.progress.rejections.astype(length.dtype), 1)
    share = jnp.minimum(
        (1 - kept) * direction.primal, jnp.where(escapes, within, jnp.minimum(within, most))
    )
    place = barrier.move(place, share * newton.sizes * direction.z, kept / 2)
    dual_share = ~escapes * jnp.minimum((1 - kept) * direction.dual, 1)
    # An inequality's multiplier keeps pace with its slack's duals, which it must balance.
    # So may that of a linear equality, as it adds no curvature.
    is_curved = barrier.fixed[program.size :] & (program.form == "general")
    shares = jnp.where(is_curved, ~escapes * share, dual_share)
    multipliers += shares * direction.multipliers * (unit / state.units.rows)
    multipliers = jnp.where(is_curved & runs_away(newton), 0, multipliers)
    duals = jnp.maximum(
        duals + dual_share * direction.duals * (unit / newton.sizes), kept / 2 * duals
    )
    central, spread = parameter * unit / place.gaps, precision**constants.OFF_CENTRE
    duals = jnp.where(barrier.present, jnp.clip(duals, central * spread, central / spread), 0)
    decrease = -share * unit * newton.merit_slope(state, direction.z, parameter)
    point = state.sample.point
    noise = noise_at(point, jnp.abs(point.x), local.diagonal, state.progress, precision).cancelled
    unknowns = Unknowns(place, multipliers, duals)
    return Proposal(unknowns, escapes, share, share * length, decrease, state.weight * noise)


def runs_away(newton: Newton) -> Flag:
    """A shift inflates the multipliers, whose curvature then needs a larger shift."""
    return newton.is_indefinite & (newton.shift > constants.RUNAWAY)


def jump(
    state: PrimalDualState, newton: Newton, direction: Direction, estimates: Flag, usual: Proposal
) -> Proposal:
    """To the state's own unknowns, with the multipliers that the `direction` `estimates`."""
    found = direction.multipliers * (state.units.objective / state.units.rows)
    usable = estimates & (largest(direction.multipliers) <= constants.MOST_FIRST_MULTIPLIER)
    multipliers = jnp.where(usable, found, state.unknowns.multipliers)
    unknowns = state.unknowns._replace(multipliers=multipliers)
    return usual._replace(unknowns=unknowns, jump=jnp.ones_like(usual.jump))


def next_damping(
    state: PrimalDualState, newton: Newton, direction: Direction, proposal: Proposal
) -> Scalar:
    """The radius cuts a whole step, though only its part along the constraints may be too long.
    A shift shortens that part alone."""
    excess = divide(jnp.minimum(direction.primal, 1), proposal.share) - 1
    curvature = newton.curvature_along(direction.z[: len(state.point.x)])
    raised = jnp.maximum(newton.shift, curvature) * jnp.minimum(
        excess, constants.MOST_DAMPING_GROWTH
    )
    lowered = constants.DAMPING_FALL * state.damping
    return jnp.where(excess > 1, raised, jnp.where(lowered > newton.precision**0.5, lowered, 0))
