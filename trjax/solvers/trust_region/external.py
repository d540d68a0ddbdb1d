"""One step for a caller who owns the point, and may change the data between steps."""

from dataclasses import replace

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Vector, largest, select
from ...problem.problem import FlatProblem
from ...status import Status
from .. import life_cycle
from .solver import TrustRegion
from .state import TrustRegionState


def step_from(
    solver: TrustRegion, problem: FlatProblem, last: TrustRegionState, x: Vector
) -> TrustRegionState:
    """Propose and then judge, so that both halves see the same data."""
    state = life_cycle.propose(solver, problem, _arrive(solver, problem, last, x))
    step = lambda: life_cycle.judge(solver, problem, state, solver._evaluate(problem, state, True))
    stays = replace(state, accepted=jnp.zeros_like(state.accepted))
    return when(state.status == Status.RUNNING, step, stays)


def _arrive(
    solver: TrustRegion, problem: FlatProblem, last: TrustRegionState, x: Vector
) -> TrustRegionState:
    """Evaluate `x`. New data resets what is known of the values, but not of the region."""
    warm = life_cycle.restart(solver, problem, last, x)
    warm = life_cycle.start(solver, problem, warm, solver._evaluate(problem, warm, True))
    kept = ("radius", "ratios", "carry", "steps", "scale")
    goes_on = last.is_resumable & (last.status == Status.RUNNING)
    changed = select(goes_on, replace(warm, **{name: getattr(last, name) for name in kept}), warm)
    # Adding an update to the parameters rounds them, which is no change.
    same = largest(x - last.point.x) <= 4 * problem.precision * largest(last.progress.extent)
    same &= jnp.abs(warm.point.value - last.point.value) <= last.promise.noise.cancelled
    unchanged = replace(last, point=warm.point, status=warm.status)
    return select(same & last.is_resumable, unchanged, changed)
