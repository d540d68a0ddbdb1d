"""The primal-dual method's place in the life cycle."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ....linalg.arithmetic import Flag, Scalar, Vector, norm
from ....models.evaluators import Evaluator, with_matrix
from ....parts import thawed
from ....problem.problem import FlatProblem
from ...state import Comparison, Evaluation, Evidence, FlatState, Verdict
from ..barrier import InteriorPoint
from ..common import ProgramMethod, blank_candidate, evidence_of
from ..program import Form, Program, Sample
from ..scaling import Units
from ..state import Candidate
from . import constants, funnel, iteration
from .state import PrimalDualState, Proposal, Restoration, Unknowns


class PrimalDual(ProgramMethod):
    """What `SQP` is once it has been prepared for a program that suits this method."""

    _model: Any
    _form: Form = eqx.field(static=True)

    def _owner(self) -> str:
        return "SQP"

    def _name_in_states(self) -> str:
        return "PrimalDual"

    def _prepare(self, problem: FlatProblem, posed: Any, layout: Any, x: Vector) -> "PrimalDual":
        return self

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> PrimalDualState:
        model, program = self._bound(problem, x)
        shared = FlatState.blank_fields(x, tol, measures=True)
        zeros = lambda *shape: jnp.zeros_like(x, shape=shape)
        zero, rows, z = zeros(), zeros(program.count), program.padded(x)
        unknowns = Unknowns(InteriorPoint(z, zeros(2, len(z)) + 1), rows, zeros(2, len(z)))
        shared["best"] = candidate = blank_candidate(problem, shared["point"])
        return PrimalDualState(
            **shared,
            sample=Sample(shared["point"], rows, program.matrices.blank_jacobian(x)),
            unknowns=unknowns,
            proposal=Proposal(unknowns, zero == 0, zero, zero, zero, zero),
            units=Units(jnp.ones_like(x), rows + 1, zero + 1, jnp.ones_like(z)),
            limits=program.limits,
            memory=model.blank(x),
            scaled_radius=zero + 1,
            barrier_parameter=zero,
            shift=zero,
            damping=zero,
            funnel=zero,
            earlier=zeros(constants.MEMORY, 3),
            margin=zero + 1,
            escaped=zero,
            restoration=Restoration(zero > 0, zero + 1, shared["steps"]),
            current=candidate,
            ranges=program.columns - program.size,
            structure=problem.structure,
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> PrimalDualState:
        """The multipliers of restoration say nothing of the objective."""
        _, multipliers, duals = earlier.unknowns
        kept = {"multipliers": earlier.weight * multipliers, "duals": earlier.weight * duals}
        proposal = blank.proposal._replace(unknowns=blank.unknowns._replace(**kept))
        return replace(blank, units=earlier.units, memory=earlier.memory, proposal=proposal)

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        state = replace(state, trial=problem.unless(jnp.logical_not(live), state.trial))
        return iteration.evaluate(*self._bound(problem, state.trial), state)

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> PrimalDualState:
        return iteration.start(*self._bound(problem, state.trial), state, start)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> PrimalDualState:
        return iteration.judge(*self._bound(problem, state.trial), state, trial)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[PrimalDualState, Verdict]:
        return iteration.propose(*self._bound(problem, state.trial), state)

    def _relabelled(self, state: Any, relabel: Callable[[Vector], Vector]) -> PrimalDualState:
        state = super()._relabelled(state, relabel)
        place = state.unknowns.place.relabelled(relabel, len(state.point.x))
        sample = state.sample._replace(point=state.point)
        return replace(state, sample=sample, unknowns=state.unknowns._replace(place=place))

    def _compare(self, problem: FlatProblem, state: Any, trial: Evaluation) -> Comparison:
        return funnel.compare(Program(problem, state.trial), state, trial.found[0])

    def _evidence(self, problem: FlatProblem, state: Any) -> Evidence:
        return evidence_of(state, state.sample, state.terms, problem.precision)

    def _cost(self, state: Any, candidate: Candidate) -> Scalar:
        forces = state.weight * state.unknowns.multipliers * state.units.rows
        price = 2 * norm(forces) + state.units.objective
        return candidate.outcome.point.value + price * candidate.violation

    def _bound(self, problem: FlatProblem, x: Vector) -> tuple[Evaluator, Program]:
        return with_matrix(thawed(self._model), problem.structure), Program(problem, x, self._form)
