"""The solver: its options, and its place in the life cycle."""

import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...control import evaluate_guarded
from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite
from ...models import BFGS, SR1, Newton
from ...models.base import AbstractModel
from ...options import check_dense_size, real_scalar, with_fields
from ...problem.partitioned import Partitioned
from ...problem.problem import FlatProblem, Posed
from ...variables.layout import Layout
from ..base import AbstractSolver
from ..common.iterate import Promise
from ..method import refuse_rows
from ..state import Evaluation, FlatState, Verdict
from . import iteration
from .elements import Models, split
from .rules import Rules
from .state import Settings, StructuredState


class StructuredTrustRegion(AbstractSolver):
    """One radius for each element of a `trjax.Separable` (Conn, Gould, Sartenaer and Toint).

    Args:
        model: of each element: `Newton` by default, or `SR1` or `BFGS` from `trjax.models`.
        hybrid: also keep one overall radius, below which no element's falls.
        initial: every element's first radius. By default it is 1, or the element's largest
            variable if that is more, and regions are narrowed for variables of far smaller units.
        norm: of the elements' regions, `"inf"` or 2; by default the first, or with `textbook` 2.
        success: a step must gain `eta1` of the decrease that `"all"` elements predict, or that
            the `"meaningful"` ones do.
        weak_decrease: ask the model's decrease to match only the smallest radius, and not the
            step's length.
        eta1: the ratio for success; by default 0.01.
        eta2: that for a fair element.
        eta3: that for a good one.
        mu1: an element that predicts under this share of the mean decrease is negligible.
        mu2: it must then change by under this share.
        gamma1: the least factor by which a radius shrinks.
        gamma2: the largest such factor.
        gamma3: the largest factor by which it grows.
        kappa: the share of a Cauchy step's decrease that a step must predict.
        accept: another name for `eta1`, as the other solvers have it.
        textbook: run the paper's method [without any addition](methods.md#the-papers-as-printed).
    """

    _model: AbstractModel | None
    _settings: Settings
    _textbook: bool = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel | None = None,
        hybrid: bool = False,
        *,
        initial: ArrayLike | None = None,
        norm: Literal["inf", 2] | None = None,
        success: Literal["all", "meaningful"] = "all",
        weak_decrease: bool = False,
        eta1: ArrayLike | None = None,
        eta2: ArrayLike = 0.25,
        eta3: ArrayLike = 0.75,
        mu1: ArrayLike = 0.05,
        mu2: ArrayLike = 0.1,
        gamma1: ArrayLike = 0.1,
        gamma2: ArrayLike = 0.5,
        gamma3: ArrayLike = 2.0,
        kappa: ArrayLike = 0.01,
        accept: ArrayLike | None = None,
        textbook: bool = False,
    ) -> None:
        if eta1 is not None and accept is not None:
            raise TypeError("accept is another name for eta1. Give only one of them.")
        eta1 = next(each for each in (eta1, accept, 0.01) if each is not None)
        if textbook:
            norm, initial = 2 if norm is None else norm, 1.0 if initial is None else initial
        if model is not None and (not isinstance(model, Newton | SR1 | BFGS) or model._is_users):
            raise TypeError(
                f"model must be trjax.models.Newton(), SR1() or BFGS(), but is {model!r}."
            )
        if norm not in (None, "inf", jnp.inf, 2):
            raise ValueError(f'norm must be "inf" or 2, not {norm!r}.')
        if success not in ("all", "meaningful"):
            raise ValueError(f'success must be "all" or "meaningful", not {success!r}.')
        names = [field.name for field in dataclasses.fields(Rules)]
        constants = map(
            real_scalar, (eta1, eta2, eta3, mu1, mu2, gamma1, gamma2, gamma3, kappa), names
        )
        rules = Rules(*constants, meaningful_only=success == "meaningful")  # type: ignore[misc]
        initial = None if initial is None else real_scalar(initial, "initial")
        self._model, self._textbook = model, bool(textbook)
        self._settings = Settings(
            rules, initial, *map(bool, (hybrid, norm == 2, weak_decrease, not textbook))
        )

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
        return with_fields(self, _model=model._as_printed() if self._textbook else model)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> StructuredState:
        expansions = self._models(problem).blank(x)
        shared = FlatState.blank_fields(x, tol, measures=self._settings.allows_for_noise)
        zero = shared["radius"]
        shared["radius"] = jnp.concatenate([each.values for each in expansions])
        return StructuredState(
            **shared,
            promise=Promise.none(zero),
            scale=jnp.zeros_like(x),
            expansions=expansions,
            overall=zero[None],
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> StructuredState:
        return dataclasses.replace(blank, expansions=earlier.expansions)

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        evaluate = lambda problem, x, last: self._models(problem).evaluate(x, last, state.cold)
        found = evaluate_guarded(evaluate, problem, state.trial, state.expansions)
        point = self._models(problem).point(state.trial, found)
        return Evaluation(point, all_finite(point), found)

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> StructuredState:
        return iteration.start(self._settings, self._models(problem), state, start)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> StructuredState:
        return iteration.judge(self._settings, self._models(problem), state, trial)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[StructuredState, Verdict]:
        return iteration.propose(self._settings, self._models(problem), state)

    def _models(self, problem: FlatProblem) -> Models:
        assert self._model is not None
        return Models(problem, self._model)
