"""Leaving a saddle of a fit, which J^T J shows only as parameters that it does not determine.

A fit that would end with such parameters moves them and goes on. If that soon leads to no lower
cost, it returns, and ends where it was.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...control import when
from ...linalg.arithmetic import Scalar, Vector, largest, select
from ...problem.problem import FlatProblem
from ..common.iterate import Iterate
from ..common.measurement import uneven, within_bounds
from ..common.scaling import sizes_of
from ..state import Evaluation, Verdict
from .constants import ESCAPE_LENGTH, ESCAPE_RISE, ESCAPE_STEPS, ESCAPE_TRIES, ORTHOGONAL
from .state import PERTURBED, RESTORED, RETURNING, Escape, TrustRegionState

Mask = Bool[Array, " n"]


def jump_ratio(escape: Escape, trial: Evaluation, ratio: Scalar) -> Scalar:
    """A finite move away or back is taken, unless a small one raises the cost too much."""
    too_far = (escape.steps == PERTURBED) & (
        trial.point.value > (1 + ESCAPE_RISE) * escape.kept.value
    )
    return jnp.where(escape.jumps, jnp.where(trial.finite & ~too_far, 1, -1), ratio)


def after_jump(escape: Escape, state: TrustRegionState) -> TrustRegionState:
    """Forget what the run had learnt of its last steps, if it has just moved away or back."""
    progress = state.progress.with_gain(jnp.asarray(True))._replace(lowest_value=state.point.value)
    moved = replace(state, radius=jnp.zeros_like(state.radius), progress=progress)
    return select(escape.jumps, moved, state)


def review(
    escape: Escape,
    problem: FlatProblem,
    state: TrustRegionState,
    iterate: Iterate,
    verdict: Verdict,
) -> tuple[TrustRegionState, Verdict]:
    """The trial and the verdict, with the moves away and back in their place."""
    point, (kept, steps), progress = iterate.point, escape, state.progress
    undetermined, idle = _classify(problem, state, iterate)

    def decide() -> tuple[Any, ...]:
        margin = problem.precision ** (1 / 3) * kept.value + iterate.noise.cancelled
        away, returned = (steps > 0) & (point.value >= kept.value - margin), steps == RETURNING
        refused = away & escape.jumps & ~state.accepted
        tries = jnp.where(refused, progress.rejections, 0)
        elsewhere, kind = _moved(problem, state, iterate, undetermined, idle, tries)
        leaves = jnp.where(refused, tries < ESCAPE_TRIES, verdict.converged & ~away & ~returned)
        leaves &= jnp.any(elsewhere != point.x)
        ended = verdict.converged | verdict.stalled | verdict.unbounded | (steps >= ESCAPE_STEPS)
        returns = away & (ended | refused) & ~leaves

        trial = jnp.where(leaves, elsewhere, jnp.where(returns, kept.x, state.trial))
        count = jnp.where(returns, RETURNING, away * (jnp.maximum(steps, RESTORED) + 1))
        later = select(leaves, Escape(point, kind), Escape(kept, count))
        reasons = jnp.where(returned, state.accepted, verdict.converged), *verdict[1:3]
        reasons = tuple(each & ~away & ~leaves for each in reasons)
        return trial, later, jnp.where(leaves, tries, progress.rejections), reasons

    unchanged = state.trial, escape, progress.rejections, tuple(verdict[:3])
    matters = (verdict.converged & jnp.any(undetermined)) | (steps != 0)
    trial, later, rejections, reasons = when(matters, decide, unchanged)
    progress = progress._replace(rejections=rejections)
    return replace(state, trial=trial, escape=later, progress=progress), Verdict(*reasons)


def _moved(
    problem: FlatProblem,
    state: TrustRegionState,
    iterate: Iterate,
    undetermined: Mask,
    idle: Mask,
    tries: Int[Array, ""],
) -> tuple[Vector, Int[Array, ""]]:
    """Where to go after so many refused `tries`, and which kind of move that is."""
    (x, _, gradient), progress = iterate.point, state.progress
    # Parameters that have lost their effect begin again, with any bound that may have taken it.
    held = (iterate.descent == 0) & (gradient != 0)
    base = jnp.where((idle | (held & jnp.any(idle))) & (tries == 0), progress.origin, x)

    known = progress.extent > problem.precision**0.75 * largest(progress.extent)
    size = jnp.where(known, progress.extent, jnp.minimum(sizes_of(progress.extent, known), 1))
    share = ESCAPE_LENGTH ** (1 + tries).astype(x.dtype)
    move = jnp.where(undetermined, share * size * uneven(state.steps, x), 0)
    moved = problem.project(base + within_bounds(problem, base, move))
    moved = jnp.where(jnp.any(undetermined) & problem.holds(moved), moved, x)
    is_far = jnp.any(jnp.abs(base - x) > ESCAPE_LENGTH * size)
    return moved, jnp.where(is_far, RESTORED, PERTURBED).astype(tries.dtype)


def without_effect(
    problem: FlatProblem, state: TrustRegionState, diagonal: Vector, value: Scalar
) -> Mask:
    return diagonal * jnp.maximum(state.progress.extent, 1) ** 2 <= problem.precision**0.5 * value


def _classify(problem: FlatProblem, state: TrustRegionState, iterate: Iterate) -> tuple[Mask, Mask]:
    """The variables that J^T J does not determine, and those of them that have no effect at all.
    There are none if the fit is exact, or about to be."""
    value, (quadratic, diagonal) = iterate.point.value, iterate.local[:2]
    idle = undetermined = without_effect(problem, state, diagonal, value)
    undetermined |= quadratic.curvature.dependent(problem.precision**0.75 * diagonal)
    undetermined |= not problem.objective.is_overdetermined(len(diagonal))
    if problem.l1 is not None:  # the penalty determines its zeros
        free = ~problem.l1.is_kink(iterate.point.x)
        idle, undetermined = idle & free, undetermined & free
    orthogonal = jnp.all(idle | (iterate.descent**2 <= ORTHOGONAL**2 * value * diagonal))
    remains = orthogonal & (value > iterate.noise.careful)
    return undetermined & remains, idle & remains
