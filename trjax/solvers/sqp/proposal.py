"""The second half of a step: proposing the next trial point, and deciding whether to stop."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import (
    Vector,
    dot,
    largest,
    norm,
    select,
    times,
)
from ...linalg.control import when
from ...linalg.quadratic import Quadratic
from ...models.base import Local
from ...sets.bounds import Bounds
from ...status import Status
from .barrier import Barrier
from .composite import normal_step, tangential_step
from .curvature import update_model, update_units
from .optimality import assess
from .program import Program
from .records import GAUSS_NEWTON_STEPS, Event, Parts, Proposal, SQPState
from .schedule import jump, lower_barrier
from .stopping import Outlook, verdict


def look_ahead(
    parts: Parts, program: Program, state: SQPState, event: Event, found: Any
) -> SQPState:
    state, local = update_model(parts, program, state, event, found)
    state = update_units(parts, program, state, event, local)
    state, gradient, multipliers = lower_barrier(program, state, event, local)
    assessment = assess(program, state, local, multipliers / state.units.rows)
    proposal, outlook = _propose(parts, program, state, event, local, gradient, multipliers)
    state = dataclasses.replace(state, proposal=proposal)
    state, decision = verdict(parts, program, state, event, assessment, outlook)
    jumps = decision.pushes | decision.restores
    state = when(jumps, lambda: jump(program, state, event, assessment, decision), state)

    x, candidate, best = state.point.x, assessment.candidate, state.best
    price = 2 * norm(multipliers) + state.units.objective
    cost = lambda each: each.outcome.point.value + price * each.violation
    moves = state.status == Status.RUNNING
    trial = jnp.where(moves, program.problem.project(state.proposal.x), x)
    size = largest(state.units.size(x)[: program.size])
    return dataclasses.replace(
        state,
        optimality=jnp.where(state.status <= Status.STALLED, candidate.outcome.optimality, jnp.inf),
        radius=jnp.maximum(state.reach * size, norm(trial - x)),
        proposal=state.proposal._replace(x=trial),
        current=candidate,
        best=select(event.opening | (cost(candidate) <= cost(best)), candidate, best),
    )


def _propose(
    parts: Parts,
    program: Program,
    state: SQPState,
    event: Event,
    local: Local,
    gradient: Vector,
    multipliers: Vector,
) -> tuple[Proposal, Outlook]:
    sample, place, linear, space = state.iterate[:4]
    barrier, count, columns = Barrier(program.limits), program.size, program.columns
    precision, restoring = program.problem.precision, state.restoring
    wanted, widths = state.status == Status.RUNNING, linear.widths
    assert local.quadratic.matrix is not None
    hessian = jnp.pad(
        widths[:count, None] * local.quadratic.matrix * widths[:count], (0, columns - count)
    )
    rows = multipliers / state.units.rows
    force = jnp.concatenate([sample.point.gradient + times(sample.jacobian.T, rows), -rows])
    diagonal = barrier.curvature(place.gaps, widths, force, state.weight)
    # Entries that cannot move get curvature, so that the model stays definite.
    diagonal = jnp.where(widths > 0, diagonal, state.units.objective)[:columns]
    matrix = hessian + diagonal * jnp.eye(columns, dtype=hessian.dtype)
    model = Quadratic.dense(gradient, matrix)

    keep = jnp.where(
        restoring, 0, jnp.clip(state.weight / state.units.objective, 100 * precision, 0.005)
    )
    box = barrier.box((1 - keep) * place.gaps, widths)
    box = Bounds(box.lower[:columns], box.upper[:columns])
    inner = barrier.box(jnp.where(restoring, 1, 0.9) * place.gaps, widths)
    inner = Bounds(inner.lower[:columns], inner.upper[:columns])
    residual = jnp.where(jnp.abs(linear.residual) > precision * linear.terms, linear.residual, 0)
    normal, fall = jnp.zeros_like(gradient), jnp.zeros_like(keep)
    if program.count:
        curved = (state.progress.since_mark >= GAUSS_NEWTON_STEPS) & (not parts.model._is_secant)
        curvature = jnp.where(curved, hessian, 0)
        reach = jnp.where(restoring, 1, 0.8) * state.reach
        normal, fall = normal_step(
            residual + state.bend, linear.matrix, space, inner, reach, wanted, restoring, curvature
        )
    tangent, interior = tangential_step(model, space, normal, box, state.reach, wanted & ~restoring)

    step, image = normal + tangent, times(linear.matrix, normal)
    moved = barrier.move(place, widths * program.padded(step), keep)
    x, (_, value, slope) = moved.z[:count], sample.point
    size = jnp.abs(sample.point.x)
    cancelled = jnp.minimum(dot(local.diagonal * size, size), jnp.abs(state.progress.first_value))
    noise = 10 * precision * (jnp.abs(value) + dot(jnp.abs(slope), size) + cancelled)
    proposal = Proposal(
        x,
        moved,
        jnp.asarray(False),
        jnp.where(restoring, fall, model(step)),
        linear.residual + image,
        -dot(image, 2 * linear.residual + image),
        norm(step),
        noise,
    )
    # A correction is held to the promise of the step that it corrects.
    proposal = select(largest(state.bend) > 0, state.proposal._replace(x=x, place=moved), proposal)
    bending = dot(jnp.abs(tangent), times(jnp.abs(matrix), jnp.abs(tangent)))
    saddle = dot(tangent, model.product(tangent)) < -(precision**0.5) * bending
    return proposal, Outlook(widths[:count] * step[:count], interior, saddle, local)
