"""What `SQP` adds to Wu and Zhou's method, apart from the barrier."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, divide, largest, root, select
from ..common.scaling import unit_for
from ..state import Verdict
from . import composite, constants, interior, lagrangian, modes, restoration
from .optimality import Assessment
from .program import Program, Sample
from .scaling import Units, measure_units
from .state import Decrease, Parts, SQPState


class Textbook:
    """The paper's method, at each place where `Safeguards` departs from it."""

    measures_noise = halves_rejections = False
    tangential_tolerance = 0.0
    normal_step = staticmethod(composite.exact_normal_step)

    def mode(self, state: SQPState) -> modes.Mode:
        return modes.optimality()

    def units(self, program: Program, sample: Sample) -> Units:
        units = measure_units(program, sample)
        return units._replace(rows=jnp.ones_like(units.rows))

    def semi_axes(self, units: Units, x: Vector) -> Vector:
        """Those of the trust region at a radius of one."""
        return jnp.ones_like(x)

    def for_radius(self, decrease: Decrease) -> Scalar:
        """The decrease whose ratio sets the radius."""
        return decrease.from_reference

    def keeps_penalty(self, accepted: Flag) -> Flag | bool:
        return True

    def after_start(self, parts: Parts, program: Program, state: SQPState) -> SQPState:
        return state

    def after_step(self, parts: Parts, program: Program, state: SQPState) -> SQPState:
        return state

    def review(
        self, program: Program, state: SQPState, errors: Assessment, *proposed: Any
    ) -> tuple[SQPState, Verdict]:
        """The state that was `proposed`, and the verdict on it."""
        return proposed


class Safeguards(Textbook):
    measures_noise = halves_rejections = True
    tangential_tolerance = constants.TANGENTIAL_TOLERANCE
    normal_step = staticmethod(composite.normal_step)

    def mode(self, state: SQPState) -> modes.Mode:
        return modes.either(state.restoring)

    def units(self, program: Program, sample: Sample) -> Units:
        return measure_units(program, sample)

    def semi_axes(self, units: Units, x: Vector) -> Vector:
        return units.size(x)[: len(x)]

    def for_radius(self, decrease: Decrease) -> Scalar:
        return decrease.actual  # a high reference says nothing of the model's accuracy

    def keeps_penalty(self, accepted: Flag) -> Flag:
        return accepted

    def after_start(self, parts: Parts, program: Program, state: SQPState) -> SQPState:
        unit = unit_for(_change_of_model(parts, program, state), constants.WIDEST)
        # The unit follows the stiffest curvature, which grows as a mesh is refined.
        penalty = unit / program.size_ratio**2
        cold = replace(state, units=state.units._replace(objective=unit), penalty=penalty)
        return select(state.cold, cold, state)

    def after_step(self, parts: Parts, program: Program, state: SQPState) -> SQPState:
        return with_lower_unit(parts, program, state)

    def review(
        self, program: Program, state: SQPState, errors: Assessment, *proposed: Any
    ) -> tuple[SQPState, Verdict]:
        later, verdict = proposed
        pushes = (state.fresh & program.has_barrier) | state.failed_to_jump
        later, verdict, restored = restoration.review(program, later, errors, verdict, pushes)
        inside = lambda: interior.push_inside(program, later, errors, state.failed_to_jump)
        return when(pushes | restored, inside, later), verdict


def with_lower_unit(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """The objective's unit follows its derivatives down from a distant start."""
    sloped, unit = largest(state.iterate.sample.point.gradient) > 0, state.units.objective
    follows = sloped & ~state.proposal.jump & parts.mode.has_objective
    if parts.model.is_exact:
        state = select(follows, _with_smaller_sizes(parts, program, state), state)
    unit = jnp.where(follows, jnp.minimum(unit, _change_of_model(parts, program, state)), unit)
    parameter = jnp.minimum(state.barrier_parameter, constants.FIRST_BARRIER * unit)
    return replace(state, units=state.units._replace(objective=unit), barrier_parameter=parameter)


def _with_smaller_sizes(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """A size was guessed from slopes. If curvature shows it to be far too large, it would make
    the objective's unit, and so the stopping test, as coarse."""
    (x, _, gradient), units = state.iterate.sample.point, state.units
    extent = jnp.maximum(state.progress.extent, jnp.abs(x))
    diagonal = lagrangian.local_model(parts, program, state).diagonal
    change = jnp.maximum(largest(extent * gradient), largest(extent**2 * diagonal))
    most = root(divide(change, diagonal))
    known = (most > 0) & (largest(state.iterate.linear.residual) <= constants.NEARLY_MET)
    variables = jnp.where(known, jnp.minimum(units.variables, most), units.variables)
    return replace(state, units=units._replace(variables=variables))


def _change_of_model(parts: Parts, program: Program, state: SQPState) -> Scalar:
    """Over a move of x by its size."""
    x, _, gradient = state.iterate.sample.point
    size, local = state.units.size(x)[: len(x)], lagrangian.local_model(parts, program, state)
    return jnp.maximum(largest(size * gradient), largest(size**2 * local.diagonal))
