"""The model of the Lagrangian, and the unit of the objective that follows from it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, divide, epsilon, largest, root, select, times
from ...models.base import Local, Move
from ..common.scaling import unit_for
from .constants import FIRST_WEIGHT, NEARLY_MET, WIDEST
from .program import Program, Sample
from .state import Parts, SQPState


def _weights(program: Program, state: SQPState) -> tuple[Vector, Scalar]:
    """The multipliers and the objective's weight in the Lagrangian that the model is of."""
    residual, multipliers = state.iterate.linear.residual, state.iterate.multipliers
    # Before the jump inside, violated rows look active, and their multipliers mean nothing.
    unfounded = state.cold & (largest(residual) > epsilon(residual) ** 0.5) & program.has_barrier
    multipliers = jnp.where(state.restoring, residual, jnp.where(unfounded, 0, multipliers))
    return multipliers / state.units.rows, (~state.restoring).astype(residual.dtype)


def _slope(program: Program, state: SQPState, sample: Sample) -> Vector:
    multipliers, weight = _weights(program, state)
    return weight * sample.point.gradient + times(sample.jacobian.T, multipliers)


def evaluate(parts: Parts, program: Program, state: SQPState) -> Any:
    if parts.model._is_secant:
        return None
    lagrangian, x = program.lagrangian(*_weights(program, state)), state.iterate.sample.point.x
    if program.structure is not None:
        return parts.model._sparse(replace(program.problem, objective=lagrangian), x)  # type: ignore[attr-defined]
    return parts.model._evaluate(lagrangian, x, state.memory, state.cold)[2]


def local_model(parts: Parts, program: Program, state: SQPState) -> Local:
    problem = replace(program.problem, objective=program.lagrangian(*_weights(program, state)))
    sample = state.iterate.sample
    return parts.model._at(problem, sample.point.x, _slope(program, state, sample), state.memory)


def start(parts: Parts, program: Program, state: SQPState, found: Any) -> SQPState:
    x, _, gradient = state.iterate.sample.point
    state = replace(state, memory=parts.model._start(state.memory, found, x, gradient, state.cold))
    if program.textbook:
        return state
    unit = unit_for(_height(parts, program, state), WIDEST)
    # The unit follows the stiffest curvature, which grows as a mesh is refined. (10) can raise it.
    penalty = unit / program.crowding**2
    cold = replace(state, units=state.units._replace(objective=unit), penalty=penalty)
    return select(state.cold, cold, state)


def update(parts: Parts, program: Program, state: SQPState, former: Sample, found: Any) -> SQPState:
    """After a step from `former`."""
    sample, jumped = state.iterate.sample, state.proposal.jump
    (x, _, gradient), usual = sample.point, ~state.restoring
    change = _slope(program, state, sample) - _slope(program, state, former)
    move = Move(x, x - former.point.x, change, state.accepted & usual & ~jumped, state.accepted)
    memory = parts.model._update(state.memory, found, move)
    if parts.model._is_secant:  # it learns nothing while restoration moves x
        memory = parts.model._start(memory, found, x, gradient, jumped & usual & (state.steps > 1))
    state = replace(state, memory=memory)
    return state if program.textbook else with_lower_unit(parts, program, state)


def with_lower_unit(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """The objective's unit follows its derivatives down from a distant start."""
    sloped, unit = largest(state.iterate.sample.point.gradient) > 0, state.units.objective
    follows = sloped & ~state.proposal.jump & ~state.restoring
    if not parts.model._is_secant:
        state = select(follows, _with_smaller_sizes(parts, program, state), state)
    unit = jnp.where(follows, jnp.minimum(unit, _height(parts, program, state)), unit)
    weight = jnp.minimum(state.weight, FIRST_WEIGHT * unit)
    return replace(state, units=state.units._replace(objective=unit), weight=weight)


def _with_smaller_sizes(parts: Parts, program: Program, state: SQPState) -> SQPState:
    """A size was guessed from slopes. If curvature shows it to be far too large, it would make
    the objective's unit, and so the stopping test, as coarse."""
    (x, _, gradient), units = state.iterate.sample.point, state.units
    extent = jnp.maximum(state.progress.extent, jnp.abs(x))
    diagonal = local_model(parts, program, state).diagonal
    height = jnp.maximum(largest(extent * gradient), largest(extent**2 * diagonal))
    most = root(divide(height, diagonal))
    known = (most > 0) & (largest(state.iterate.linear.residual) <= NEARLY_MET)
    variables = jnp.where(known, jnp.minimum(units.variables, most), units.variables)
    return replace(state, units=units._replace(variables=variables))


def _height(parts: Parts, program: Program, state: SQPState) -> Scalar:
    """How much the model changes over a move of x by its size."""
    x, _, gradient = state.iterate.sample.point
    size, diagonal = state.units.size(x)[: len(x)], local_model(parts, program, state).diagonal
    return jnp.maximum(largest(size * gradient), largest(size**2 * diagonal))
