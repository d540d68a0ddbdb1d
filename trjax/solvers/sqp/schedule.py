"""The barrier's weight: where it starts, when it falls, and the jumps between phases."""

import dataclasses

import jax.numpy as jnp

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    largest,
    norm,
    root,
    select,
    times,
)
from ...linalg.control import loop
from ...models.base import Local
from .acceptance import forgotten, slopes
from .barrier import Barrier
from .optimality import Assessment
from .program import Program
from .records import Event, Proposal, SQPState
from .stopping import Decision

FIRST_WEIGHT = 0.1  # in the objective's unit
_MARGIN = 0.01  # the share of its size by which a cold start moves inside a limit


def lower_barrier(
    program: Program, state: SQPState, event: Event, local: Local
) -> tuple[SQPState, Vector, Vector]:
    """Lower the weight while its problem counts as solved. Also the gradient and multipliers."""
    sample, place, linear, space, multipliers, _ = state.iterate
    objective, barrier = slopes(program, state.units, sample, place, linear)
    if not program.has_barrier:
        return state, objective, multipliers
    unit, precision = state.units.objective, program.problem.precision
    infeasibility = largest(
        jnp.maximum(jnp.abs(linear.residual) - 100 * precision * linear.terms, 0)
    )
    height = jnp.maximum(unit, jnp.sum(jnp.abs(multipliers)) / (100 * max(program.count, 1)))
    own, pushed = space.null_part(objective), space.null_part(barrier)
    size = state.units.size(sample.point.x)[: program.size]
    curved = jnp.pad(
        linear.widths[: program.size] * local.diagonal * size, (0, program.columns - program.size)
    )
    noise, mixing = 100 * precision * (jnp.abs(objective) + curved), jnp.abs(space.basis)
    noise += times(mixing.T, times(mixing, noise))
    may = (
        (state.progress.full | (infeasibility <= 0.1 * state.weight / unit))
        & ~state.restoring
        & ~event.opening
    )

    def solved(weight: Scalar) -> Flag:
        error = largest(jnp.maximum(jnp.abs(own + weight * pushed) - noise, 0)) / height
        within = jnp.maximum(error, infeasibility) <= 10 * weight / unit
        return may & within & (weight > precision**1.5 * unit)

    def lower(weight: Scalar) -> Scalar:
        return jnp.maximum(
            weight * jnp.minimum(0.2, root(weight / unit)), 0.99 * precision**1.5 * unit
        )

    weight = loop(solved, lower, state.weight, 8)
    gradient = objective + weight * barrier
    multipliers = -space.coefficients(gradient)
    lowered = dataclasses.replace(
        state,
        weight=weight,
        reach=jnp.maximum(state.reach, 1),
        penalty=jnp.maximum(1e-6 * unit, jnp.minimum(state.penalty, 2 * norm(multipliers))),
        earlier=forgotten(state.earlier),
        bend=jnp.zeros_like(state.bend),
        progress=state.progress._replace(idle=0 * state.progress.idle),
    )
    return select(weight < state.weight, lowered, state), gradient, multipliers


def jump(
    program: Program, state: SQPState, event: Event, assessment: Assessment, decision: Decision
) -> SQPState:
    """Begin the barrier phase from strictly inside the limits, or else begin restoration."""
    sample, place = state.iterate[:2]
    barrier, units = Barrier(program.limits), state.units
    size = units.size(sample.point.x)
    # A warm start goes back inside only as far as its error warrants.
    warranted = jnp.clip(assessment.error**2, epsilon(size) ** 0.6, FIRST_WEIGHT)
    share, opening = jnp.where(event.warm, warranted, FIRST_WEIGHT), event.opening
    weight = jnp.where(opening, share * units.objective, state.weight)
    margin = jnp.minimum(_MARGIN, root(weight / units.objective))
    margin = jnp.where(event.jumped & ~event.accepted, state.margin / 10, margin)
    rows = state.iterate.multipliers / units.rows
    force = jnp.concatenate([sample.point.gradient + times(sample.jacobian.T, rows), rows])
    held = jnp.abs(force) * size / units.objective
    margins = jnp.where(event.warm, margin / jnp.maximum(held / margin, 1), margin)
    pushed = barrier.pushed(place, margins, jnp.maximum(size, jnp.abs(place.z)))
    target = select(decision.restores, place, pushed)
    count = 0 * state.progress.idle
    progress = state.progress._replace(
        mark=assessment.candidate.violation,
        since_mark=count,
        idle=count,
        rejections=count,
        full=count == 0,
    )
    return dataclasses.replace(
        state,
        proposal=Proposal.jumping(target.z[: program.size], target)._replace(
            noise=state.proposal.noise
        ),
        weight=weight,
        margin=margin,
        reach=jnp.where(opening, state.reach, 1),
        penalty=jnp.where(opening, state.penalty, units.objective),
        bend=jnp.zeros_like(state.bend),
        restoring=decision.restores,
        progress=progress,
    )
