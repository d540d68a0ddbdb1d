"""The barrier method around the step, for inequalities, bounds and sets.

It follows Byrd, Hribar and Nocedal (1999). The start inside the limits and the fall of the
barrier parameter are those of Wächter and Biegler (2006).
"""

from dataclasses import replace

import jax.numpy as jnp

from ...control import loop
from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    divide,
    epsilon,
    largest,
    norm,
    root,
    select,
    times,
)
from ...models.evaluators import Local
from ...sets.bounds import Bounds
from ..common.constants import RECOMPUTED
from ..common.convergence import slope_noise
from . import constants, restoration
from .barrier import Barrier, InteriorPoint
from .iterate import slopes
from .merit import forgotten
from .optimality import Assessment
from .program import Program, Sample
from .scaling import Units
from .state import Parts, SQPState


def with_better_slacks(
    parts: Parts, program: Program, state: SQPState, units: Units, sample: Sample
) -> InteriorPoint:
    """The proposed place. Where there is no barrier yet, its slacks are the best ones."""
    barrier, x, place = Barrier(program.limits), sample.point.x, state.proposal.place
    price = jnp.pad(divide(state.penalty, 2 * state.barrier_parameter) / units.rows, (len(x), 0))
    iterate = place.z[: program.size]
    values = sample.values_at(iterate) if program.problem.is_coupled else sample.values
    z = jnp.concatenate([iterate, values])
    best = barrier.place(z, units.size(x))
    return select(state.fresh | ~parts.mode.has_objective, best, barrier.reset(place, z, price))


def _forces(state: SQPState, multipliers: Vector) -> Vector:
    """The Lagrangian's gradient with respect to z."""
    sample, rows = state.iterate.sample, multipliers / state.units.rows
    return jnp.concatenate([sample.point.gradient + times(sample.jacobian.T, rows), -rows])


def curvature(program: Program, state: SQPState, multipliers: Vector) -> Vector:
    """The barrier's, which is diagonal."""
    gaps, widths = state.iterate.place.gaps, state.iterate.linear.widths
    forces = _forces(state, multipliers)
    diagonal = Barrier(program.limits).curvature(gaps, widths, forces, state.barrier_parameter)
    # Entries that cannot move get curvature, so that the model stays definite.
    return jnp.where(widths > 0, diagonal, state.units.objective)[: program.columns]


def box(program: Program, state: SQPState, share: Scalar) -> Bounds:
    """The steps that close at most this share of each gap (the fraction to the boundary)."""
    gaps, widths = share * state.iterate.place.gaps, state.iterate.linear.widths
    whole = Barrier(program.limits).box(gaps, widths)
    return Bounds(whole.lower[: program.columns], whole.upper[: program.columns])


def lower_parameter(
    parts: Parts, program: Program, state: SQPState, local: Local
) -> tuple[SQPState, Vector, Vector]:
    """Lower it while its barrier problem counts as solved. Also the gradient and multipliers."""
    sample, place, linear, space, multipliers, _ = state.iterate
    objective, barrier = slopes(program, state.units, sample, place, linear)
    if not program.has_barrier:
        return state, objective, multipliers
    unit, rounding = state.units.objective, RECOMPUTED * program.problem.precision
    least = program.problem.precision**constants.LEAST_BARRIER * unit
    infeasibility = largest(jnp.maximum(jnp.abs(linear.residual) - rounding * linear.terms, 0))
    typical = jnp.sum(jnp.abs(multipliers)) / max(program.count, 1)
    dual_unit = jnp.maximum(unit, typical / constants.LARGE_MULTIPLIERS)
    own, pushed = space.null_part(objective), space.null_part(barrier)
    size = state.units.of_variables(sample.point.x)
    errors = rounding * local.diagonal * size + slope_noise(state, local.diagonal, program.problem)
    errors = program.padded(linear.widths[: program.size] * errors)
    noise = rounding * jnp.abs(objective) + errors[: program.columns]
    noise += space.mixed(noise)
    last = state.barrier_parameter
    met = state.feasibility.met | (constants.SOLVED * infeasibility <= last / unit)

    def solved(parameter: Scalar) -> Flag:
        error = largest(jnp.maximum(jnp.abs(own + parameter * pushed) - noise, 0)) / dual_unit
        within = jnp.maximum(error, infeasibility) <= constants.SOLVED * parameter / unit
        return met & parts.mode.has_objective & within & (parameter > 2 * least)  # which may drift

    def lower(parameter: Scalar) -> Scalar:
        factor = jnp.minimum(constants.BARRIER_FALL, root(parameter / unit))
        return jnp.maximum(factor * parameter, least)

    parameter = loop(solved, lower, last, constants.MOST_FALLS)
    gradient = objective + parameter * barrier
    multipliers = -space.coefficients(gradient)
    penalty = jnp.minimum(state.penalty, 2 * norm(multipliers))
    lowered = replace(
        state,
        barrier_parameter=parameter,
        scaled_radius=jnp.maximum(state.scaled_radius, 1),
        penalty=jnp.maximum(constants.LEAST_PENALTY * unit, penalty),
        earlier=forgotten(state.earlier),
        progress=state.progress._replace(idle=jnp.zeros_like(state.progress.idle)),
    )
    return select(parameter < last, lowered, state), gradient, multipliers


def push_inside(program: Program, state: SQPState, errors: Assessment, again: Flag) -> SQPState:
    """Begin the barrier phase from strictly inside the limits; `again` if that was not finite."""
    (sample, place), unit = state.iterate[:2], state.units.objective
    size, warm = state.units.size(sample.point.x), state.fresh & ~state.cold
    # A warm start goes back inside only as far as its error warrants.
    least = epsilon(size) ** constants.LEAST_WARM_BARRIER
    warranted = jnp.clip(errors.error**2, least, constants.FIRST_BARRIER)
    first = jnp.where(warm, warranted, constants.FIRST_BARRIER) * unit
    parameter = jnp.where(state.fresh, first, state.barrier_parameter)
    margin = jnp.minimum(constants.MARGIN, root(parameter / unit))
    margin = jnp.where(again, constants.MARGIN_FALL * state.margin, margin)
    held = jnp.abs(_forces(state, state.iterate.multipliers)) * size / unit
    margins = jnp.where(warm, margin / jnp.maximum(held / margin, 1), margin)
    inside = Barrier(program.limits).pushed(place, margins, jnp.maximum(size, jnp.abs(place.z)))
    state = replace(state, barrier_parameter=parameter, margin=margin)
    return restoration.jump(state, inside, False)
