"""One iteration: Newton's step on the barrier problem, cut to a radius and judged by a funnel.

A jump is a trial that is no step: it begins a phase, or leaves a saddle.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ....control import evaluate_guarded, when
from ....linalg.arithmetic import (
    Scalar,
    Vector,
    all_finite,
    divide,
    largest,
    norm,
    select,
    times,
)
from ....linalg.probing import irregular
from ....models.evaluators import Evaluator, Local
from ....sparse.matrix import scaled
from ....status import Status
from ...state import Evaluation, Verdict
from .. import stopping, units
from ..barrier import Barrier
from ..constants import NEARLY_MET, UNCUT
from ..iterate import Assessed
from ..lagrangian import learnt
from ..optimality import Assessment, assess
from ..program import Program
from ..scaling import Units, measure_units
from . import constants, funnel, phases, proposals
from .mehrotra import predict_and_correct
from .newton import Newton
from .state import PrimalDualState


def evaluate(model: Evaluator, program: Program, state: PrimalDualState) -> Evaluation:
    """It finds the state at the trial, and the model's curvature there."""
    sample_at = lambda problem, x, *last: Program(problem, x, program.form).sample(x, *last)
    last = state.sample.jacobian, state.fresh
    found = evaluate_guarded(sample_at, program.problem, state.trial, *last)
    finite = all_finite(found)
    sample, barrier = select(finite, found, state.sample), Barrier(program.limits)
    scales = when(state.cold, lambda: measure_units(program, sample, lambda x: x), state.units)
    place, z = state.proposal.unknowns.place, jnp.concatenate([sample.point.x, sample.values])
    # A slack takes its row's value where that is further inside, or is still far inside. But in
    # restoration the residual is the multiplier that balances the slack's dual.
    price = jnp.pad(state.weight / scales.rows, (program.size, 0))
    place = barrier.reset(place, jnp.concatenate([place.z[: program.size], sample.values]), price)
    place = select(state.fresh, barrier.place(z, scales.size(sample.point.x)), place)
    unknowns = state.proposal.unknowns._replace(place=place)
    trial = phases.with_restoring_multipliers(
        replace(state, sample=sample, unknowns=unknowns, units=scales)
    )
    hessian = None
    if model.is_exact:
        lagrangian = program.lagrangian(*trial.weights)
        anew = lambda: model.evaluate(lagrangian, sample.point.x, None, state.cold)[2]
        # The objective's weight changes only with a jump.
        is_new = state.fresh | state.proposal.jump
        hessian = when(is_new, anew, state.memory) if program.form == "quadratic" else anew()
    return Evaluation(found.point, finite, (sample, trial.unknowns, scales, hessian))


def _local(model: Evaluator, program: Program, state: PrimalDualState) -> Local:
    lagrangian = program.lagrangian(*state.weights)
    problem = replace(program.problem, objective=lagrangian)
    return model.at(problem, state.sample.point.x, state.sample.slope(*state.weights), state.memory)


def start(
    model: Evaluator, program: Program, state: PrimalDualState, found: Evaluation
) -> PrimalDualState:
    sample, unknowns, scales, hessian = found.found
    memory = model.start(state.memory, hessian, sample.point.x, sample.point.gradient, state.cold)
    state = replace(state, sample=sample, unknowns=unknowns, units=scales, memory=memory)
    diagonal = _local(model, program, state).diagonal
    first = units.with_first_unit(_better_sizes(model, state, diagonal), sample.point, diagonal)
    return replace(state, units=select(state.cold, first, scales))


def judge(
    model: Evaluator, program: Program, state: PrimalDualState, found: Evaluation
) -> PrimalDualState:
    (sample, unknowns, _, hessian), proposal = found.found, state.proposal
    trial = replace(state, sample=sample, unknowns=unknowns)
    judged, did_well = funnel.judge(program, state, trial, found.finite)

    grown = jnp.maximum(state.scaled_radius, constants.GROWTH * proposal.length)
    grown = jnp.where(state.progress.rejections > 0, 2 * proposal.length, grown)
    radius = jnp.where(did_well, grown, constants.SHRINK * proposal.length)
    is_short, short = (proposal.share < constants.SHORT) & ~proposal.jump, state.restoration.short
    short = jnp.where(is_short, short + 1, ~judged.accepted * short)
    judged = replace(
        judged,
        scaled_radius=jnp.where(proposal.jump, state.scaled_radius, radius),
        restoration=state.restoration._replace(short=short),
        memory=learnt(model, judged, hessian, judged.sample, state.sample, *judged.weights),
    )
    return _with_new_units(model, program, judged)


def _better_sizes(model: Evaluator, state: PrimalDualState, diagonal: Vector) -> Units:
    if not model.is_exact:
        return state.units
    point, is_met = state.sample.point, largest(state.residual) <= NEARLY_MET
    return units.with_better_sizes(state.units, point, diagonal, state.progress.extent, is_met)


