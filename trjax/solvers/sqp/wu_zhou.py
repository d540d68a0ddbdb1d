"""The subproblem, the penalty and the reference of Wu and Zhou's method.

With a barrier the same formulas hold for z = (x, slacks), within a box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, norm, times
from ...linalg.quadratic import Quadratic
from ...models.base import Local
from ...status import Status
from ..common.measurement import unexplained
from ..common.noise import noise_at, rounding_error
from ..common.ratio import pushed
from ..state import Comparison, Point
from . import interior, merit, restoration
from .barrier import Barrier
from .composite import exact_normal_step, normal_step, tangential_step
from .constants import NORMAL_SHARE, TANGENTIAL_TOLERANCE
from .iterate import Iterate
from .matrices import DenseModels, SparseModels
from .merit import forgotten
from .program import Program, Sample
from .state import Decrease, Parts, Proposal, SQPState


class Step(NamedTuple):
    proposal: Proposal
    step: Vector  # of x
    interior: Flag
    curves_down: Flag  # it follows clearly negative curvature


def solve_subproblem(
    parts: Parts,
    program: Program,
    state: SQPState,
    local: Local,
    gradient: Vector,
    multipliers: Vector,
) -> Step:
    """(4), by a step towards the constraints and one along them (Byrd and Omojokun)."""
    _, place, linear, space = state.iterate[:4]
    count, precision, restoring = program.size, program.problem.precision, state.restoring
    wanted, widths = state.status == Status.RUNNING, linear.widths
    models = DenseModels() if program.structure is None else SparseModels(program.structure)
    hessian = models.scaled(local.quadratic, widths[:count], program.columns)
    matrix = models.plus(hessian, interior.curvature(program, state, multipliers))
    keep, inner, box = interior.boxes(program, state)
    model = Quadratic(gradient, lambda vector: times(matrix, vector))

    residual = jnp.where(jnp.abs(linear.residual) > precision * linear.terms, linear.residual, 0)
    reach = jnp.where(restoring, 1, NORMAL_SHARE) * state.reach
    normal, fall = jnp.zeros_like(gradient), jnp.zeros_like(keep)
    if program.count and program.textbook:
        normal = exact_normal_step(residual, linear.matrix, space, reach, wanted)
    elif program.count:
        curved = restoring & restoration.is_curved(state) & (not parts.model._is_secant)
        bending = jax.tree.map(lambda entries: jnp.where(curved, entries, 0), hessian)
        squares = lambda slope: models.with_squares(slope, bending, linear.matrix)
        normal, fall = normal_step(
            residual, linear.matrix, space, inner, reach, wanted, restoring, squares
        )
    tolerance = 0.0 if program.textbook else TANGENTIAL_TOLERANCE
    slope = space.null_part(space.null_part(gradient + model.product(normal)))
    reduced = models.on_null_space(slope, matrix, space)
    tangent, free = tangential_step(
        reduced, space, normal, box, state.reach, wanted & ~restoring, tolerance
    )

    step, image = normal + tangent, times(linear.matrix, normal)
    moved = Barrier(program.limits).move(place, widths * program.padded(step), keep)
    point = state.iterate.sample.point
    proposal = Proposal(
        moved,
        jnp.asarray(False),
        jnp.where(restoring, fall, model(step)),
        linear.residual + image,
        -dot(image, 2 * linear.residual + image),
        norm(step),
        noise_at(point, jnp.abs(point.x), local.diagonal, state.progress, precision).cancelled,
    )
    terms = dot(jnp.abs(tangent), times(abs(matrix), jnp.abs(tangent)))
    curves_down = dot(tangent, model.product(tangent)) < -(precision**0.5) * terms
    return Step(proposal, widths[:count] * step[:count], free, curves_down)


def decrease(
    parts: Parts, program: Program, state: SQPState, trial: Iterate
) -> tuple[Scalar, Scalar, Decrease]:
    """The penalty, the reference, and the decrease of the merit function (5) under them."""
    here, proposal = state.iterate, state.proposal
    prediction = merit.predict(here, trial, proposal)
    needed = (prediction.gain > 0) & (prediction.cost > proposal.noise) & ~state.restoring
    raised = merit.raised(state.penalty, prediction, state.units.objective)  # (9), (10)
    penalty = jnp.where(needed, raised, state.penalty)

    total = lambda parts: parts[..., 0] + penalty * parts[..., 1]
    before, after = (total(merit.terms_of(each, state.weight)) for each in (here, trial))
    if state.measurement is not None:  # within the measured noise, gradients give the change
        error = unexplained(*lagrangians(state, trial, program.problem.precision)[:2])
        after -= jnp.where(jnp.abs(error) <= state.measured_noise, error, 0)
    reference = parts.reference._reference(before, total(state.earlier))  # (7)
    terms = jnp.abs(before) + dot(merit.sensitivity(here, penalty), here.linear.terms)
    noise = proposal.noise + rounding_error(terms, program.problem.precision)
    predicted = penalty * prediction.gain - prediction.cost
    return penalty, reference, Decrease(before - after, reference - after, predicted, noise)


def next_window(state: SQPState, accepted: Flag) -> Array:
    """The merits that the reference remembers. A jump changes the function that they are of."""
    newest = merit.terms_of(state.iterate, state.weight)
    window = jnp.where(accepted, pushed(newest, state.earlier), state.earlier)
    return jnp.where(state.proposal.jump, forgotten(window), window)


def lagrangians(state: SQPState, trial: Iterate, precision: float) -> Comparison:
    """The part of the merit function that noise in the objective or the constraints disturbs."""
    here = state.iterate
    multipliers = here.multipliers / state.units.rows

    def at(sample: Sample) -> Point:
        x, value, gradient = sample.point
        rows = dot(multipliers, sample.values - here.sample.values)
        return Point(x, value + rows, gradient + times(sample.jacobian.T, multipliers))

    rounding = rounding_error(dot(jnp.abs(here.multipliers), here.linear.terms), precision)
    return Comparison(at(here.sample), at(trial.sample), state.proposal.noise + rounding)
