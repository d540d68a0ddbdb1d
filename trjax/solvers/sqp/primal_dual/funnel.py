"""Acceptance by a funnel (Gould and Toint 2010), which needs no penalty.

A trial must lower the barrier function or the violation, and the violation must stay below a limit
that falls. While restoring, the merit is the squared violation with the barrier.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ....linalg.arithmetic import Flag, Scalar, Vector, divide, dot, norm, select
from ...common.measurement import unexplained
from ...common.noise import rounding_error
from ...common.ratio import pushed, reduction_ratio
from ...state import Comparison
from .. import stopping
from ..barrier import Barrier
from ..merit import lagrangians
from ..program import Program, Sample
from ..state import Decrease
from . import constants
from .state import PrimalDualState


def _parts(program: Program, state: PrimalDualState) -> Vector:
    """The value, the barrier and the violation."""
    barrier = Barrier(program.limits).value(state.unknowns.place.gaps, state.units.start)
    return jnp.stack([state.sample.point.value, barrier, norm(state.residual)])


def _merit(state: PrimalDualState, parts: Any) -> Any:
    value, barrier, violation = (parts[..., place] for place in range(3))
    (is_on, mark, _), unit = state.restoration, state.units.objective
    squares = unit * violation * divide(violation, 2 * mark)
    return jnp.where(is_on, squares, value) + state.barrier_parameter * barrier


def begun(program: Program, state: PrimalDualState) -> PrimalDualState:
    parts = _parts(program, state)
    earlier = jnp.broadcast_to(parts, state.earlier.shape)
    return replace(state, funnel=constants.FUNNEL * jnp.maximum(parts[2], 1), earlier=earlier)


def judge(
    program: Program, state: PrimalDualState, trial: PrimalDualState, finite: Flag
) -> tuple[PrimalDualState, Flag]:
    """The state at the `trial` if that is accepted, with what the verdict changes; and whether the
    step did well. One that promised more than noise, and changed nothing, did not."""
    proposal, precision, unit = state.proposal, program.problem.precision, state.units.objective
    here, there, is_restoring = (
        _parts(program, state),
        _parts(program, trial),
        state.restoration.is_on,
    )
    before, after, violation, reached = _merit(state, here), _merit(state, there), here[2], there[2]
    # Within the measured noise, gradients give the change.
    error = unexplained(*compare(program, state, trial.sample)[:2])
    after -= jnp.where(jnp.abs(error) <= state.measured_noise, error, 0)
    after -= rise_from_curvature(state, trial)
    highest = jnp.maximum(jnp.max(_merit(state, state.earlier)), before)
    reference = before + constants.MEMORY_WEIGHT * (highest - before)
    forces = jnp.abs(state.unknowns.multipliers) * state.units.rows
    noise = proposal.noise + rounding_error(jnp.abs(before) + dot(forces, state.terms), precision)
    rounding = rounding_error(norm(state.terms), precision)

    # A step that promises enough is for the merit. Any other may serve the violation instead.
    is_for_merit = (proposal.decrease >= unit * violation**2) & (proposal.decrease > 0)
    wanted = jnp.where(is_for_merit | is_restoring, proposal.decrease, unit * violation)
    is_lower = after <= reference - constants.ENOUGH * wanted + noise
    enough = (1 - constants.ENOUGH * proposal.share) * violation
    enough = jnp.maximum(enough, constants.MEMORY_WEIGHT * jnp.max(state.earlier[:, 2]))
    is_nearer = reached <= enough + rounding
    is_nearer &= ~is_for_merit | (reached < constants.NEARER * violation)
    passes = (is_lower | is_nearer) & (reached <= state.funnel + rounding)
    accepted = finite & (proposal.jump | jnp.where(is_restoring, is_lower, passes))

    funnel = jnp.where(accepted & ~is_lower, (state.funnel + reached) / 2, state.funnel)
    # On the way to a distant answer, the limit grows with the constraints' terms. It must not
    # where the value rises, as the barrier alone then drives the point away.
    growth = jnp.maximum((1 + norm(trial.terms)) / (1 + norm(state.terms)), 1)
    funnel = jnp.where(accepted & is_lower & (there[0] < here[0]), growth * funnel, funnel)
    funnel = jnp.where(proposal.jump | is_restoring, jnp.maximum(state.funnel, 2 * reached), funnel)

    # A step that trades value for violation gains too.
    traded = proposal.share * dot(forces, jnp.abs(state.residual)) * state.weight
    change = jnp.abs(before - after) + unit * jnp.maximum(violation - reached - rounding, 0)
    decrease = Decrease(change, change, jnp.abs(proposal.decrease) + traded, noise)
    window = jnp.where(accepted, pushed(here, state.earlier), state.earlier)
    ratios = pushed(reduction_ratio(before - after, proposal.decrease, finite), state.ratios)
    moved = select(accepted, trial, state)
    judged = replace(
        moved,
        point=moved.sample.point,
        accepted=accepted,
        reference=jnp.where(proposal.jump, state.reference, reference),
        ratios=jnp.where(proposal.jump, state.ratios, ratios),
        progress=stopping.with_gain(program, state, decrease, accepted, ~is_restoring),
        funnel=jnp.maximum(funnel, precision**constants.LEAST_FUNNEL),
        earlier=jnp.where(proposal.jump, there, window),
    )
    level = noise + state.measured_noise
    return judged, accepted & ((change > level) | (proposal.decrease <= 2 * level))


def rise_from_curvature(state: PrimalDualState, trial: PrimalDualState) -> Scalar:
    """What a return to the constraints would undo. To count it would cause the Maratos effect."""
    bend = (trial.residual - (1 - state.proposal.share) * state.residual) * state.units.rows
    return state.weight * jnp.maximum(-dot(trial.unknowns.multipliers, bend), 0)


def compare(program: Program, state: PrimalDualState, sample: Sample) -> Comparison:
    multipliers = state.unknowns.multipliers
    terms = dot(jnp.abs(multipliers) * state.units.rows, state.terms)
    noise = state.proposal.noise + rounding_error(terms, program.problem.precision)
    return lagrangians(state.sample, sample, multipliers, noise)
