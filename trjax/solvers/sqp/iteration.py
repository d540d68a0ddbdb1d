"""One iteration, with the numbers of Algorithm 1 in Wu and Zhou (2015).

A state holds the step that it will try, so an iteration runs from within Step 3 round to it.
A jump is a trial that is no step: it moves inside the limits, or begins a mode.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...control import evaluate_guarded, when
from ...linalg.arithmetic import Scalar, all_finite, huge, largest, norm, select
from ...radius import Trial
from ...status import Status
from ..common.ratio import next_radius, pushed, reduction_ratio
from ..state import Evaluation, Verdict
from . import interior, lagrangian, merit, restoration, stopping
from .constants import LARGEST_RADIUS
from .iterate import assessed, build_iterate, kkt_residual
from .optimality import assess
from .program import Program
from .scaling import linearise, measure_units
from .state import Parts, SQPState
from .subproblem import solve_subproblem


def evaluate(parts: Parts, program: Program, state: SQPState) -> Evaluation:
    """It finds the trial's `Iterate`, the model's curvature there, and the units."""
    sample_at = lambda problem, x: Program(problem, x).sample(x)
    found = evaluate_guarded(sample_at, program.problem, state.trial)
    finite = all_finite(found)
    sample = select(finite, found, state.iterate.sample)
    measured = lambda: measure_units(program, sample, parts.safeguards.row_units)
    units = when(state.cold, measured, state.units)
    place = interior.with_better_slacks(parts, program, state, units, sample)
    semi_axes = parts.safeguards.semi_axes(units.of_variables(sample.point.x))
    linear = linearise(program, units, sample, place, semi_axes, parts.mode.scaling)
    trial = build_iterate(program, units, sample, place, linear, state.barrier_parameter)
    hessian = lagrangian.evaluate(parts, program, replace(state, iterate=trial, units=units))
    return Evaluation(found.point, finite, (trial, hessian, units))


def start(parts: Parts, program: Program, state: SQPState, found: Evaluation) -> SQPState:
    iterate, hessian, units = found.found
    x, _, gradient = iterate.sample.point
    memory = parts.model.start(state.memory, hessian, x, gradient, state.cold)
    feasibility = restoration.start(iterate)
    state = replace(state, iterate=iterate, units=units, memory=memory, feasibility=feasibility)
    state = parts.safeguards.after_start(parts, program, state)
    return replace(state, scaled_radius=_first_radius(parts, program, state))


def judge(parts: Parts, program: Program, state: SQPState, found: Evaluation) -> SQPState:
    (trial, hessian, _), jump, here = found.found, state.proposal.jump, state.iterate

    # The rest of Step 3: the penalty (9), (10). Step 4: the ratio to the reference (7).
    penalty, reference, decrease = parts.mode.merit(parts, program, state, trial)
    predicted = decrease.predicted + decrease.noise
    ratio_of = lambda fall: reduction_ratio(fall + decrease.noise, predicted, found.finite)
    accepted = jnp.where(jump, found.finite, ratio_of(decrease.from_reference) > parts.accept)
    iterate = select(accepted, trial, here)

    # Step 5: the radius (11).
    ratios = pushed(ratio_of(parts.safeguards.for_radius(decrease)), state.ratios)
    tried = Trial(state.scaled_radius, state.proposal.length, accepted, ratios, state.steps)
    if parts.radius._is_users:
        residual = kkt_residual(program, state.units, iterate, state.barrier_parameter)
        tried = tried._replace(gradient_norm=residual)
    limits = huge(ratios) ** LARGEST_RADIUS, parts.safeguards.halves_rejections
    progress = stopping.with_gain(program, state, decrease, accepted, parts.mode.has_objective)
    radius, carry, progress = next_radius(parts.radius, tried, state.carry, progress, *limits)
    judged = replace(
        state,
        point=iterate.sample.point,
        ratios=jnp.where(jump, state.ratios, ratios),
        reference=jnp.where(jump, state.reference, reference),
        accepted=accepted,
        progress=progress,
        iterate=iterate,
        carry=select(jump, state.carry, carry),
        penalty=jnp.where(~jump & parts.safeguards.keeps_penalty(accepted), penalty, state.penalty),
        earlier=merit.next_window(state, accepted),
        feasibility=restoration.after_step(state, iterate),
    )

    # Step 6: the model.
    memory = lagrangian.updated(parts, program, judged, here.sample, hessian)
    judged = parts.safeguards.after_step(parts, program, replace(judged, memory=memory))
    radius = jnp.where(jump, _first_radius(parts, program, judged), radius)
    return replace(judged, scaled_radius=radius)


def propose(parts: Parts, program: Program, state: SQPState) -> tuple[SQPState, Verdict]:
    local = lagrangian.local_model(parts, program, state)
    state, gradient, multipliers = interior.lower_parameter(parts, program, state, local)

    # Step 3: the subproblem (4).
    step = solve_subproblem(parts, program, state, local, gradient, multipliers)

    # Step 2: the test for stopping.
    at, multipliers = assessed(program, state.iterate), multipliers / state.units.rows
    errors = assess(program, state, at, local, multipliers, parts.model.is_exact)
    state = replace(state, progress=state.progress.with_error(errors.error))
    verdict = stopping.verdict(parts, program, state, errors, step, local)

    proposed = replace(state, proposal=step.proposal, current=errors.candidate)
    state, verdict = parts.safeguards.review(program, state, errors, proposed, verdict)
    x, moves = state.point.x, state.status == Status.RUNNING
    trial = program.problem.project(jnp.where(moves, state.proposal.place.z[: len(x)], x))
    radius = jnp.maximum(state.scaled_radius * _longest_axis(parts, state), norm(trial - x))
    optimality = errors.candidate.outcome.optimality
    return replace(state, trial=trial, radius=radius, optimality=optimality), verdict


def _longest_axis(parts: Parts, state: SQPState) -> Scalar:
    x = state.iterate.sample.point.x
    return largest(parts.safeguards.semi_axes(state.units.of_variables(x)))


def _first_radius(parts: Parts, program: Program, state: SQPState) -> Scalar:
    initial, size = parts.radius.initial, _longest_axis(parts, state)
    return jnp.full_like(size, program.size_ratio**0.5) if initial is None else initial / size
