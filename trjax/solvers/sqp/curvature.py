"""The model of the Lagrangian, and the unit of the objective that follows from it."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import (
    Scalar,
    Vector,
    epsilon,
    largest,
    times,
)
from ...models.base import Local, Move
from ..units import unit_for
from .program import Program
from .records import Event, Parts, SQPState
from .scaling import WIDEST
from .schedule import FIRST_WEIGHT


def hessian_inputs(program: Program, state: SQPState, event: Event) -> tuple[Vector, Scalar]:
    """The multipliers and the objective's weight in the Lagrangian that the model is of."""
    residual, multipliers = state.iterate.linear.residual, state.iterate.multipliers
    # Before the jump inside, violated rows look active, and their multipliers mean nothing.
    unfounded = event.cold & (largest(residual) > epsilon(residual) ** 0.5) & program.has_barrier
    multipliers = jnp.where(state.restoring, residual, jnp.where(unfounded, 0, multipliers))
    return multipliers / state.units.rows, (~state.restoring).astype(residual.dtype)


def update_model(
    parts: Parts, program: Program, state: SQPState, event: Event, found: Any
) -> tuple[SQPState, Local]:
    multipliers, weight = hessian_inputs(program, state, event)
    slope = lambda each: weight * each.point.gradient + times(each.jacobian.T, multipliers)
    sample, x = state.iterate.sample, state.iterate.sample.point.x
    change = slope(sample) - slope(event.former)
    learns = event.stepped & event.accepted & ~state.restoring
    first = event.cold | (event.jumped & ~state.restoring & (state.steps > 1))
    gradient = jnp.where(first, sample.point.gradient, slope(sample))
    move = Move(x, gradient, x - event.former.point.x, change, learns, event.accepted, first)
    memory = parts.model._update(state.memory, found, move)
    problem = dataclasses.replace(
        program.problem, objective=program.lagrangian(multipliers, weight)
    )
    return dataclasses.replace(state, memory=memory), parts.model._at(
        problem, x, slope(sample), memory
    )


def update_units(
    parts: Parts, program: Program, state: SQPState, event: Event, local: Local
) -> SQPState:
    """The objective's unit follows its derivatives down from a distant start."""
    (x, _, gradient), units = state.iterate.sample.point, state.units
    size = units.size(x)[: program.size]
    slope = largest(size * gradient)
    height = jnp.maximum(slope, largest(size**2 * local.diagonal))
    follows = event.stepped & (slope > 0) & ~state.restoring
    unit = jnp.where(follows, jnp.minimum(units.objective, height), units.objective)
    unit = jnp.where(event.cold, unit_for(height, WIDEST), unit)
    first = 1 if parts.radius.initial is None else parts.radius.initial / largest(size)
    return dataclasses.replace(
        state,
        units=units._replace(objective=unit),
        weight=jnp.minimum(state.weight, FIRST_WEIGHT * unit),
        penalty=jnp.where(event.cold, unit, state.penalty),
        reach=jnp.where(event.opening | event.jumped, first, state.reach),
    )
