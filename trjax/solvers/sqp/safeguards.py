"""What `SQP` adds to Wu and Zhou's method, apart from the barrier."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, largest, select
from ..state import Verdict
from . import composite, constants, interior, lagrangian, modes, restoration, units
from .optimality import Assessment
from .program import Program
from .state import Decrease, Parts, SQPState


class Safeguards(NamedTuple):
    """The places where the default departs from the paper, each with the paper's choice."""

    mode: Callable[[SQPState], modes.Mode] = lambda state: modes.optimality()
    row_units: Callable[[Vector], Vector] = jnp.ones_like  # from the measured ones
    semi_axes: Callable[[Vector], Vector] = jnp.ones_like  # at a radius of one, from the sizes of x
    normal_step: Callable[..., tuple[Vector, Scalar]] = composite.exact_normal_step
    tangential_tolerance: float = 0.0
    for_radius: Callable[[Decrease], Scalar] = lambda decrease: decrease.from_reference
    keeps_penalty: Callable[[Flag], Flag | bool] = lambda accepted: True
    halves_rejections: bool = False
    measures_noise: bool = False
    after_start: Callable[..., SQPState] = lambda parts, program, state: state
    after_step: Callable[..., SQPState] = lambda parts, program, state: state
    review: Callable[..., tuple[SQPState, Verdict]] = lambda *inputs: inputs[-2:]


def default_safeguards() -> Safeguards:
    return Safeguards(
        mode=lambda state: modes.either(state.restoring),
        row_units=lambda measured: measured,
        semi_axes=lambda sizes: sizes,
        normal_step=composite.normal_step,
        tangential_tolerance=constants.TANGENTIAL_TOLERANCE,
        for_radius=lambda decrease: decrease.actual,  # a high reference says nothing of the model
        keeps_penalty=lambda accepted: accepted,
        halves_rejections=True,
        measures_noise=True,
        after_start=_with_first_unit,
        after_step=with_lower_unit,
        review=_with_jumps,
    )


def _with_jumps(
    program: Program, last: SQPState, errors: Assessment, state: SQPState, verdict: Verdict
) -> tuple[SQPState, Verdict]:
    """In place of the proposed step, move inside the limits or change the mode, if that is due."""
    pushes = (last.fresh & program.has_barrier) | last.failed_to_jump
    state, verdict, restored = restoration.review(program, state, errors, verdict, pushes)
    inside = lambda: interior.push_inside(program, state, errors, last.failed_to_jump)
    return when(pushes | restored, inside, state), verdict


def _with_first_unit(parts: Parts, program: Program, state: SQPState) -> SQPState:
    diagonal = lagrangian.local_model(parts, program, state).diagonal
    first = units.with_first_unit(state.units, state.iterate.sample.point, diagonal)
    # The unit follows the stiffest curvature, which grows as a mesh is refined.
    cold = replace(state, units=first, penalty=first.objective / program.size_ratio**2)
    return select(state.cold, cold, state)


def with_lower_unit(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """The penalty follows the objective's unit down, as its rounding errors would else hide the
    last gains."""
    point, scales = state.iterate.sample.point, state.units
    diagonal = lagrangian.local_model(parts, program, state).diagonal
    follows = (largest(point.gradient) > 0) & ~state.proposal.jump & parts.mode.has_objective
    if parts.model.is_exact:
        is_met = largest(state.iterate.linear.residual) <= constants.NEARLY_MET
        scales = units.with_better_sizes(scales, point, diagonal, state.progress.extent, is_met)
    scales = select(follows, units.with_lower_unit(scales, point, diagonal), state.units)
    parameter = jnp.minimum(state.barrier_parameter, constants.FIRST_BARRIER * scales.objective)
    penalty = state.penalty * (scales.objective / state.units.objective)
    return replace(state, units=scales, barrier_parameter=parameter, penalty=penalty)
