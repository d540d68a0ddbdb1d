"""When to stop, and when to change between the barrier phase and restoration."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Vector, dot, huge, largest, norm
from ...linalg.cholesky import cholesky
from ...linalg.control import when
from ...models.base import Local
from ...status import Status
from .optimality import Assessment
from .program import Program
from .records import GAUSS_NEWTON_STEPS, Event, Parts, SQPState

_MOST_IDLE = 20
_FEW_IDLE = 5
_MOST_REJECTIONS = 50
_DIVERGED = 1e20
_PATIENCE = 15  # steps in which the violation must halve, or restoration begins
_RESTORED = 1e-3  # the share of the violation at which it ends


class Outlook(NamedTuple):
    step: Vector  # of x
    interior: Flag
    saddle: Flag  # it follows clearly negative curvature
    local: Local


class Decision(NamedTuple):
    pushes: Flag
    restores: Flag


def verdict(
    parts: Parts,
    program: Program,
    state: SQPState,
    event: Event,
    assessment: Assessment,
    outlook: Outlook,
) -> tuple[SQPState, Decision]:
    """The state with its status, and whether it must jump to another phase."""
    state = _count_idleness(program, state, event, assessment)
    (x, value, _), progress = state.point, state.progress
    stuck = (progress.idle >= _MOST_IDLE) | (progress.rejections >= _MOST_REJECTIONS)
    converged = _is_converged(parts, program, state, event, assessment, outlook, stuck)
    state, decision, infeasible = _choose_phase(program, state, event, assessment, stuck)

    depth = jnp.minimum(_DIVERGED * jnp.maximum(1, jnp.abs(progress.first_value)), huge(x))
    diverged = (value < -depth) | (largest(x) > huge(x) ** 0.45)
    cornered = event.jumped & ~event.accepted & (state.margin < program.problem.precision)
    stalled = (stuck & ~decision.restores & ~state.restoring) | cornered
    status = jnp.where(stalled, Status.STALLED, Status.RUNNING)
    status = jnp.where(infeasible, Status.INFEASIBLE, status)
    status = jnp.where(diverged & (assessment.infeasibility <= 1e-3), Status.UNBOUNDED, status)
    status = jnp.where(converged, Status.CONVERGED, status).astype(jnp.int32)
    status = jnp.where(state.status == Status.RUNNING, status, state.status)
    decision = Decision(*(flag & (status == Status.RUNNING) for flag in decision))
    return dataclasses.replace(state, status=status), decision


def _count_idleness(
    program: Program, state: SQPState, event: Event, assessment: Assessment
) -> SQPState:
    (predicted, noise), error = event.promise, assessment.error
    progress, precision = state.progress, program.problem.precision
    # Near the answer, a flat direction can yield tiny gains for ever.
    least = 1e3 * noise + 10 * precision * state.units.objective
    near = (error <= 10 * precision**0.5) & ~state.restoring
    advanced = (predicted > jnp.where(near, least, noise)) | (error < 0.9 * progress.lowest_error)
    progress = progress._replace(
        lowest_error=jnp.where(event.stepped & advanced, error, progress.lowest_error),
        idle=jnp.where(event.stepped, jnp.where(advanced, 0, progress.idle + 1), progress.idle),
    )
    return dataclasses.replace(state, progress=progress)


def _is_converged(
    parts: Parts,
    program: Program,
    state: SQPState,
    event: Event,
    assessment: Assessment,
    outlook: Outlook,
    stuck: Flag,
) -> Flag:
    optimality, opening = assessment.candidate.outcome.optimality, event.opening
    within = (optimality <= state.tol) & ((assessment.complementarity <= state.tol) | stuck)
    at_limit = _is_at_limit(parts, program, state, assessment, outlook, opening, stuck)
    saddle = outlook.saddle & ~stuck
    if program.has_barrier:
        # On a limit the region is flat, and hides any negative curvature across it.
        hidden, precision = opening & assessment.weak, program.problem.precision
        saddle |= when(hidden, lambda: ~_is_convex(outlook.local, precision), hidden)
    passes = jnp.where(state.tol < 0, at_limit & assessment.feasible, within)
    return passes & ~(saddle & parts.model._sees_saddles) & ~state.restoring


def _choose_phase(
    program: Program, state: SQPState, event: Event, assessment: Assessment, stuck: Flag
) -> tuple[SQPState, Decision, Flag]:
    """The flag says that restoration has ended at a minimum of the violation."""
    linear, proposal, progress = state.iterate.linear, state.proposal, state.progress
    restoring, precision = state.restoring, program.problem.precision
    sizes, residual = jnp.abs(linear.residual), norm(linear.residual)
    enters = event.opening & program.has_barrier

    mismatched = jnp.any(sizes > precision**0.5 * (linear.terms + precision**0.5))
    full = norm(proposal.residual) <= 0.1 * residual
    slow = ~full & ((progress.since_mark >= _PATIENCE) | (proposal.gain <= 1e-8 * residual**2))
    restores = ~restoring & mismatched & (slow | stuck) & ~enters
    fell = assessment.candidate.violation <= _RESTORED * progress.mark
    restored = restoring & event.accepted & (fell | assessment.feasible)

    flat = -proposal.change <= 10 * precision * dot(sizes, linear.terms + sizes)
    curved = progress.since_mark >= GAUSS_NEWTON_STEPS
    infeasible = restoring & ~restored & curved & (flat | stuck)
    crawls = (-proposal.change <= 1e-4 * residual**2) | (progress.rejections > 3)
    since_mark = jnp.where(restoring & ~curved & crawls, GAUSS_NEWTON_STEPS, progress.since_mark)
    state = dataclasses.replace(state, progress=progress._replace(since_mark=since_mark))
    pushes = restored | enters | (event.jumped & ~event.accepted)
    return state, Decision(pushes, restores), infeasible


def _is_at_limit(
    parts: Parts,
    program: Program,
    state: SQPState,
    assessment: Assessment,
    outlook: Outlook,
    opening: Flag,
    stuck: Flag,
) -> Flag:
    """The test of `tol=None`: the error is small, and nothing more can be gained."""
    (x, value, _), progress, precision = state.point, state.progress, program.problem.precision
    error, fine = assessment.error, precision ** (2 / 3)
    # On the way to infinity the terms grow until any gradient looks small, but the slope stays.
    travelled = dot(jnp.abs(assessment.slope), jnp.abs(x - progress.origin))
    height = jnp.maximum(jnp.abs(progress.first_value - value), state.units.objective)
    near = (error <= 10 * precision**0.5) & (10 * travelled <= height)

    size = jnp.abs(x) + precision**0.2 * state.units.variables
    short = jnp.all(jnp.abs(outlook.step) <= fine * size) & outlook.interior
    arrived = (error <= fine) & short & (not parts.model._is_secant)
    exact = (error <= 10 * precision) & (opening | parts.model._is_secant)
    settled = assessment.candidate.outcome.optimality <= precision ** (1 / 3)
    return near & (((arrived | exact) & (settled | opening)) | (progress.idle >= _FEW_IDLE) | stuck)


def _is_convex(local: Local, precision: float) -> Flag:
    matrix = local.quadratic.matrix
    assert matrix is not None
    rows = jnp.sum(jnp.abs(matrix), axis=1)
    unit = 1 / jnp.sqrt(jnp.where(rows > 0, rows, 1))
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    return cholesky(unit[:, None] * matrix * unit + precision**0.5 * identity).definite
