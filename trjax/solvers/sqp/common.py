"""What SQP's two methods share of the life cycle."""

from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Vector, largest, select
from ...problem.problem import FlatProblem
from ...sparse.matrix import entries_of, mapped
from ...status import Status
from ..common.constants import RECOMPUTED
from ..method import Method, prepare
from ..state import Evidence, Outcome, Point
from .program import Sample
from .state import Candidate


class ProgramMethod(Method):
    _model: Any

    def _algebra(self, problem: FlatProblem) -> str:
        return f"dense, as {problem.sparsity}"

    def _checker(self, problem: FlatProblem, x: Vector) -> Method | None:
        from .solver import SQP

        is_users = self._model is not None and self._model._is_users
        return prepare(SQP(), problem, None, None, x) if is_users else None

    def _candidate(self, state: Any) -> Candidate:
        return state.current

    def _outcome(self, problem: FlatProblem, state: Any, candidate: Candidate) -> Outcome:
        failed, outcome = state.status == Status.NONFINITE, candidate.outcome
        return outcome._replace(point=select(failed, state.point, outcome.point))


def blank_candidate(problem: FlatProblem, point: Point) -> Candidate:
    x, zero, _ = point
    outcome = Outcome(point, zero, jnp.zeros_like(x), jnp.ones_like(x))
    if problem.rows is not None:
        general = jnp.zeros_like(x, shape=len(problem.rows))
        outcome = outcome._replace(multipliers=general, row_scale=general + 1)
    return Candidate(outcome, zero)


def evidence_of(state: Any, sample: Sample, terms: Vector, precision: float) -> Evidence:
    (point, values, jacobian), units = sample, state.units
    size, rounding = units.of_variables(point.x), RECOMPUTED * precision
    slope = rounding * (largest(size * point.gradient) + units.objective)
    rows = rounding * units.rows * (1 + terms)
    errors = mapped(lambda _, row, size: row / size, jacobian, rows, size)
    return [
        (point.value, state.proposal.noise),
        (point.gradient, slope / size),
        (values, rows),
        (entries_of(jacobian), entries_of(errors)),
        (state.limits.lower, 0),
        (state.limits.upper, 0),
    ]
