"""One iteration, with the numbers of Algorithm 2.1 in Dai and Xu (2003).

A state holds the step that it will try, so an iteration runs from Step 3 round to Step 2.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...control import is_reversible, when
from ...linalg.arithmetic import Flag, Scalar, huge, norm, select
from ...linalg.probing import jacobi
from ...models.base import Move
from ...problem.problem import FlatProblem
from ...radius import Trial
from ...sets.views import SetView, view_from
from ...status import Status
from ...steps.base import Request, Step
from ...steps.cg import KrylovStep
from ..common.constants import WILD_RATIO
from ..common.iterate import Iterate, iterate_at, next_scale, with_accuracy
from ..common.ratio import next_radius, pushed, reduction_ratio
from ..common.stopping import conclude, with_gain
from ..state import Evaluation, Verdict
from .constants import LARGEST_RADIUS, ROUGH_STEPS
from .defaults import is_chord
from .faces import refine
from .on_rows import Direct, minimise_on_rows
from .saddles import jump_ratio
from .safeguards import first_radius
from .state import Parts, TrustRegionState


def judge(
    parts: Parts, problem: FlatProblem, state: TrustRegionState, found: Evaluation
) -> TrustRegionState:
    here, trial = state.point, select(found.finite, found.point, state.point)
    safeguards = parts.safeguards

    # Step 3: the ratio (1.4), and the test (2.1).
    actual, predicted = state.reference - trial.value, state.promise.decrease
    actual, predicted = safeguards.decreases(problem, state, trial, actual, predicted)
    ratio = reduction_ratio(actual, predicted, found.finite, safeguards.clips_ratio)
    ratio = ratio if state.escape is None else jump_ratio(state.escape, found, ratio)
    accepted = ratio > parts.accept
    point = select(accepted, trial, here)
    earlier = jnp.where(accepted, pushed(here.value, state.earlier), state.earlier)

    # Step 3: the radius (2.2), from the ratio or from an average (1.6).
    tried = Trial(state.radius, state.length, accepted, pushed(ratio, state.ratios), state.steps)
    if parts.radius._is_users:  # on a set, this takes a projection
        descent = problem.descent(point.x, point.gradient, jnp.ones_like(point.x))
        tried = tried._replace(gradient_norm=norm(descent))
    limits = huge(ratio) ** LARGEST_RADIUS, safeguards.halves_rejections
    radius, carry, progress = next_radius(parts.radius, tried, state.carry, state.progress, *limits)

    # Step 4: the model.
    step, change = trial.x - here.x, trial.gradient - here.gradient
    move = Move(trial.x, step, change, ratio > WILD_RATIO, accepted)
    judged = replace(
        with_gain(replace(state, progress=progress), point.value, accepted),
        point=point,
        radius=safeguards.radius(parts, radius, tried, progress),
        carry=carry,
        ratios=tried.ratios,
        reference=parts.reference._reference(point.value, earlier),
        accepted=accepted,
        memory=parts.model.update(state.memory, found.found, move),
        earlier=earlier,
    )
    return safeguards.after_step(parts, judged)


def propose(
    parts: Parts, problem: FlatProblem, state: TrustRegionState
) -> tuple[TrustRegionState, Verdict, Iterate]:
    model, point = parts.model, state.sound_point

    # The model (1.2), and the region (1.3).
    local = model.at(problem, point.x, point.gradient, state.memory)
    scale = next_scale(problem, state, local, parts.scaling)
    iterate = iterate_at(problem, point, local, scale, state)
    direct = _on_rows(problem, iterate) if parts.active_set and not is_reversible() else None
    radius = when(state.radius == 0, lambda: _first_radius(parts, iterate, direct), state.radius)
    radius = radius if parts.max_radius is None else jnp.minimum(radius, parts.max_radius)

    # Step 2: the subproblem, and the test for stopping.
    step, trial = _solve_subproblem(parts, problem, state, iterate, radius * jnp.min(scale), direct)
    length, step = norm(step.step) / jnp.min(scale), step._replace(step=step.step * (1 / scale))
    state, verdict = conclude(state, iterate, step, model, problem)
    memory = model.proposed(state.memory, local, step.step)
    state = replace(
        state, trial=trial, radius=radius, length=length, shift=step.shift, memory=memory
    )
    state, verdict = parts.safeguards.review(parts, problem, iterate, state, verdict)
    return state, verdict, iterate


def _on_rows(problem: FlatProblem, iterate: Iterate) -> Direct:
    assert problem.region is not None
    view = SetView(problem.region, iterate.point.x, iterate.scale)
    return minimise_on_rows(iterate.local.quadratic.scaled(iterate.scale), view)


def _first_radius(parts: Parts, iterate: Iterate, direct: Direct | None) -> Scalar:
    if parts.radius.initial is not None:
        return jnp.asarray(parts.radius.initial, iterate.scale.dtype)
    radius = first_radius(parts, iterate)
    if direct is None:
        return radius
    return jnp.maximum(radius, 2 * norm(direct.step) / jnp.min(iterate.scale))


def _solve_subproblem(
    parts: Parts,
    problem: FlatProblem,
    state: TrustRegionState,
    iterate: Iterate,
    radius: Scalar,
    direct: Direct | None,
) -> tuple[Step, Scalar]:
    """The step in the scaled variables, and the point that it reaches."""
    x, scale, exact = iterate.point.x, iterate.scale, parts.model.is_exact
    seeks_saddles = parts.is_direct and parts.model.sees_saddles
    wanted = seeks_saddles | (iterate.optimality > state.tol)
    wanted = wanted if iterate.short_of_zero is None else wanted | iterate.short_of_zero
    wanted &= state.status == Status.RUNNING
    request = Request(radius, wanted, state.shift, 0 * radius)
    if not parts.is_direct or problem.structure is not None:  # a sparse step may fall back on CG
        request = with_accuracy(request, iterate, state, exact)
        if isinstance(parts.step, KrylovStep) and (given := parts.step.preconditioner) is not None:
            request = request._replace(precondition=lambda v: scale * given(x, scale * v))
        elif problem.objective.knows_diagonal and exact:
            request = request._replace(precondition=jacobi(iterate.local.diagonal, scale))

    quadratic = iterate.local.quadratic.scaled(scale)
    if problem.region is None:
        found = parts.solve(quadratic, request)
        return found, x + found.step * (1 / scale)
    region = parts.safeguards.region(parts, problem.region, iterate, state.progress)
    # At first, bounds that the safeguards have narrowed are not worth following from face to face.
    own, used = problem.region.bounds, region.bounds
    rough = jnp.any((used.lower > own.lower) | (used.upper < own.upper))
    rough &= state.steps < ROUGH_STEPS
    if problem.l1 is not None:
        region = problem.l1.narrowed(region, x, state.sound_point.gradient)
    view = view_from(region, x, scale)

    def search(wanted: Flag) -> Step:
        """Sartenaer (1993): a generalised Cauchy point, and then any step that does no worse."""
        cauchy = parts.search(quadratic, view, iterate.descent * (1 / scale), radius, wanted)
        asked, fixed = request._replace(wanted=wanted), is_chord(parts.cauchy)
        return refine(parts.solve, quadratic, view, cauchy, asked, parts.is_direct, fixed, rough)

    if direct is None:
        found = search(wanted)
    else:
        searches = wanted & ~(direct.sound & (norm(direct.step) <= radius))
        step = jnp.where(wanted, direct.step, 0)
        found = Step(step, quadratic(step), jnp.asarray(True), 0 * radius)
        found = when(searches, lambda: search(searches), found)
    return found, view.point(found.step)
