"""The trust-region method with one radius."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from ..cauchy.base import AbstractCauchy
from ..linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    all_finite,
    divide,
    huge,
    norm,
    select,
)
from ..linalg.control import when
from ..linalg.kernel import update_where
from ..models.base import AbstractModel, Move
from ..models.secant import PROBES
from ..problem.problem import FlatProblem, Posed
from ..problem.variables import Layout
from ..radius import AbstractRadius, Classic, Trial
from ..status import Status
from ..steps.base import AbstractStep, Request
from .acceptance import LEAST_RATIO, evaluate_trial, ratio_of
from .base import AbstractSolver
from .defaults import check_part, choose_parts
from .metric import carry_radius, next_scale, stiffen
from .nonmonotone import Nonmonotone
from .proposal import Proposal, enough_residual, first_radius, propose
from .state import FlatState, Point
from .stopping import Journey, Outlook, Survey, noise_at, size_of, verdict


class TrustRegionState(FlatState):
    proposal: Proposal  # the step to try next
    memory: Any  # the model's
    carry: Any  # the radius rule's
    scale: Vector  # the trust region is ||scale * step|| <= radius * min(scale)
    shift: Scalar  # the guess at the subproblem's multiplier that led to `proposal`
    earlier: Vector  # accepted values before the current one, newest first
    best: Point | None  # only a nonmonotone run can leave its best point
    journey: Journey
    renewing: Flag  # a secant model has stalled, and the next step starts it afresh


class TrustRegion(AbstractSolver):
    """The trust-region method, for problems with no constraints, with bounds or on convex sets.

    A part left as None is chosen from the problem's kind and size.

    Args:
        model: from `trjax.models`.
        step: from `trjax.steps`.
        radius: from `trjax.radius`; by default `Classic()`.
        reference: a `trjax.Nonmonotone`; by default the method is monotone.
        cauchy: from `trjax.cauchy`. Only a problem with bounds or a set uses it.
        scaling: whether the region is an ellipsoid that follows the model's diagonal, so that
            the variables' units do not matter, rather than a ball. By default it is, unless the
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
        assert self._model is not None and self._step is not None
        zero, zeros = jnp.zeros_like(x, shape=()), jnp.zeros_like(x)
        count, point = zero.astype(jnp.int32), Point(x, zero, zeros)
        return TrustRegionState(
            point=point,
            optimality=zero,
            radius=zero,
            ratios=jnp.zeros_like(x, shape=self._radius.memory),
            reference=zero,
            accepted=count > 0,
            tol=tol,
            steps=count,
            evaluations=count,
            status=count + int(Status.RUNNING),
            fresh=count == 0,
            proposal=Proposal.staying(x),
            memory=self._model.blank(x, self._step.dense),
            carry=self._radius.init(zero),
            scale=jnp.ones_like(x),
            shift=zero,
            earlier=jnp.zeros_like(x, shape=self._reference.memory),
            best=point if self._reference.memory else None,
            journey=Journey.start(x, zero),
            renewing=count > 0,
        )

    def _refresh(self, problem: FlatProblem, state: TrustRegionState) -> TrustRegionState:
        proposal = state.proposal._replace(x=problem.project(state.point.x))
        status = jnp.full_like(state.status, Status.RUNNING)
        resumed = dataclasses.replace(state, proposal=proposal, status=status, fresh=status == 0)
        usable = (state.status <= Status.STALLED) & (state.evaluations > 0)
        return select(usable, resumed, self._blank(problem, proposal.x, state.tol))

    def _advance(self, problem: FlatProblem, state: TrustRegionState, live: Flag | bool) -> Any:
        assert self._model is not None
        evaluation = evaluate_trial(self._model, problem, state.proposal.x, state)
        decide = lambda state: self._look_ahead(problem, *self._judge(problem, state, evaluation))
        return update_where(live, decide, state)

    def _judge(
        self, problem: FlatProblem, state: TrustRegionState, evaluation: Any
    ) -> tuple[TrustRegionState, "_Event"]:
        """Evaluate the proposed point, accept or reject it, and resize the region."""
        assert self._model is not None
        proposal, stepped = state.proposal, ~state.fresh & ~state.renewing
        trial, found = evaluation
        finite = all_finite(trial)
        ratio = ratio_of(problem, state, trial, finite)
        # A resumed run goes on as if it had never stopped, unless the problem has changed.
        resumed = state.fresh & finite & (state.evaluations > 0)
        same = when(resumed, lambda: _is_same(state, trial, problem.precision), resumed)
        anew = state.fresh & ~same
        restarted = anew | (state.renewing & ~state.fresh)
        accepted = jnp.where(stepped, ratio >= LEAST_RATIO, restarted)

        steps = jnp.where(anew, 0, state.steps + (~state.fresh).astype(jnp.int32))
        ratios = jnp.concatenate([ratio[None], state.ratios[:-1]])
        tried = Trial(state.radius, proposal.length, accepted, ratios, jnp.maximum(steps, 1))
        radius, carry = self._radius.update(tried, state.carry)
        radius = jnp.minimum(radius, jnp.where(accepted, huge(ratio) ** 0.8, proposal.length / 2))

        step = trial.x - state.point.x
        gradient = jnp.where(finite, trial.gradient, 0)
        change, informative = gradient - state.point.gradient, stepped & (ratio > -100)
        first = (state.evaluations == 0) | (state.renewing & restarted)
        move = Move(trial.x, gradient, step, change, informative, accepted & finite, first)
        point = select(accepted, trial, state.point)
        earlier = jnp.concatenate([state.point.value[None], state.earlier])[:-1]
        earlier = jnp.where(restarted, point.value, jnp.where(accepted, earlier, state.earlier))
        best = state.best and select(anew | (point.value <= state.best.value), point, state.best)
        failed = restarted & ~finite & (state.status == Status.RUNNING)
        judged = dataclasses.replace(
            state,
            point=point,
            radius=jnp.where(stepped, radius.astype(ratio.dtype), state.radius),
            ratios=jnp.where(stepped, ratios, jnp.where(restarted, 0, state.ratios)),
            reference=self._reference._reference(point.value, earlier),
            accepted=jnp.where(stepped, accepted, state.accepted),
            steps=steps,
            evaluations=jnp.where(anew, 0, state.evaluations) + 1,
            status=jnp.where(failed, int(Status.NONFINITE), state.status),
            fresh=jnp.zeros_like(state.fresh),
            memory=self._model.update(state.memory, found, move),
            carry=select(stepped, carry, state.carry),
            shift=jnp.where(stepped, proposal.shift, jnp.where(restarted, 0, state.shift)),
            earlier=earlier,
            best=best,
            journey=select(restarted, Journey.start(point.x, point.value), state.journey),
        )
        return judged, _Event(step, stepped, accepted, restarted)

    def _look_ahead(
        self, problem: FlatProblem, state: TrustRegionState, event: "_Event"
    ) -> TrustRegionState:
        """Propose the next step, and decide from it whether to stop."""
        model, step, cauchy, precision = self._model, self._step, self._cauchy, problem.precision
        assert model is not None and step is not None and cauchy is not None
        running, journey = state.status == Status.RUNNING, state.journey
        survey, radius = self._survey(problem, state, event)
        noise = noise_at(survey, journey, precision)

        seeks_saddles = step.dense and model.sees_saddles
        wanted = running & (seeks_saddles | (survey.optimality > state.tol))
        residual = enough_residual(survey, journey.first_value, state.tol, not model.is_secant)
        request = Request(radius * jnp.min(survey.scale), wanted, state.shift, residual)
        proposal, found = propose(step, cauchy, problem, survey, request, noise)

        x, value, _ = survey.point
        later = journey.after(
            survey.point, survey.optimality, event.accepted, proposal.predicted, noise
        )
        journey = select(event.stepped | event.restarted, later, journey)
        slowed = ~event.accepted | (proposal.predicted >= 0.8 * state.proposal.predicted)
        outlook = Outlook(
            found.step,
            proposal.predicted,
            found.interior,
            noise,
            event.stepped & slowed,
            not model.is_secant,
            seeks_saddles,
        )
        status, measured = verdict(survey, outlook, journey, state.tol, precision)
        # A secant model that has become far too stiff stalls where a new one would not.
        progressed = value < journey.first_value - noise.careful
        renewing = model.is_secant & running & (status == Status.STALLED) & progressed
        status = jnp.where(running & ~renewing, status, state.status)
        moves = (status == Status.RUNNING) & ~renewing
        return dataclasses.replace(
            state,
            optimality=jnp.where(running, survey.optimality, jnp.inf),
            radius=radius,
            evaluations=state.evaluations
            + PROBES * (measured & running & model.is_secant).astype(jnp.int32),
            status=status,
            proposal=proposal._replace(x=jnp.where(moves, proposal.x, x)),
            scale=survey.scale,
            journey=journey,
            renewing=renewing,
        )

    def _survey(
        self, problem: FlatProblem, state: TrustRegionState, event: "_Event"
    ) -> tuple[Survey, Scalar]:
        """The model and the scale at the current point, and the radius in that scale."""
        assert self._model is not None
        # A lane that has failed goes through the motions on harmless numbers.
        x, zero = state.point.x, jnp.zeros_like(state.point.value)
        point = select(state.status == Status.RUNNING, state.point, Point(x, zero, zero))
        local = self._model.at(problem, x, point.gradient, state.memory)

        def reshape() -> tuple[Vector, Scalar]:
            shaped = self._scaling and (problem.region is None or problem.region.takes_weights)
            previous = jnp.where(event.restarted, 0, state.scale)
            extent = jnp.maximum(jnp.abs(x), state.journey.extent)
            scale = next_scale(previous, local, extent, shaped, self._model.is_secant)
            if problem.is_coupled:
                scale = stiffen(scale, point.gradient, extent)
            return scale, carry_radius(state.radius, event.step, state.scale, scale)

        scale, radius = when(event.accepted, reshape, (state.scale, state.radius))
        descent = problem.descent(x, point.gradient, scale)
        size = size_of(point, scale, state.journey, problem)
        optimality = problem.optimality(x, point.gradient)
        survey = Survey(point, local, scale, descent, optimality, size, problem.is_coupled)
        initial = self._radius.initial
        first = lambda: first_radius(survey) if initial is None else initial
        return survey, when(event.restarted, first, radius)

    def _answer(self, state: TrustRegionState) -> Point:
        if state.best is None:
            return state.point
        return select(state.status == Status.CONVERGED, state.point, state.best)


class _Event(NamedTuple):
    """What `_judge` found. A resumed run's first evaluation is neither a step nor a restart."""

    step: Vector
    stepped: Flag
    accepted: Flag
    restarted: Flag


def _is_same(state: TrustRegionState, trial: Point, precision: float) -> Flag:
    """Whether evaluating the state's point again gave what it gave before, up to rounding."""
    x, value, gradient = state.point
    change = norm(divide(trial.gradient - gradient, state.scale))
    size = norm(divide(gradient, state.scale)) + norm(state.scale * x) + jnp.abs(value) ** 0.5
    same = (change <= 100 * precision * size) & (
        jnp.abs(trial.value - value) <= state.proposal.noise.cancelled
    )
    return same & jnp.all(trial.x == x)
