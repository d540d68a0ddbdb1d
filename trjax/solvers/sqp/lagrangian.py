"""The model of the Lagrangian, with the multipliers that the mode gives it."""

from dataclasses import replace
from typing import Any

from ...linalg.arithmetic import Scalar, Vector, times
from ...models.base import Move
from ...models.evaluators import Local
from .program import Program, Sample
from .state import Parts, SQPState


def _weights(parts: Parts, program: Program, state: SQPState) -> tuple[Vector, Scalar]:
    """Of the rows, and of the objective."""
    multipliers = parts.mode.model(program, state).multipliers
    return multipliers / state.units.rows, parts.mode.has_objective.astype(multipliers.dtype)


def _gradient(sample: Sample, multipliers: Vector, weight: Scalar) -> Vector:
    return weight * sample.point.gradient + times(sample.jacobian.T, multipliers)


def evaluate(parts: Parts, program: Program, state: SQPState) -> Any:
    if not parts.model.is_exact:
        return None
    lagrangian = program.lagrangian(*_weights(parts, program, state))
    return parts.model.evaluate(lagrangian, state.iterate.sample.point.x, None, state.cold)[2]


def local_model(parts: Parts, program: Program, state: SQPState) -> Local:
    sample, weights = state.iterate.sample, _weights(parts, program, state)
    problem = replace(program.problem, objective=program.lagrangian(*weights))
    return parts.model.at(problem, sample.point.x, _gradient(sample, *weights), state.memory)


def updated(parts: Parts, program: Program, state: SQPState, former: Sample, found: Any) -> Any:
    """The model's memory, after a step from `former`."""
    sample, jumped = state.iterate.sample, state.proposal.jump
    weights = _weights(parts, program, state)
    (x, _, gradient), learns = sample.point, parts.mode.has_objective
    change = _gradient(sample, *weights) - _gradient(former, *weights)
    move = Move(x, x - former.point.x, change, state.accepted & learns & ~jumped, state.accepted)
    memory = parts.model.update(state.memory, found, move)
    if parts.model.is_exact:
        return memory
    # It has learnt nothing while restoration moved x.
    return parts.model.start(memory, found, x, gradient, jumped & learns & (state.steps > 1))