def _with_new_units(model: Evaluator, program: Program, state: PrimalDualState) -> PrimalDualState:
    point, diagonal = state.point, _local(model, program, state).diagonal
    follows = (largest(point.gradient) > 0) & ~state.proposal.jump & ~state.restoration.is_on
    scales = units.with_lower_unit(_better_sizes(model, state, diagonal), point, diagonal)
    scales = units.with_higher_unit(scales, point)
    return replace(state, units=select(follows, scales, state.units))


def propose(
    model: Evaluator, program: Program, state: PrimalDualState
) -> tuple[PrimalDualState, Verdict]:
    local, precision = _local(model, program, state), program.problem.precision
    errors = _assess(model, program, state, local)
    last = replace(state, progress=state.progress.with_error(_error(state, errors)))
    state, begins, estimates = phases.next_phase(program, last, errors)
    newton = Newton(program, state, local, estimates)

    # At a stationary point whose Hessian needed a shift, a small move shows whether it is a saddle.
    is_least = phases.is_least_violation(program, last, errors)
    is_near = (errors.error <= precision**0.5) | (errors.candidate.outcome.optimality <= state.tol)
    merit = jnp.where(state.restoration.is_on, norm(state.residual), state.point.value)
    scale = jnp.where(state.restoration.is_on, merit, state.units.objective)
    escapes = jnp.where(state.restoration.is_on, is_least, is_near) & ~begins
    escapes &= newton.is_indefinite & (newton.shift > precision**0.5) & model.sees_saddles
    escapes &= merit < state.escaped - precision ** (1 / 3) * scale

    probe = irregular(state.point.x)
    direction, parameter = predict_and_correct(program, state, newton, begins, probe, escapes)
    proposal = proposals.along(program, state, newton, direction, parameter, local, escapes)
    proposal = select(
        begins, proposals.jump(state, newton, direction, estimates, proposal), proposal
    )

    step = newton.sizes[: program.size] * direction.z[: program.size]
    is_whole = (proposal.share > UNCUT) & (newton.shift <= precision**0.5)
    passes = stopping.is_optimal(program, last, errors, step, is_whole & ~begins, model.is_exact)
    passes &= ~last.restoration.is_on & ~escapes
    if model.sees_saddles:  # an estimate of the multipliers has not looked at the Hessian
        is_convex = lambda: local.quadratic.curvature.is_semidefinite(precision**0.5)
        passes = when(passes & estimates, is_convex, passes)
    stuck = (last.progress.is_stuck & ~begins & ~escapes) | ~newton.is_sound
    is_spent = stuck | (proposal.decrease <= precision ** (2 / 3) * merit * state.units.objective)
    verdict = stopping.with_failures(program, last, errors, passes, stuck)
    verdict = verdict._replace(infeasible=is_least & is_spent & ~begins & ~escapes)

    x, moves = state.point.x, state.status == Status.RUNNING
    trial = jnp.where(moves, proposal.unknowns.place.z[: len(x)], x)
    longest = state.scaled_radius * norm(newton.sizes[: len(x)])
    state = replace(
        state,
        # Until the jump is taken, the point is the one that was evaluated.
        unknowns=select(begins, last.unknowns, state.unknowns),
        proposal=proposal,
        trial=trial,
        radius=jnp.maximum(longest, norm(trial - x)),
        optimality=errors.candidate.outcome.optimality,
        barrier_parameter=parameter * state.units.objective,
        shift=jnp.where(newton.is_indefinite & ~begins, newton.shift, state.shift),
        damping=jnp.where(
            proposal.jump, 0, proposals.next_damping(state, newton, direction, proposal)
        ),
        escaped=jnp.where(escapes, merit, state.escaped),
        current=errors.candidate,
    )
    return state, verdict


def _error(state: PrimalDualState, errors: Assessment) -> Scalar:
    return jnp.where(state.restoration.is_on, errors.infeasibility, errors.error)


def _assess(model: Evaluator, program: Program, state: PrimalDualState, local: Local) -> Assessment:
    sample, (place, multipliers, _), size = state.sample, state.unknowns, program.size
    widths = state.units.size(state.point.x)[:size]
    widths = Barrier(program.bounds).nearest(place.gaps[:, :size], widths)

    def mixed(terms: Vector, active: Any) -> Vector:
        rows = abs(scaled(sample.jacobian, active / state.units.rows, widths))
        unit = divide(1.0, times(rows, jnp.ones_like(widths)))
        return times(rows.T, unit**2 * times(rows, terms))

    at = Assessed(sample, place, state.terms, widths, mixed)
    return assess(program, state, at, local, state.weight * multipliers, model.is_exact)
