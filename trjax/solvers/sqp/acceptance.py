"""The first half of a step: judging the trial point."""

import dataclasses

import jax
import jax.numpy as jnp

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    all_finite,
    divide,
    dot,
    huge,
    largest,
    norm,
    select,
)
from ...linalg.control import when
from ...linalg.row_space import row_space
from ...radius import Trial
from ...status import Status
from .barrier import Barrier, Place
from .merit import Fletcher, Merit, Unsquared
from .program import Program, Sample
from .records import Event, Iterate, Parts, Progress, SQPState
from .scaling import Linearisation, Units, linearise, measure_units

_LEAST_RATIO = 1e-4
_RATIO_LIMIT = 1e6
_CORRECTED_RATIO = 0.25  # below this, a second-order correction is tried first
_MOST_CORRECTIONS = 3


def judge(
    parts: Parts, program: Program, state: SQPState, sample: Sample
) -> tuple[SQPState, Event]:
    """Accept or reject the trial, and update the penalty, the radius and the reference."""
    finite, proposal, current = all_finite(sample), state.proposal, state.iterate
    cold = state.fresh & (state.evaluations == 0)
    same = when(state.fresh & ~cold, lambda: _is_same(program, state, sample), ~state.fresh)
    opening = state.fresh & ~same
    jumped, stepped = ~state.fresh & proposal.jump, ~state.fresh & ~proposal.jump
    point = select(opening, sample.point, current.sample.point)
    sample = select(finite, sample, current.sample)

    units = when(cold, lambda: measure_units(program, sample), state.units)
    weight, restoring = jnp.where(opening, 0, state.weight), state.restoring & ~opening
    place = _place_of_trial(program, units, sample, state, opening, restoring)
    trial = build_iterate(program, units, sample, place, weight, restoring)

    merit = merit_of(program)
    both, penalty, reference, promise = _ratio(parts, program, merit, state, trial)
    lenient, ratio = jnp.where(finite, both, -_RATIO_LIMIT)
    unreset = (place.z - proposal.place.z)[program.size :] / units.rows
    bend = trial.linear.residual + unreset - proposal.residual
    corrects = stepped & finite & (lenient < _CORRECTED_RATIO)
    corrects &= _is_correctable(program, state, bend, trial.linear.terms + current.linear.terms)
    accepted = finite & jnp.where(stepped, (lenient >= _LEAST_RATIO) & ~corrects, opening | jumped)
    iterate = select(accepted, trial, current)

    steps = jnp.where(opening, 0, state.steps + (~state.fresh).astype(jnp.int32))
    ratios = jnp.concatenate([ratio[None], state.ratios[:-1]])
    tried = Trial(state.reach, proposal.length, accepted, ratios, jnp.maximum(steps, 1))
    reach, carry = parts.radius.update(tried, state.carry)
    reach = jnp.minimum(reach, jnp.where(accepted, huge(ratio) ** 0.2, proposal.length / 2))

    earlier = jnp.concatenate([merit.parts(current, weight)[None], state.earlier])[:-1]
    earlier = jnp.where(accepted & stepped, earlier, state.earlier)
    violation = norm(iterate.linear.residual)
    progress = select(stepped, _after_step(state, accepted, violation), state.progress)
    failed = opening & ~finite & (state.status == Status.RUNNING)
    judged = dataclasses.replace(
        state,
        point=select(accepted, sample.point, point),
        ratios=jnp.where(stepped, ratios, jnp.where(opening, 0, state.ratios)),
        reference=jnp.where(stepped, reference, state.reference),
        accepted=jnp.where(state.fresh, state.accepted, accepted),
        steps=steps,
        evaluations=jnp.where(opening, 0, state.evaluations) + 1,
        status=jnp.where(failed, int(Status.NONFINITE), state.status),
        fresh=jnp.zeros_like(state.fresh),
        iterate=iterate,
        units=units,
        limits=program.limits,
        carry=select(stepped & ~corrects, carry, state.carry),
        reach=jnp.where(stepped & ~corrects, reach.astype(ratio.dtype), state.reach),
        weight=weight,
        penalty=jnp.where(stepped & accepted, penalty, state.penalty),
        earlier=jnp.where(opening | jumped, forgotten(earlier), earlier),
        bend=jnp.where(corrects, state.bend + bend, jnp.where(state.fresh & same, state.bend, 0)),
        restoring=restoring,
        progress=select(opening, Progress.start(point.x, point.value, violation), progress),
    )
    return judged, Event(cold, opening & ~cold, jumped, stepped, accepted, promise, current.sample)


def merit_of(program: Program) -> Merit:
    return Unsquared() if program.has_barrier else Fletcher()


def forgotten(earlier: jax.Array) -> jax.Array:
    """A window that does not raise the reference."""
    return jnp.where(jnp.arange(2) == 0, -huge(earlier), jnp.zeros_like(earlier))


def slopes(
    program: Program, units: Units, sample: Sample, place: Place, linear: Linearisation
) -> tuple[Vector, Vector]:
    """The scaled gradients of the objective and of the barrier."""
    objective = linear.widths * program.padded(sample.point.gradient)
    barrier = Barrier(program.limits).gradient(place.gaps, units.start, linear.widths)
    return objective[: program.columns], barrier[: program.columns]


