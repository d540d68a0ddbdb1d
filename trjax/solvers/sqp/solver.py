"""The solver: evaluate the proposed point, judge it, and propose the next."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, select
from ...linalg.row_space import RowSpace
from ...models import BFGS, LBFGS, Newton
from ...models.base import AbstractModel
from ...options import check_dense_size
from ...problem.problem import FlatProblem, Posed
from ...radius import AbstractRadius, Classic
from ...status import Status
from ...variables.layout import Layout
from ..base import AbstractSolver, check_part, evaluate_guarded
from ..nonmonotone import Nonmonotone
from ..state import FlatState, Outcome
from .acceptance import judge
from .barrier import Place
from .curvature import hessian_inputs
from .program import Program, Sample, has_rows
from .proposal import look_ahead
from .records import Candidate, Iterate, Parts, Progress, Proposal, SQPState
from .scaling import Linearisation, Units


class SQP(AbstractSolver):
    """Trust-region sequential quadratic programming, with dense matrices.

    With only `Equality` constraints it is the nonmonotone method of Wu and Zhou, on Fletcher's
    merit function. Inequalities, bounds and sets add slacks and a barrier to the same step.

    Args:
        model: of the Lagrangian: `Newton` by default, or `GaussNewton`, `BFGS` or `SR1`.
        reference: a `trjax.Nonmonotone`; by default `Nonmonotone(5, 0.5)`.
        radius: from `trjax.radius`.
    """

    _model: AbstractModel | None
    _reference: Nonmonotone
    _radius: AbstractRadius

    def __init__(
        self,
        model: AbstractModel | None = None,
        reference: Nonmonotone | None = None,
        *,
        radius: AbstractRadius | None = None,
    ) -> None:
        self._model = check_part(model, AbstractModel, "model", "trjax.models.BFGS()")
        if isinstance(model, LBFGS):
            raise ValueError(
                "SQP needs a matrix, which models.LBFGS never forms. Use trjax.models.BFGS(), or "
                "trjax.AugmentedLagrangian(inner=trjax.TrustRegion(model=trjax.models.LBFGS()))."
            )
        reference = check_part(reference, Nonmonotone, "reference", "trjax.Nonmonotone()")
        radius = check_part(radius, AbstractRadius, "radius", "trjax.radius.Classic()")
        self._reference = reference or Nonmonotone()
        self._radius = radius or Classic(poor=0.1, shrink=0.3, grow=3.0)

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        advice = "Use the matrix-free trjax.AugmentedLagrangian()."
        check_dense_size(len(x) + (0 if problem.rows is None else len(problem.rows)), "SQP", advice)
        if not has_rows(problem, x):
            raise ValueError(
                "SQP needs smooth conditions, which an L1Ball, a Projection and an Oracle lack. "
                "Use trjax.AugmentedLagrangian(), or trjax.TrustRegion() if there are only sets."
            )
        program = Program(problem, x)
        check_dense_size(len(x) + program.count, "SQP", advice)
        lagrangian = program.lagrangian(program.row_limits.lower, 1.0)
        model = self._model or (Newton() if any(lagrangian.second) else BFGS())
        model._check(lagrangian)
        return eqx.tree_at(lambda each: each._model, self, model, is_leaf=lambda node: node is None)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> SQPState:
        program, shared = Program(problem, x), FlatState.blank_fields(x, tol, self._radius.memory)
        zeros = lambda *shape: jnp.zeros_like(x, shape=shape)
        count, columns, zero, point = program.count, program.columns, zeros(), shared["point"]
        rows, z = zeros(count), program.padded(x)
        place, matrix = Place(z, zeros(2, len(z)) + 1), zeros(count, columns)
        sample = Sample(point, rows, zeros(count, len(x)))
        linear = Linearisation(zero, rows, rows, 0 * place.gaps[0], matrix)
        space = RowSpace(matrix, zeros(count, count))
        outcome = Outcome(point, zero, zeros(len(x)), jnp.ones_like(x))
        if problem.rows is not None:
            general = zeros(len(problem.rows))
            outcome = outcome._replace(multipliers=general, row_scale=general + 1)
        return SQPState(
            **shared,
            iterate=Iterate(sample, place, linear, space, rows, zero),
            proposal=Proposal.jumping(x, place),
            units=Units(jnp.ones_like(x), rows + 1, zero + 1, place.gaps[0]),
            limits=program.limits,
            memory=self._parts().model._blank(x, True),
            carry=self._radius.init(zero),
            reach=zero + 1,
            weight=zero,
            margin=zero + 1,
            penalty=zero + 1,
            earlier=zeros(self._reference.memory, 2),
            bend=rows,
            restoring=zero > 0,
            progress=Progress.start(x, zero, zero),
            current=Candidate(outcome, zero),
            best=Candidate(outcome, zero),
        )

    def _refresh(self, problem: FlatProblem, state: SQPState, x: Vector) -> SQPState:
        return dataclasses.replace(state, point=state.point._replace(x=x))

    def _advance(self, problem: FlatProblem, state: SQPState, live: Flag | bool) -> SQPState:
        parts, program = self._parts(), Program(problem, state.point.x)
        x = jnp.where(state.fresh, state.point.x, state.proposal.x)
        sample = evaluate_guarded(lambda problem, x: Program(problem, x).sample(x), problem, x)
        no = jnp.zeros_like(state.fresh)
        before, (state, event) = state, judge(parts, program, state, sample)
        lagrangian = program.lagrangian(*hessian_inputs(program, state, event))
        found = None
        if not parts.model._is_secant:
            x = state.iterate.sample.point.x
            found = parts.model._evaluate(lagrangian, x, state.memory, no)[2]
        return select(live, look_ahead(parts, program, state, event, found), before)

    def _outcome(self, problem: FlatProblem, state: SQPState) -> Outcome:
        unfinished = (state.status == Status.RUNNING) | (state.status == Status.STALLED)
        outcome = select(unfinished, state.best, state.current).outcome
        failed = state.status == Status.NONFINITE
        return outcome._replace(point=select(failed, state.point, outcome.point))

    def _parts(self) -> Parts:
        assert self._model is not None
        return Parts(self._model, self._radius, self._reference)
