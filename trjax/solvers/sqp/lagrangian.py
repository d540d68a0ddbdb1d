"""The model of the Lagrangian, with the multipliers that the mode gives it."""

from dataclasses import replace
from typing import Any

from ...linalg.arithmetic import Scalar, Vector
from ...models.base import Move
from ...models.evaluators import Evaluator, Local
from .program import Program, Sample
from .state import Parts, SQPState


def _weights(parts: Parts, program: Program, state: SQPState) -> tuple[Vector, Scalar]:
    """Of the rows, and of the objective."""
    multipliers = parts.mode.model(program, state).multipliers
    return multipliers / state.units.rows, parts.mode.has_objective.astype(multipliers.dtype)


def evaluate(parts: Parts, program: Program, state: SQPState) -> Any:
    if not parts.model.is_exact:
        return None
    lagrangian = program.lagrangian(*_weights(parts, program, state))
    return parts.model.evaluate(lagrangian, state.iterate.sample.point.x, None, state.cold)[2]


def local_model(parts: Parts, program: Program, state: SQPState) -> Local:
    sample, weights = state.iterate.sample, _weights(parts, program, state)
    problem = replace(program.problem, objective=program.lagrangian(*weights))
    return parts.model.at(problem, sample.point.x, sample.slope(*weights), state.memory)


def updated(parts: Parts, program: Program, state: SQPState, former: Sample, found: Any) -> Any:
    sample, weights = state.iterate.sample, _weights(parts, program, state)
    return learnt(parts.model, state, found, sample, former, *weights)


def learnt(
    model: Evaluator,
    state: Any,
    found: Any,
    sample: Sample,
    former: Sample,
    multipliers: Vector,
    weight: Scalar,
) -> Any:
    """The model's memory, after a step from `former`. It learns nothing while restoration, in which
    the objective has no `weight`, moves x."""
    (x, _, gradient), jumped, learns = sample.point, state.proposal.jump, weight > 0
    change = sample.slope(multipliers, weight) - former.slope(multipliers, weight)
    move = Move(x, x - former.point.x, change, state.accepted & learns & ~jumped, state.accepted)
    memory = model.update(state.memory, found, move)
    if model.is_exact:
        return memory
    return model.start(memory, found, x, gradient, jumped & learns & (state.steps > 1))
