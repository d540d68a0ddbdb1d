"""The solver: its options, and its place in the life cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ...cauchy.base import AbstractCauchy
from ...control import cut_derivatives, is_reversible
from ...linalg.arithmetic import LARGEST_SMALL, Flag, Scalar, Vector, all_finite, select
from ...models.base import AbstractModel
from ...models.evaluators import StoredFit, is_exact
from ...models.newton import GaussNewton, Newton
from ...models.reserve import WithReserve
from ...options import DENSE_LIMIT, real_scalar, with_fields
from ...parts import thawed
from ...problem.problem import FlatProblem, Posed
from ...problem.structure import Kind
from ...radius import AbstractRadius, Classic
from ...steps import Exact
from ...steps.base import AbstractStep
from ..base import AbstractSolver
from ..common.constants import LEAST_RATIO
from ..common.iterate import Promise
from ..method import Method, check_part, prepare
from ..nonmonotone import Nonmonotone
from ..state import Evaluation, FlatState, Outcome, Point, Verdict
from .defaults import (
    choose_parts,
    describe_algebra,
    evaluator_of,
    is_chord,
    is_direct,
    is_fixed_work,
    is_sparse,
    is_switching,
    with_cheap_steps,
)
from .iteration import judge, propose
from .safeguards import Safeguards, default_safeguards
from .state import Escape, Parts, TrustRegionState
from .switching import is_resolved, propose_either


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
            rather than a ball. By default it is, unless the radius rule has an `initial` radius.
        accept: a step is accepted if its ratio exceeds this; by default 1e-4, or with `textbook` 0.
        active_set: on a `Polyhedron`, first minimise a convex model over the rows directly. By
            default it does, if `step` and `cauchy` are left out and the step is dense.
        textbook: run the method of Dai and Xu (2003), or with constraints that of Sartenaer
            (1993), [without any addition](methods.md#the-papers-as-printed).
    """

    _model: AbstractModel | None
    _step: AbstractStep | None
    _radius: AbstractRadius
    _reference: Nonmonotone
    _cauchy: AbstractCauchy | None
    _accept: Scalar
    _scaling: bool = eqx.field(static=True)
    _active_set: bool | None = eqx.field(static=True)
    _textbook: bool = eqx.field(static=True)
    # Only Optax sets these. It owns the point, so no trial can measure noise or leave a saddle.
    _max_radius: Scalar | None = None
    _is_external: bool = eqx.field(static=True, default=False, repr=False)
    _size: int = eqx.field(static=True, default=0, repr=False)  # of x, once it is prepared

    def __init__(
        self,
        model: AbstractModel | None = None,
        step: AbstractStep | None = None,
        radius: AbstractRadius | None = None,
        reference: Nonmonotone | None = None,
        cauchy: AbstractCauchy | None = None,
        *,
        scaling: bool | None = None,
        accept: ArrayLike | None = None,
        active_set: bool | None = None,
        textbook: bool = False,
    ) -> None:
        self._model = check_part(model, AbstractModel, "model", "trjax.models.Newton()")
        self._step = check_part(step, AbstractStep, "step", "trjax.steps.CG()")
        radius = check_part(radius, AbstractRadius, "radius", "trjax.radius.Classic(initial=1.0)")
        reference = check_part(reference, Nonmonotone, "reference", "trjax.Nonmonotone()")
        self._cauchy = check_part(cauchy, AbstractCauchy, "cauchy", "trjax.cauchy.Armijo()")
        if textbook and scaling:
            raise ValueError("The textbook's region is a ball. Leave out scaling or textbook.")
        radius = radius or Classic()
        self._radius = radius._as_printed() if textbook else radius
        self._reference = reference or Nonmonotone(memory=0)
        self._scaling = self._radius.initial is None if scaling is None else bool(scaling)
        usual = 0.0 if textbook else LEAST_RATIO
        self._accept = real_scalar(usual if accept is None else accept, "accept")
        self._active_set, self._textbook = active_set, bool(textbook)

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self._accept >= 0) & (self._accept < 1), "0 <= accept < 1"

    def _sparse_kind(self, posed: Posed, size: int) -> Kind | None:
        model, step = self._model or (Newton() if posed.loss is None else GaussNewton()), self._step
        if size <= LARGEST_SMALL or self._textbook or posed.has_rows or not is_exact(model):
            return None
        if step is None or (is_sparse(step) and not step._is_users) or is_switching(step):
            kind: Kind = "cheap objective"
        elif isinstance(step, Exact) and not step._is_users and size > DENSE_LIMIT:
            kind = "objective"
        else:
            return None
        return kind if isinstance(model, Newton) else None if posed.loss is None else "fit"

    def _prepare(self, problem: FlatProblem, posed: Any, layout: Any, x: Vector) -> Self:
        given = (self._model, self._step, self._cauchy, self._textbook)
        model, step, cauchy = choose_parts(*given, problem, len(x))
        is_own = self._step is None and self._cauchy is None and not self._textbook
        is_polyhedron = getattr(problem.region and problem.region.body, "is_polyhedron", False)
        wanted = is_own if self._active_set is None else bool(self._active_set)
        active_set = (wanted and is_direct(step, problem, len(x))) if is_polyhedron else None
        parts = {"_model": model, "_step": step, "_cauchy": cauchy, "_active_set": active_set}
        return with_fields(self, **parts, _size=len(x))

    def _takes_l1(self) -> bool:
        return True

    def _has_users_parts(self) -> bool:
        parts = self._model, self._step, self._radius, self._cauchy
        return any(each is not None and each._is_users for each in parts)

    def _checker(self, problem: FlatProblem, x: Vector) -> Method | None:
        if self._is_external or not self._has_users_parts():
            return None
        model = self._model if self._model is not None and not self._model._is_users else None
        return prepare(TrustRegion(model), problem, None, None, x)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> TrustRegionState:
        parts = self._parts(problem, len(x))
        shared = FlatState.blank_fields(x, tol, parts.radius.memory, parts.safeguards.explores)
        escapes = parts.safeguards.explores and parts.model.is_fit
        zero, shared["best"] = shared["radius"], shared["point"] if self._reference.memory else None
        return TrustRegionState(
            **shared,
            promise=Promise.none(zero),
            scale=jnp.zeros_like(x),
            length=zero,
            shift=zero,
            memory=parts.model.blank(x),
            carry=parts.radius.init(zero),
            earlier=jnp.zeros_like(x, shape=self._reference.memory),
            renewing=zero > 0,
            escape=Escape(shared["point"], shared["steps"]) if escapes else None,
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> TrustRegionState:
        model = self._parts(problem, len(blank.trial)).model
        return replace(blank, memory=model.inherited(earlier.memory))

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        x = problem.unless(jnp.logical_not(live), state.trial)
        inputs = (problem.objective, x, state.memory)
        if is_reversible():  # a rejected NaN would still reach the gradient, as 0 * NaN
            objective, x, _ = lax.stop_gradient(inputs)
            inputs = cut_derivatives(~all_finite((x, objective.gradient_and_value(x))), inputs)
        value, gradient, found = self._parts(problem, len(x)).model.evaluate(*inputs, state.cold)
        value = value if problem.l1 is None else value + problem.l1(inputs[1])
        point = Point(state.trial, value, gradient)
        trial = Evaluation(point, all_finite(point), found)
        return cut_derivatives(~trial.finite, trial) if is_reversible() else trial

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> TrustRegionState:
        x, value, gradient = start.point
        gradient, model = jnp.where(start.finite, gradient, 0), self._parts(problem, len(x)).model
        memory = model.start(state.memory, start.found, x, gradient, state.cold)
        return replace(state, memory=memory, earlier=jnp.full_like(state.earlier, value))

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> TrustRegionState:
        return judge(self._parts(problem, len(state.trial)), problem, state, trial)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[TrustRegionState, Verdict]:
        parts = self._parts(problem, len(state.trial))
        return (propose if parts.cheap is None else propose_either)(parts, problem, state)[:2]

    def _outcome(self, problem: FlatProblem, state: TrustRegionState, candidate: Point) -> Outcome:
        found = state.outcome(problem, candidate)
        if state.escape is None:
            return found
        kept, steps = state.escape
        back = (steps != 0) & (kept.value < candidate.value)
        return select(back, replace(state, best=kept).outcome(problem, kept), found)

    def _keeps_charts(self, state: TrustRegionState) -> Flag | bool:
        """An escape may return to the point that it kept."""
        return state.escape is not None and state.escape.steps != 0

    def _semi_axes(self, state: TrustRegionState) -> Vector:
        return state.radius * jnp.min(state.scale) / state.positive_scale

    def _is_factored(self, problem: FlatProblem) -> bool:
        model = self._parts(problem, self._size).model
        model = model.dense if isinstance(model, WithReserve) else model
        return isinstance(model, StoredFit) and model.factors and not problem.is_coupled

    def _is_resolved(self, problem: FlatProblem, state: Any) -> Flag | bool:
        return is_resolved(self._parts(problem, self._size), problem, state)

    def _algebra(self, problem: FlatProblem) -> str:
        return describe_algebra(self._step, problem, self._size)

    def _is_flat(self, problem: FlatProblem) -> bool:
        has_few_faces = problem.region is None or is_chord(self._cauchy)
        fixed = is_fixed_work(self._model, self._step, problem, self._size)
        return fixed and has_few_faces and not self._has_users_parts()

    def _parts(self, problem: FlatProblem, size: int) -> Parts:
        model, step, radius, cauchy = thawed((self._model, self._step, self._radius, self._cauchy))
        safeguards = Safeguards() if self._textbook else default_safeguards(not self._is_external)
        direct = is_direct(step, problem, size)
        bound = evaluator_of(model, step, direct, safeguards.damps, problem, size)
        options = self._accept, self._max_radius, self._scaling, bool(self._active_set), direct
        parts = Parts(bound, step, radius, self._reference, cauchy, safeguards, *options)
        return with_cheap_steps(parts, problem) if is_switching(step) else parts
