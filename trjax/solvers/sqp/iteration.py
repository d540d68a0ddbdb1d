"""One iteration, with the numbers of Algorithm 1 in Wu and Zhou (2015).

A state holds the step that it will try, so an iteration runs from within Step 3 round to it.
Lines that call `interior` or `restoration` are no part of that method.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...control import evaluate_guarded, when
from ...linalg.arithmetic import Scalar, all_finite, huge, largest, norm, select
from ...radius import Trial
from ...status import Status
from ..common.ratio import next_radius, pushed, reduction_ratio
from ..state import Evaluation, Verdict
from . import curvature, interior, restoration, stopping, wu_zhou
from .constants import LARGEST_RADIUS
from .iterate import build_iterate
from .optimality import assess
from .program import Program
from .scaling import measure_units
from .state import Parts, SQPState


def evaluate(parts: Parts, program: Program, state: SQPState) -> Evaluation:
    """It finds the trial's `Iterate`, the model's curvature there, and the units."""
    sample_at = lambda problem, x: Program(problem, x).sample(x)
    found = evaluate_guarded(sample_at, program.problem, state.trial)
    finite = all_finite(found)
    sample = select(finite, found, state.iterate.sample)
    units = when(state.cold, lambda: measure_units(program, sample), state.units)
    place = interior.with_better_slacks(program, state, units, sample)
    trial = build_iterate(program, units, sample, place, state.weight, state.restoring)
    hessian = curvature.evaluate(parts, program, replace(state, iterate=trial, units=units))
    return Evaluation(found.point, finite, (trial, hessian, units))


def start(parts: Parts, program: Program, state: SQPState, found: Evaluation) -> SQPState:
    iterate, hessian, units = found.found
    state = replace(state, iterate=iterate, units=units, feasibility=restoration.start(iterate))
    state = curvature.start(parts, program, state, hessian)
    return replace(state, reach=_first_reach(parts, program, state))


def judge(parts: Parts, program: Program, state: SQPState, found: Evaluation) -> SQPState:
    (trial, hessian, _), proposal, here = found.found, state.proposal, state.iterate

    # The rest of Step 3, the penalty (9), (10); and Step 4, the ratio to the reference (7).
    penalty, reference, decrease = wu_zhou.decrease(parts, program, state, trial)
    decrease = select(state.restoring, restoration.decrease(program, state, trial), decrease)
    actual, from_reference, predicted, noise = decrease
    ratio_of = lambda fall: reduction_ratio(fall + noise, predicted + noise, found.finite)
    lenient = ratio_of(from_reference)
    ratio = lenient if program.textbook else ratio_of(actual)  # which shows the model's accuracy

    # Step 4: the next point.
    accepted = jnp.where(proposal.jump, found.finite, lenient > parts.accept)
    iterate, counts = select(accepted, trial, here), ~proposal.jump & (accepted | program.textbook)

    # Step 5: the radius (11).
    tried = Trial(state.reach, proposal.length, accepted, pushed(ratio, state.ratios), state.steps)
    resized = next_radius(parts.radius, tried, state.carry, huge(ratio) ** LARGEST_RADIUS)
    reach, carry = select(proposal.jump, (state.reach, state.carry), resized)
    judged = replace(
        state,
        point=iterate.sample.point,
        ratios=jnp.where(proposal.jump, state.ratios, tried.ratios),
        reference=jnp.where(proposal.jump, state.reference, reference),
        accepted=accepted,
        progress=stopping.with_gain(program, state, decrease, accepted),
        iterate=iterate,
        carry=carry,
        penalty=jnp.where(counts, penalty, state.penalty),
        earlier=wu_zhou.next_window(state, accepted),
        feasibility=restoration.after_step(state, iterate),
    )

    # Step 6: the model.
    judged = curvature.update(parts, program, judged, here.sample, hessian)
    return replace(judged, reach=select(proposal.jump, _first_reach(parts, program, judged), reach))


def propose(parts: Parts, program: Program, state: SQPState) -> tuple[SQPState, Verdict]:
    local = curvature.local_model(parts, program, state)
    state, gradient, multipliers = interior.lower_weight(program, state, local)

    # Step 3: the subproblem (4).
    step = wu_zhou.solve_subproblem(parts, program, state, local, gradient, multipliers)

    # Step 2: the test for stopping.
    errors = assess(program, state, local, multipliers / state.units.rows, parts.model._is_secant)
    state = replace(state, progress=state.progress.with_error(errors.error))
    verdict = stopping.verdict(parts, program, state, errors, step, local)

    pushes = (state.fresh & program.has_barrier) | state.failed_to_jump
    proposed = replace(state, proposal=step.proposal, current=errors.candidate)
    if not program.textbook:
        proposed, verdict, restored = restoration.review(program, proposed, errors, verdict, pushes)
        inside = lambda: interior.push_inside(program, proposed, errors, state.failed_to_jump)
        proposed = when(pushes | restored, inside, proposed)

    x, moves = state.point.x, state.status == Status.RUNNING
    trial = program.problem.project(jnp.where(moves, proposed.proposal.place.z[: len(x)], x))
    radius = jnp.maximum(proposed.reach * _largest_size(program, state), norm(trial - x))
    optimality = errors.candidate.outcome.optimality
    return replace(proposed, trial=trial, radius=radius, optimality=optimality), verdict


def _largest_size(program: Program, state: SQPState) -> Scalar:
    return largest(state.units.region(program, state.iterate.sample.point.x))


def _first_reach(parts: Parts, program: Program, state: SQPState) -> Scalar:
    initial, size = parts.radius.initial, _largest_size(program, state)
    return jnp.full_like(size, program.crowding**0.5) if initial is None else initial / size
