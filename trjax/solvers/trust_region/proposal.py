"""The second half of a step: proposing the next trial point, and deciding whether to stop."""

import dataclasses

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, divide, norm, root, select
from ...linalg.control import when
from ...linalg.probing import jacobi
from ...models.secant import PROBES
from ...problem.problem import FlatProblem
from ...sets.views import view_from
from ...status import Status
from ...steps.base import Request, Step
from ..state import Point
from .faces import refine
from .metric import carry_radius, next_scale, stiffen
from .records import Event, Parts, Proposal, TrustRegionState
from .stopping import Noise, Outlook, Survey, noise_at, size_of, verdict


def look_ahead(
    parts: Parts,
    problem: FlatProblem,
    state: TrustRegionState,
    event: Event,
    max_radius: Scalar | None = None,
) -> TrustRegionState:
    running, secant = state.status == Status.RUNNING, parts.model._is_secant
    survey, radius = _survey(parts, problem, state, event)
    radius = radius if max_radius is None else jnp.minimum(radius, max_radius)
    noise = noise_at(survey, state.journey, problem.precision)

    seeks_saddles = parts.step._dense and parts.model._sees_saddles
    wanted = running & (seeks_saddles | (survey.optimality > state.tol))
    request = Request(radius * jnp.min(survey.scale), wanted, state.shift, 0 * radius)
    if not parts.step._dense:
        request = with_accuracy(request, survey, state.journey.first_value, state.tol, secant)
    proposal, found = _propose(parts, problem, survey, request, noise)

    predicted, (x, value, _) = proposal.predicted, survey.point
    later = state.journey.after(survey.point, survey.optimality, event.accepted, predicted, noise)
    journey = select(event.stepped | event.restarted, later, state.journey)
    slowed = event.stepped & (~event.accepted | (predicted >= 0.8 * state.proposal.predicted))
    outlook = Outlook(
        found.step, predicted, found.interior, noise, slowed, not secant, seeks_saddles
    )
    status, measured = verdict(survey, outlook, journey, state.tol, problem.precision)

    # A secant model that has become far too stiff stalls where a new one would not.
    progressed = value < journey.first_value - noise.careful
    renewing = secant & running & (status == Status.STALLED) & progressed
    status = jnp.where(running & ~renewing, status, state.status)
    moves = (status == Status.RUNNING) & ~renewing
    probes = PROBES * (secant & running & measured).astype(jnp.int32)
    return dataclasses.replace(
        state,
        optimality=jnp.where(running, survey.optimality, jnp.inf),
        radius=radius,
        evaluations=state.evaluations + probes,
        status=status,
        proposal=proposal._replace(x=jnp.where(moves, proposal.x, x)),
        memory=parts.model._expect(state.memory, survey.local, found.step),
        scale=survey.scale,
        journey=journey,
        renewing=renewing,
    )


def _survey(
    parts: Parts, problem: FlatProblem, state: TrustRegionState, event: Event
) -> tuple[Survey, Scalar]:
    """The model and the scale at the current point, and the radius in that scale."""
    # A lane that has failed goes through the motions on harmless numbers.
    x, zero = state.point.x, jnp.zeros_like(state.point.value)
    point = select(state.status == Status.RUNNING, state.point, Point(x, zero, zero))
    local = parts.model._at(problem, x, point.gradient, state.memory)

    def reshape() -> tuple[Vector, Scalar]:
        shaped = parts.scaling and (problem.region is None or problem.region.takes_weights)
        previous = jnp.where(event.restarted, 0, state.scale)
        extent = jnp.maximum(jnp.abs(x), state.journey.extent)
        scale = next_scale(previous, local, extent, shaped, problem.is_coupled, parts.model)
        if problem.is_coupled:
            scale = stiffen(scale, point.gradient, extent)
        if not shaped:
            return scale, state.radius
        return scale, carry_radius(state.radius, event.step, state.scale, scale)

    scale, radius = when(event.accepted, reshape, (state.scale, state.radius))
    descent, optimality = problem.descent_and_optimality(x, point.gradient, scale)
    size = size_of(point, scale, state.journey, problem)
    survey = Survey(point, local, scale, descent, optimality, size, problem.is_coupled)
    initial = parts.radius.initial
    # A Newton model may be indefinite, and then its step goes as far as it may, into any basin.
    caution = 0.1 if parts.model._sees_saddles and parts.step._dense else 1.0
    first = lambda: (
        caution * _first_radius(survey) if initial is None else jnp.asarray(initial, x.dtype)
    )
    return survey, when(event.restarted, first, radius)


def _first_radius(survey: Survey) -> Scalar:
    """The longer of x and the step that the model's diagonal alone would take."""
    scale = survey.scale
    radius = jnp.maximum(norm(scale * survey.point.x), norm(survey.descent / scale))
    radius = jnp.where(radius > 0, radius, root(jnp.abs(survey.point.value)))
    return jnp.where(radius > 0, radius / jnp.min(scale), 1)


def with_accuracy(
    request: Request, survey: Survey, first_value: Scalar, tol: Scalar, secant: bool
) -> Request:
    """Iterative steps are loose far from the answer and tighter near it, but not past `tol`."""
    slope = norm(survey.descent / survey.scale)
    if secant:  # its products cost no derivatives
        return request._replace(residual=1e-4 * slope)
    forcing = root(divide(slope, slope + root(first_value - survey.point.value)))
    # A run that starts near the answer has not fallen far.
    forcing = jnp.minimum(
        forcing, 30 * root(divide(slope, norm(survey.terms() / survey.scale), 1.0))
    )
    return request._replace(
        residual=slope * jnp.minimum(forcing, 0.1),
        entries=0.7 * tol / survey.scale,
        # The test of tol=None takes a short step as evidence, so near the end it must be whole.
        fading=jnp.where((tol > 0) | (forcing > 0.01), 0.15, 0).astype(tol.dtype),
    )


def _propose(
    parts: Parts,
    problem: FlatProblem,
    survey: Survey,
    request: Request,
    noise: Noise,
) -> tuple[Proposal, Step]:
    """The next trial, and the step to it. `request` is in the scaled variables."""
    x, scale, step = survey.point.x, survey.scale, parts.step
    quadratic = survey.local.quadratic.scaled(scale)
    descent = survey.descent / scale
    preconditioner = getattr(step, "preconditioner", None)
    if preconditioner is not None:
        request = request._replace(precondition=lambda v: scale * preconditioner(x, scale * v))
    elif problem.objective.knows_diagonal and not (step._dense or parts.model._is_secant):
        request = request._replace(precondition=jacobi(survey.local.diagonal, scale))
    if problem.region is None:
        found = step._solve(quadratic, request)
        trial = x + found.step / scale
    else:
        view = view_from(problem.region, x, scale)
        start = parts.cauchy._search(quadratic, view, descent, request.radius, request.wanted)
        found = refine(step, quadratic, view, start, request)
        trial = view.point(found.step)
    length = norm(found.step) / jnp.min(scale)
    proposal = Proposal(trial, -found.value, length, found.shift, norm(descent), noise)
    return proposal, found._replace(step=found.step / scale)
