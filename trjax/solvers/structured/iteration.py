"""One iteration, with the numbers of Conn, Gould, Sartenaer and Toint (1996).

A state holds the step that it will try, so an iteration runs from Step 3 round to Step 2.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...linalg.arithmetic import select
from ...models.base import Move
from ...status import Status
from ...steps.base import Request
from ..common.constants import WILD_RATIO
from ..common.iterate import iterate_at, next_scale, with_accuracy
from ..common.ratio import reduction_ratio
from ..common.stopping import conclude, with_gain
from ..state import Evaluation, Verdict
from .constants import TIGHTER
from .elements import Models
from .state import Settings, StructuredState
from .step import with_enough_decrease, within_regions


def start(
    settings: Settings, models: Models, state: StructuredState, found: Evaluation
) -> StructuredState:
    """Step 0."""
    x = found.point.x
    sizes = jnp.concatenate([jnp.max(each, axis=0) for each in models.gather(jnp.abs(x))])
    radii = jnp.maximum(jnp.where(jnp.isfinite(sizes), sizes, 0), 1)
    radii = radii if settings.initial is None else jnp.full_like(sizes, settings.initial)
    expansions = models.start(state.expansions, found.found, x, state.cold)
    return replace(state, radius=radii, overall=jnp.min(radii)[None], expansions=expansions)


def judge(
    settings: Settings, models: Models, state: StructuredState, found: Evaluation
) -> StructuredState:
    rules, x, step = settings.rules, state.point.x, state.trial - state.point.x

    # Step 3: the test of the whole step (2.43).
    height, rounds = jnp.abs(state.progress.first_value), settings.allows_for_noise
    # The rise is from the lowest value, so that a wrong derivative cannot creep uphill.
    rise = found.point.value - state.progress.lowest_value
    noise = jnp.where(rise <= state.measured_noise, state.measured_noise, 0 * height)
    errors = height, noise, rounds * models.problem.precision
    decreases = models.decreases(x, step, state.expansions, found.found, *errors)
    actual, predicted = jnp.sum(decreases.actual), jnp.sum(decreases.predicted)
    ratio = reduction_ratio(actual, predicted, found.finite, clips=rounds)
    accepted = found.finite & rules.succeeds(decreases)
    point = select(accepted, found.point, state.point)

    # Step 4: each element's radius, (2.48) to (2.59), and the hybrid method's (5.1).
    lengths, overall = settings.regions(models, state.positive_scale).lengths(step), state.overall
    radii = rules.resize(state.radius, lengths, decreases, accepted)
    if settings.hybrid:
        overall = rules.resize(overall, jnp.max(lengths), decreases.total(), accepted)
        radii = jnp.maximum(radii, overall)

    # Step 1: the elements' models.
    move = Move(state.trial, step, 0 * step, ratio > WILD_RATIO, accepted)
    return replace(
        with_gain(state, point.value, accepted),
        point=point,
        radius=radii,
        ratios=ratio[None],
        reference=point.value,
        accepted=accepted,
        expansions=models.update(state.expansions, found.found, move),
        overall=overall,
    )


def propose(
    settings: Settings, models: Models, state: StructuredState
) -> tuple[StructuredState, Verdict]:
    problem, point = models.problem, state.sound_point
    local, curvature = models.local(point, state.expansions)
    scale = next_scale(problem, state, local, fitted=True)
    iterate = iterate_at(problem, point, local, scale, state)

    # Step 2: a step within all regions that gives the sufficient decrease (2.36).
    zero = jnp.zeros_like(curvature)
    wanted = (state.status == Status.RUNNING) & (iterate.optimality > state.tol)
    request = with_accuracy(Request.within(zero, wanted), iterate, state, models.model.is_exact)
    request = request._replace(residual=TIGHTER * request.residual)
    regions = settings.regions(models, scale)
    found = within_regions(problem, iterate, regions, state.radius, request)
    limits = (jnp.min(regions.widths(state.radius)), curvature, settings.rules.kappa)
    step, trial = with_enough_decrease(problem, iterate, found, *limits, wanted, settings.weak)

    state, verdict = conclude(state, iterate, step, models.model, problem)
    return replace(state, trial=trial), verdict