def build_iterate(
    program: Program, units: Units, sample: Sample, place: Place, weight: Scalar, restoring: Flag
) -> Iterate:
    linear = linearise(program, units, sample, place, restoring)
    space, (objective, barrier) = (
        row_space(linear.matrix),
        slopes(program, units, sample, place, linear),
    )
    multipliers = -space.coefficients(objective + weight * barrier)
    height = Barrier(program.limits).value(place.gaps, units.start)
    return Iterate(sample, place, linear, space, multipliers, height)


def _place_of_trial(
    program: Program, units: Units, sample: Sample, state: SQPState, opening: Flag, restoring: Flag
) -> Place:
    """The proposed place with better slacks. Where there is no barrier, they are the best ones."""
    barrier, x, place = Barrier(program.limits), sample.point.x, state.proposal.place
    price = jnp.pad(0.5 * divide(state.penalty, state.weight) / units.rows, (len(x), 0))
    iterate = jnp.where(opening, x, place.z[: program.size])
    values = sample.values_at(iterate) if program.problem.is_coupled else sample.values
    z = jnp.concatenate([iterate, values])
    return select(
        opening | restoring, barrier.place(z, units.size(x)), barrier.reset(place, z, price)
    )


def _is_same(program: Program, state: SQPState, sample: Sample) -> Flag:
    """Whether evaluating the state's point again gave what it gave before, up to rounding."""
    before, rounding = state.iterate.sample, 100 * program.problem.precision
    size = state.units.size(before.point.x)[: program.size]
    slope = largest(size * before.point.gradient) + state.units.objective
    rows = state.units.rows * (1 + state.iterate.linear.terms)
    same = jnp.all(sample.point.x == before.point.x)
    same &= jnp.abs(sample.point.value - before.point.value) <= 10 * state.proposal.noise
    same &= largest(size * (sample.point.gradient - before.point.gradient)) <= rounding * slope
    same &= jnp.all(jnp.abs(sample.values - before.values) <= rounding * rows)
    same &= jnp.all(size * jnp.abs(sample.jacobian - before.jacobian) <= rounding * rows[:, None])
    new, old = program.limits, state.limits
    return same & jnp.all((new.lower == old.lower) & (new.upper == old.upper))


def _ratio(
    parts: Parts, program: Program, merit: Merit, state: SQPState, trial: Iterate
) -> tuple[Vector, Scalar, Scalar, Vector]:
    """Two ratios, the penalty and the reference in them, and `Event.promise`.

    The ratio from the reference decides acceptance, and that from the current merit the radius.
    """
    current, proposal, unit = state.iterate, state.proposal, 10 * program.problem.precision
    prediction, terms = merit.predict(current, trial, proposal), current.linear.terms
    needed = (prediction.gain > 0) & (prediction.cost > proposal.noise) & ~state.restoring
    raised = merit.raised(state.penalty, prediction, state.units.objective)
    penalty = jnp.where(needed, raised, state.penalty)

    total = lambda parts: parts[..., 0] + penalty * parts[..., 1]
    before, after = (total(merit.parts(each, state.weight)) for each in (current, trial))
    reference = parts.reference._reference(before, total(state.earlier))
    actual, predicted = (
        jnp.stack([reference, before]) - after,
        penalty * prediction.gain - prediction.cost,
    )
    noise = proposal.noise + unit * (
        jnp.abs(before) + dot(merit.sensitivity(current, penalty), terms)
    )

    old, new = current.linear.residual, trial.linear.residual
    actual = jnp.where(state.restoring, dot(old - new, old + new) / 2, actual)
    predicted = jnp.where(state.restoring, -proposal.change, predicted)
    noise = jnp.where(state.restoring, unit * dot(jnp.abs(old), terms + jnp.abs(old)), noise)
    promise = jnp.maximum(predicted + noise, 0)
    limit = _RATIO_LIMIT * promise
    ratio = divide(jnp.clip(actual + noise, -limit, limit), promise, -1.0)
    tame = (norm(new) <= state.progress.ceiling) | state.restoring
    return (
        jnp.where(tame, ratio, jnp.minimum(ratio, -1)),
        penalty,
        reference,
        jnp.stack([predicted, noise]),
    )


def _is_correctable(program: Program, state: SQPState, bend: Vector, terms: Vector) -> Flag:
    """Whether the constraints' curvature is to blame, and a short correction would undo it."""
    if not program.has_barrier:
        return jnp.asarray(False)
    proposal = state.proposal
    short = norm(state.iterate.space.least_norm(bend)) <= 0.5 * proposal.length
    blamed = norm(proposal.residual + bend) > 2 * norm(proposal.residual)
    blamed &= jnp.any(jnp.abs(bend) > 10 * program.problem.precision * terms)  # and not rounding
    contracts = (largest(state.bend) == 0) | (norm(bend) <= 0.3 * norm(state.bend))
    allowed = state.progress.rejections % (_MOST_CORRECTIONS + 1) < _MOST_CORRECTIONS
    return short & blamed & contracts & allowed & ~state.restoring


def _after_step(state: SQPState, accepted: Flag, violation: Scalar) -> Progress:
    progress = state.progress
    halved = (violation <= progress.mark / 2) & ~state.restoring
    return progress._replace(
        mark=jnp.where(halved, violation, progress.mark),
        since_mark=jnp.where(halved, 0, progress.since_mark + 1),
        rejections=jnp.where(accepted, 0, progress.rejections + 1),
        full=norm(state.proposal.residual) <= 0.1 * norm(state.iterate.linear.residual),
    )
