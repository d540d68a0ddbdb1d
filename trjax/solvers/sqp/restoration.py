"""Restoration: when the violation stops falling, steps minimise it alone.

That either finds a way on, or ends at a minimum of the violation, which justifies `INFEASIBLE`.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, dot, norm, select
from ..common.convergence import is_feasible
from ..common.noise import rounding_error
from ..state import Verdict
from . import constants
from .barrier import InteriorPoint
from .iterate import Iterate
from .optimality import Assessment
from .program import Program
from .state import Decrease, Feasibility, Parts, Proposal, SQPState


def start(iterate: Iterate) -> Feasibility:
    violation = norm(iterate.linear.residual)
    count = jnp.zeros_like(violation, jnp.int32)
    return Feasibility(violation, count, count == 0)


def after_step(state: SQPState, reached: Iterate) -> Feasibility:
    last, violation = state.feasibility, norm(reached.linear.residual)
    halved = (violation <= last.mark / 2) & ~state.restoring
    after = last._replace(
        mark=jnp.where(halved, violation, last.mark),
        since_mark=jnp.where(halved, 0, last.since_mark + 1),
        met=_meets_constraints(state),
    )
    return select(state.proposal.jump, last, after)


def _meets_constraints(state: SQPState) -> Flag:
    left, whole = norm(state.proposal.residual), norm(state.iterate.linear.residual)
    return left <= constants.NEARLY_MET * whole


def decrease(
    parts: Parts, program: Program, state: SQPState, trial: Iterate
) -> tuple[Scalar, Scalar, Decrease]:
    """As `merit.decrease`, where the merit function is half the squared violation."""
    old, new = state.iterate.linear.residual, trial.linear.residual
    actual = dot(old - new, old + new) / 2
    found = Decrease(actual, actual, -state.proposal.change, _noise(program, state))
    return state.penalty, state.reference, found


def _noise(program: Program, state: SQPState) -> Scalar:
    sizes, terms = jnp.abs(state.iterate.linear.residual), state.iterate.linear.terms
    return rounding_error(dot(sizes, terms + sizes), program.problem.precision)


def is_curved(state: SQPState) -> Flag:
    """Whether its model has the constraints' curvature, and is no longer Gauss-Newton's."""
    return state.feasibility.since_mark >= constants.GAUSS_NEWTON_STEPS


def is_needed(program: Program, state: SQPState) -> Flag:
    linear, loose = state.iterate.linear, program.problem.precision**0.5
    violated = jnp.any(jnp.abs(linear.residual) > loose * (linear.terms + loose))
    hopeless = state.proposal.gain <= constants.HOPELESS * dot(linear.residual, linear.residual)
    slow = (state.feasibility.since_mark >= constants.PATIENCE) | hopeless
    return violated & ((slow & ~_meets_constraints(state)) | state.progress.is_stuck)


def review(
    program: Program, state: SQPState, errors: Assessment, verdict: Verdict, pushes: Flag
) -> tuple[SQPState, Verdict, Flag]:
    """Begin restoration, or go on with it. The flag says that it has done its job."""
    restoring, last, residual = state.restoring, state.feasibility, state.iterate.linear.residual
    begins = ~restoring & ~pushes & is_needed(program, state)
    fell = errors.candidate.violation <= constants.RESTORED * last.mark
    feasible = is_feasible(errors.relative_violation, True, program.problem)
    restored = restoring & state.accepted & (fell | feasible)

    promise = -state.proposal.change
    ended = (promise <= _noise(program, state)) | state.progress.is_stuck
    verdict = verdict._replace(
        stalled=~begins & ~restoring & verdict.stalled,
        infeasible=restoring & ~restored & is_curved(state) & ended,
    )
    slow_progress = promise <= constants.SLOW_GAIN * dot(residual, residual)
    slow_progress |= state.progress.rejections > constants.SLOW_REJECTIONS
    since_mark = jnp.maximum(
        last.since_mark, (restoring & slow_progress) * constants.GAUSS_NEWTON_STEPS
    )
    state = replace(state, feasibility=last._replace(since_mark=since_mark))
    return select(begins, jump(state, state.iterate.place, True), state), verdict, restored


def jump(state: SQPState, place: InteriorPoint, restoring: bool) -> SQPState:
    """Begin a mode at `place`."""
    count, violation = jnp.zeros_like(state.progress.idle), state.current.violation
    return replace(
        state,
        progress=state.progress._replace(idle=count, rejections=count),
        proposal=Proposal.jumping(place, state.proposal.residual, state.proposal.noise),
        scaled_radius=jnp.where(state.fresh, state.scaled_radius, 1),
        penalty=jnp.where(state.fresh, state.penalty, state.units.objective),
        restoring=jnp.full_like(state.restoring, restoring),
        feasibility=state.feasibility._replace(mark=violation, since_mark=count, met=count == 0),
    )
