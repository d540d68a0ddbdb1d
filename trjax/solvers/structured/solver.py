"""The solver: evaluate the proposed point, judge it and each element, and propose the next."""

import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg.arithmetic import Flag, Scalar, Vector, select
from ...models import BFGS, SR1, Newton
from ...models.base import AbstractModel
from ...options import check_dense_size, real_scalar
from ...problem.partitioned import Partitioned
from ...problem.problem import FlatProblem, Posed
from ...variables.layout import Layout
from ..base import AbstractSolver, evaluate_guarded, outcome_within_region, refuse_rows
from ..state import FlatState, Outcome
from ..trust_region.stopping import Journey
from .elements import Models, split
from .iteration import Settings, StructuredState, judge, look_ahead
from .rules import Rules


class StructuredTrustRegion(AbstractSolver):
    """One radius for each element of a `trjax.Separable` (Conn, Gould, Sartenaer and Toint).

    Args:
        model: of each element: `Newton` by default, or `SR1` or `BFGS` from `trjax.models`.
        hybrid: also keep one overall radius, below which no element's falls.
        initial: every element's first radius. By default it is 1, or the element's largest
            variable if that is more, and regions are narrowed for variables of far smaller units.
        norm: of the elements' regions, `"inf"` or 2.
        success: a step must gain `eta1` of the decrease that `"all"` elements predict, or that
            the `"meaningful"` ones do.
        weak_decrease: ask the model's decrease to match only the smallest radius, and not the
            step's length.
        eta1: the ratio for success.
        eta2: that for a fair element.
        eta3: that for a good one.
        mu1: an element that predicts under this share of the mean decrease is negligible.
        mu2: it must then change by under this share.
        gamma1: the least factor by which a radius shrinks.
        gamma2: the largest such factor.
        gamma3: the largest factor by which it grows.
        kappa: the share of a Cauchy step's decrease that a step must predict.
    """

    _model: AbstractModel | None
    _settings: Settings

    def __init__(
        self,
        model: AbstractModel | None = None,
        hybrid: bool = False,
        *,
        initial: ArrayLike | None = None,
        norm: Literal["inf", 2] = "inf",
        success: Literal["all", "meaningful"] = "all",
        weak_decrease: bool = False,
        eta1: ArrayLike = 0.01,
        eta2: ArrayLike = 0.25,
        eta3: ArrayLike = 0.75,
        mu1: ArrayLike = 0.05,
        mu2: ArrayLike = 0.1,
        gamma1: ArrayLike = 0.1,
        gamma2: ArrayLike = 0.5,
        gamma3: ArrayLike = 2.0,
        kappa: ArrayLike = 0.01,
    ) -> None:
        if model is not None and not isinstance(model, Newton | SR1 | BFGS):
            raise TypeError(
                f"model must be trjax.models.Newton(), SR1() or BFGS(), but is {model!r}."
            )
        if norm not in ("inf", jnp.inf, 2):
            raise ValueError(f'norm must be "inf" or 2, not {norm!r}.')
        if success not in ("all", "meaningful"):
            raise ValueError(f'success must be "all" or "meaningful", not {success!r}.')
        names = [field.name for field in dataclasses.fields(Rules)]
        constants = map(
            real_scalar, (eta1, eta2, eta3, mu1, mu2, gamma1, gamma2, gamma3, kappa), names
        )
        rules = Rules(*constants, meaningful_only=success == "meaningful")  # type: ignore[misc]
        initial = None if initial is None else real_scalar(initial, "initial")
        self._model = model
        self._settings = Settings(rules, initial, bool(hybrid), norm == 2, bool(weak_decrease))

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        refuse_rows(problem, "StructuredTrustRegion")
        objective, penalty = split(problem.objective)
        if not isinstance(objective, Partitioned):
            raise TypeError(
                "StructuredTrustRegion needs the objective of minimize to be a trjax.Separable("
                "trjax.Elements(fn, indices)) of one real array. Otherwise use trjax.TrustRegion()."
            )
        widest = max(len(group.columns) for group in objective.groups)
        check_dense_size(widest, "An element's model", "Use trjax.TrustRegion().")
        model = self._model or (Newton() if any(objective.second) else SR1())
        model._check(objective)
        if penalty is not None:
            Newton()._check(penalty)
        return eqx.tree_at(lambda each: each._model, self, model, is_leaf=lambda node: node is None)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> StructuredState:
        expansions, shared = self._models(problem).blank(x), FlatState.blank_fields(x, tol)
        zero, radii = shared["radius"], jnp.concatenate([each.values for each in expansions])
        shared["radius"] = radii
        return StructuredState(
            **shared,
            expansions=expansions,
            overall=zero[None],
            trial=x,
            predicted=zero,
            slope=zero,
            scale=jnp.ones_like(x),
            journey=Journey.start(x, zero),
        )

    def _refresh(self, problem: FlatProblem, state: StructuredState, x: Vector) -> StructuredState:
        return dataclasses.replace(state, trial=x)

    def _advance(self, problem: FlatProblem, state: StructuredState, live: Flag | bool) -> Any:
        models, first = self._models(problem), state.evaluations == 0
        evaluate = lambda problem, x, last: self._models(problem).evaluate(x, last, first)
        found = evaluate_guarded(evaluate, problem, state.trial, state.expansions)
        judged, event = judge(self._settings, models, state, found)
        return select(jnp.asarray(live), look_ahead(self._settings, models, judged, event), state)

    def _outcome(self, problem: FlatProblem, state: StructuredState) -> Outcome:
        return outcome_within_region(problem, state, state.point, state.scale)

    def _models(self, problem: FlatProblem) -> Models:
        assert self._model is not None
        return Models(problem, self._model)
