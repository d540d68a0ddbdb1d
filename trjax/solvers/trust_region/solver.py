"""The solver: evaluate the proposed point, judge it, and propose the next."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from ...cauchy.base import AbstractCauchy
from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    select,
)
from ...models.base import AbstractModel
from ...problem.problem import FlatProblem, Posed
from ...radius import AbstractRadius, Classic
from ...status import Status
from ...steps.base import AbstractStep
from ...variables.layout import Layout
from ..base import AbstractSolver, check_part, outcome_within_region
from ..nonmonotone import Nonmonotone
from ..state import FlatState, Outcome
from .acceptance import evaluate_trial, judge
from .defaults import choose_parts
from .proposal import look_ahead
from .records import Parts, Proposal, TrustRegionState
from .stopping import Journey


class TrustRegion(AbstractSolver):
    """The trust-region method, for problems with no constraints, with bounds or on convex sets.

    A part left as None is chosen from the problem's kind and size.

    Args:
        model: from `trjax.models`.
        step: from `trjax.steps`.
        radius: from `trjax.radius`; by default `Classic()`.
        reference: a `trjax.Nonmonotone`; by default the method is monotone.
        cauchy: from `trjax.cauchy`. Only a problem with bounds or a set uses it.
        scaling: whether the region is an ellipsoid that is fitted to the variables' units,
            rather than a ball. By default it is, unless the
            radius rule has an `initial` radius.
    """

    _model: AbstractModel | None
    _step: AbstractStep | None
    _radius: AbstractRadius
    _reference: Nonmonotone
    _cauchy: AbstractCauchy | None
    _scaling: bool = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel | None = None,
        step: AbstractStep | None = None,
        radius: AbstractRadius | None = None,
        reference: Nonmonotone | None = None,
        cauchy: AbstractCauchy | None = None,
        *,
        scaling: bool | None = None,
    ) -> None:
        self._model = check_part(model, AbstractModel, "model", "trjax.models.Newton()")
        self._step = check_part(step, AbstractStep, "step", "trjax.steps.CG()")
        radius = check_part(radius, AbstractRadius, "radius", "trjax.radius.Classic(initial=1.0)")
        reference = check_part(reference, Nonmonotone, "reference", "trjax.Nonmonotone()")
        self._cauchy = check_part(cauchy, AbstractCauchy, "cauchy", "trjax.cauchy.Armijo()")
        self._radius = radius or Classic()
        self._reference = reference or Nonmonotone(memory=0)
        self._scaling = self._radius.initial is None if scaling is None else bool(scaling)

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        parts = choose_parts(self._model, self._step, self._cauchy, problem, posed, layout, x)
        where = lambda solver: (solver._model, solver._step, solver._cauchy)
        return eqx.tree_at(where, self, parts, is_leaf=lambda node: node is None)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> TrustRegionState:
        parts = self._parts()
        shared = FlatState.blank_fields(x, tol, self._radius.memory)
        zero, point = shared["radius"], shared["point"]
        return TrustRegionState(
            **shared,
            proposal=Proposal.staying(x),
            memory=parts.model._blank(x, parts.step._dense),
            carry=self._radius.init(zero),
            scale=jnp.ones_like(x),
            shift=zero,
            earlier=jnp.zeros_like(x, shape=self._reference.memory),
            best=point if self._reference.memory else None,
            journey=Journey.start(x, zero),
            renewing=zero > 0,
        )

    def _refresh(self, problem: FlatProblem, state: TrustRegionState, x: Vector) -> Any:
        return dataclasses.replace(state, proposal=state.proposal._replace(x=x))

    def _advance(self, problem: FlatProblem, state: TrustRegionState, live: Flag | bool) -> Any:
        parts = self._parts()
        trial, found = evaluate_trial(parts.model, problem, state)
        judged, event = judge(parts, problem, state, trial, found)
        return select(live, look_ahead(parts, problem, judged, event), state)

    def _outcome(self, problem: FlatProblem, state: TrustRegionState) -> Outcome:
        point = select(state.status == Status.CONVERGED, state.point, state.best or state.point)
        return outcome_within_region(problem, state, point, state.scale)

    def _semi_axes(self, state: TrustRegionState) -> Vector:
        return state.radius * jnp.min(state.scale) / state.scale

    def _parts(self) -> Parts:
        assert self._model is not None and self._step is not None and self._cauchy is not None
        return Parts(
            self._model, self._step, self._radius, self._reference, self._cauchy, self._scaling
        )
