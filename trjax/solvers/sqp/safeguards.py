"""What `SQP` adds to Wu and Zhou's method, apart from the barrier."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, divide, largest, root, select
from ..common.scaling import unit_for
from ..state import Verdict
from . import composite, constants, interior, lagrangian, modes, restoration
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
    unit = unit_for(_change_of_model(parts, program, state), constants.WIDEST)
    # The unit follows the stiffest curvature, which grows as a mesh is refined.
    penalty = unit / program.size_ratio**2
    cold = replace(state, units=state.units._replace(objective=unit), penalty=penalty)
    return select(state.cold, cold, state)


def with_lower_unit(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """The objective's unit follows its derivatives down from a distant start. So does the penalty,
    whose rounding errors would else hide the last gains."""
    sloped, unit = largest(state.iterate.sample.point.gradient) > 0, state.units.objective
    follows = sloped & ~state.proposal.jump & parts.mode.has_objective
    if parts.model.is_exact:
        state = select(follows, _with_better_sizes(parts, program, state), state)
    unit = jnp.where(follows, jnp.minimum(unit, _change_of_model(parts, program, state)), unit)
    parameter = jnp.minimum(state.barrier_parameter, constants.FIRST_BARRIER * unit)
    penalty, units = state.penalty * (unit / state.units.objective), state.units
    units = units._replace(objective=unit)
    return replace(state, units=units, barrier_parameter=parameter, penalty=penalty)


def _with_better_sizes(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """A variable's unit was guessed from slopes, and is at most one. Curvature corrects it.

    If far too large, it would make the objective's unit, and so the stopping test, as coarse. If
    far too small, the variable could not cross zero, and its slope there would seem negligible.
    """
    (x, _, gradient), units = state.iterate.sample.point, state.units
    extent = jnp.maximum(state.progress.extent, jnp.abs(x))
    diagonal = lagrangian.local_model(parts, program, state).diagonal
    change = lambda move: jnp.maximum(largest(move * gradient), largest(move**2 * diagonal))
    most, usual = root(divide(change(extent), diagonal)), jnp.minimum(units.variables, 1)
    known = (most > 0) & (largest(state.iterate.linear.residual) <= constants.NEARLY_MET)
    usual = jnp.where(known, jnp.minimum(usual, most), usual)
    # The move that changes the model no more than a move by x does.
    steepness = jnp.maximum(root(diagonal), divide(jnp.abs(gradient), root(change(x))))
    least = jnp.minimum(extent, divide(root(change(x)), steepness))
    return replace(state, units=units._replace(variables=jnp.where(least > 1, least, usual)))


def _change_of_model(parts: Parts, program: Program, state: SQPState) -> Scalar:
    """Over a move of x by its size."""
    x, _, gradient = state.iterate.sample.point
    size, local = state.units.of_variables(x), lagrangian.local_model(parts, program, state)
    return jnp.maximum(largest(size * gradient), largest(size**2 * local.diagonal))
