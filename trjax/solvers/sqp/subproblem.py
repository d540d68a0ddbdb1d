"""The subproblem (4). With a barrier the same formulas hold for z = (x, slacks), within a box."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Vector, dot, epsilon, norm, times
from ...linalg.quadratic import Quadratic
from ...models.evaluators import Local
from ...status import Status
from ..common.noise import noise_at
from . import interior
from .barrier import Barrier
from .composite import Normal, tangential_step
from .constants import RIDGE
from .program import Program
from .state import Parts, Proposal, SQPState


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
    """By a step towards the constraints and one along them (Byrd and Omojokun)."""
    (sample, place, linear, space), mode = state.iterate[:4], parts.mode.model(program, state)
    count, precision, radius = program.size, program.problem.precision, state.scaled_radius
    wanted, widths = state.status == Status.RUNNING, linear.widths
    hessian = local.quadratic.curvature.scaled(widths[:count]).padded(program.columns)
    model = Quadratic(gradient, hessian.plus(interior.curvature(program, state, multipliers)))
    as_number = lambda share: jnp.asarray(share, radius.dtype)
    box = lambda share: interior.box(program, state, as_number(share))

    normal, fall = jnp.zeros_like(gradient), jnp.zeros_like(radius)
    if program.count:
        added = hessian * as_number(mode.curved & parts.model.is_exact)
        problem = Normal(
            jnp.where(jnp.abs(linear.residual) > precision * linear.terms, linear.residual, 0),
            linear.matrix,
            space,
            lambda: added.with_squares(linear.matrix, epsilon(radius) ** RIDGE),
            box(mode.normal_room),
            as_number(mode.normal_share) * radius,
        )
        normal, fall = parts.safeguards.normal_step(problem, wanted, ~parts.mode.has_objective)

    slope = space.null_part(space.null_part(gradient + model.product(normal)))
    reduced = Quadratic(slope, model.curvature.on_null_space(space))
    limits = box(1 - mode.kept_gap), radius, wanted & parts.mode.has_objective
    tangent, free = tangential_step(
        reduced, space, normal, *limits, parts.safeguards.tangential_tolerance
    )

    step, image, point = normal + tangent, times(linear.matrix, normal), sample.point
    proposal = Proposal(
        Barrier(program.limits).move(place, widths * program.padded(step), mode.kept_gap),
        jnp.asarray(False),
        jnp.where(parts.mode.has_objective, model(step), fall),
        linear.residual + image,
        -dot(image, 2 * linear.residual + image),
        norm(step),
        noise_at(point, jnp.abs(point.x), local.diagonal, state.progress, precision).cancelled,
    )
    curves_down = model.curvature.curves_down(tangent, precision)
    return Step(proposal, widths[:count] * step[:count], free, curves_down)
