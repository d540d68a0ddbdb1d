"""The beginnings of a run's phases: the first, restoration, and the return from it.

Restoration minimises the violation alone, by the same step. That either finds a way on, or ends at
a minimum of the violation, which justifies `INFEASIBLE`.
"""

from dataclasses import replace

import jax.numpy as jnp

from ....linalg.arithmetic import (
    Flag,
    Scalar,
    dot,
    epsilon,
    huge,
    largest,
    norm,
    root,
    select,
    times,
)
from ...common.convergence import is_feasible
from ..barrier import Barrier
from ..constants import FIRST_BARRIER, LEAST_WARM_BARRIER, MARGIN, MARGIN_FALL
from ..optimality import Assessment
from ..program import Program
from . import constants, funnel
from .state import PrimalDualState, Restoration, Unknowns


def next_phase(
    program: Program, state: PrimalDualState, errors: Assessment
) -> tuple[PrimalDualState, Flag, Flag]:
    """The state in the phase that is due; whether a jump begins it; and whether it needs an
    estimate of the multipliers."""
    last, violation, loose = state.restoration, norm(state.residual), program.problem.precision**0.5
    pushes = state.fresh | state.failed_to_jump
    is_violated = jnp.any(jnp.abs(state.residual) > loose * (state.terms + loose))
    leaves = ~last.is_on & ~pushes & is_violated & is_blocked(state)
    is_restored = errors.candidate.violation <= constants.RESTORED * last.mark
    is_restored |= is_feasible(errors.relative_violation, True, program.problem)
    returns = last.is_on & ~pushes & ~state.proposal.jump & is_restored
    # Multipliers that have run away hide every gain in the noise, so they are estimated anew.
    forces = largest(state.unknowns.multipliers * state.units.rows) / state.units.objective
    is_lost = state.progress.is_stuck & (forces * loose > 1) & ~(last.is_on | leaves)
    returns |= is_lost & ~is_feasible(errors.relative_violation, False, program.problem)
    begins, is_on = pushes | leaves | returns, (last.is_on | leaves) & ~returns

    # A warm start goes back inside only as far as its error warrants.
    is_warm, least = state.fresh & ~state.cold, epsilon(violation) ** LEAST_WARM_BARRIER
    parameter = jnp.where(is_warm, errors.error**2, FIRST_BARRIER)
    parameter = jnp.where(leaves | returns, constants.RESTORING_BARRIER * violation, parameter)
    parameter = jnp.clip(parameter, least, FIRST_BARRIER)
    margin = jnp.minimum(MARGIN, jnp.where(is_warm, root(parameter), parameter))
    parameter /= program.crowding
    margin = jnp.where(state.failed_to_jump, MARGIN_FALL * state.margin, margin)
    count = jnp.zeros_like(last.short)
    begun = replace(
        state,
        unknowns=_inside(program, state, margin, parameter, is_warm),
        barrier_parameter=parameter * state.units.objective,
        margin=margin,
        shift=0 * margin,
        damping=0 * margin,
        scaled_radius=jnp.full_like(margin, constants.FIRST_RADIUS * program.size_ratio**0.5),
        escaped=jnp.full_like(margin, huge(margin)),
        restoration=Restoration(is_on, jnp.where(leaves, violation, last.mark), count),
        progress=state.progress._replace(idle=count, rejections=count),
    )
    begun = select(state.fresh, funnel.begun(program, begun), begun)
    # A start that is far enough inside needs no jump. But in a large program the estimate of the
    # multipliers is worth one: without their curvature, a fine mesh's first step is very rough.
    stays = state.fresh & jnp.all(begun.unknowns.place.z[: program.size] == state.point.x)
    jumps = begins & ~(stays & (program.size_ratio == 1))
    return select(begins, begun, state), jumps, jumps & ~is_warm & ~is_on


def is_blocked(state: PrimalDualState) -> Flag:
    return (state.restoration.short >= constants.MOST_SHORT) | state.progress.is_stuck


def _inside(
    program: Program, state: PrimalDualState, margin: Scalar, parameter: Scalar, is_warm: Flag
) -> Unknowns:
    """Strictly inside the limits, with the best slacks and central duals."""
    barrier, unit, last = Barrier(program.limits), state.units.objective, state.unknowns
    size = state.units.size(state.point.x)
    place = barrier.place(jnp.concatenate([state.point.x, state.sample.values]), size)
    held = jnp.where(is_warm, jnp.sum(last.duals, axis=0) * size / unit, 0)
    margins = margin / jnp.maximum(held / margin, 1)
    # A slack that hugs the limit which its row is far from would block every step.
    margins = jnp.maximum(margins, state.cold * jnp.pad(jnp.abs(state.residual), (program.size, 0)))
    place = barrier.pushed(place, margins, jnp.maximum(size, jnp.abs(place.z)))
    central = parameter * unit / place.gaps
    duals = jnp.where(state.cold, unit / program.crowding / jnp.maximum(size, place.gaps), central)
    duals = jnp.where(is_warm, jnp.maximum(last.duals, central), duals)
    return Unknowns(place, is_warm * last.multipliers, jnp.where(barrier.present, duals, 0))


def with_restoring_multipliers(state: PrimalDualState) -> PrimalDualState:
    """While restoring, those with which the Lagrangian has the squared violation's gradient."""
    (is_on, mark, _), units = state.restoration, state.units
    own = state.residual / jnp.where(is_on, mark, 1) * (units.objective / units.rows)
    multipliers = jnp.where(is_on, own, state.unknowns.multipliers)
    return replace(state, unknowns=state.unknowns._replace(multipliers=multipliers))


def is_least_violation(program: Program, state: PrimalDualState, errors: Assessment) -> Flag:
    """Whether the violation is well above the tolerance, and level within the bounds."""
    precision, (x, _, _), units = program.problem.precision, state.point, state.units
    values, jacobian = state.sample.values, state.sample.jacobian
    excess = (values - program.row_limits.clip(values)) / units.rows
    size = units.of_variables(x)
    slope = size * times(jacobian.T, excess / units.rows)
    below, above = program.bounds.gaps(x, 1 / size)
    gains = jnp.abs(slope) * jnp.minimum(jnp.where(slope > 0, -below, above), 1)
    terms = size * times(abs(jacobian).T, jnp.abs(excess) / units.rows) + largest(excess) ** 2
    is_level = jnp.all(gains <= precision ** (1 / 3) * jnp.minimum(terms, dot(excess, excess)))
    return state.restoration.is_on & is_level & (errors.relative_violation > precision**0.5)
