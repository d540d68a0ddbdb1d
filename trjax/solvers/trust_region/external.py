"""One step for a caller who owns the point, and may change the data between steps."""

import dataclasses

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, largest, select
from ...linalg.control import when
from ...problem.problem import FlatProblem
from ...status import Status
from .acceptance import evaluate_trial, judge
from .proposal import look_ahead
from .records import Event, Parts, TrustRegionState


def step_from(
    parts: Parts,
    problem: FlatProblem,
    last: tuple[TrustRegionState, Event],
    x: Vector,
    max_radius: Scalar,
) -> tuple[TrustRegionState, Event]:
    """Propose and then judge, so that both halves see the same data."""
    state, event = _arrive(parts, problem, *last, x)
    state = look_ahead(parts, problem, state, event, max_radius)
    trial = lambda: judge(parts, problem, state, *evaluate_trial(parts.model, problem, state))
    stays = dataclasses.replace(state, accepted=jnp.zeros_like(state.accepted))
    no = jnp.zeros_like(state.accepted)
    return when(state.status == Status.RUNNING, trial, (stays, Event(0 * x, no, no, no)))


def _arrive(
    parts: Parts, problem: FlatProblem, last: TrustRegionState, event: Event, x: Vector
) -> tuple[TrustRegionState, Event]:
    """Evaluate `x`. New data resets what is known of the values, but not of the radius."""
    state = dataclasses.replace(
        last,
        proposal=last.proposal._replace(x=x),
        status=jnp.full_like(last.status, Status.RUNNING),
        fresh=jnp.ones_like(last.fresh),
        evaluations=jnp.where(last.status > Status.STALLED, 0, last.evaluations),
    )
    point, found = evaluate_trial(parts.model, problem, state)
    # Adding an update to the parameters rounds them, which is no change.
    same = largest(x - last.point.x) <= 4 * problem.precision * largest(x - event.step)
    same &= jnp.abs(point.value - last.point.value) <= last.proposal.noise.cancelled
    same &= state.evaluations > 0
    unknown = dataclasses.replace(
        state, point=point._replace(value=jnp.full_like(point.value, jnp.inf))
    )
    anew, _ = judge(parts, problem, unknown, point, found)
    goes_on = (state.evaluations > 0) & (last.status == Status.RUNNING)
    kept = dataclasses.replace(
        anew, radius=last.radius, ratios=last.ratios, carry=last.carry, steps=last.steps
    )
    unchanged = dataclasses.replace(state, point=point, fresh=anew.fresh)
    changed = Event(event.step, event.stepped & goes_on, jnp.ones_like(same), ~goes_on)
    return select(same, (unchanged, event), (select(goes_on, kept, anew), changed))
