"""Newton's method in a trust region.

Each equation is weighted by the size of its linear terms, and each variable by its effect, so the
steps do not depend on the units of either.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from ...linalg.arithmetic import Flag, Vector, divide, dot, huge, largest, select
from ...problem.problem import FlatProblem
from ..common.constants import LEAST_RATIO, ROUNDINGS
from ..common.ratio import reduction_ratio
from ..state import Evaluation, Point
from . import constants
from .dogleg import dogleg
from .escape import escape, is_plain
from .linear import linearise
from .roots import after_move, has_faded, is_exact, is_within, unexplained
from .state import EquationState, Local, Newton, Reasons


def blank(x: Vector, is_dense: bool) -> Newton:
    zeros, zero = jnp.zeros_like(x), jnp.zeros_like(x, shape=())
    local = Local(zeros, jnp.zeros_like(x, shape=(len(x), len(x))) if is_dense else None)
    count = zero.astype(jnp.int32)
    scalars = zero, zero, zero + 1, zero + 1, count, count, zero > 0
    later = zeros, zeros.astype(jnp.int32), count, Point(zeros, zero, zeros)
    return Newton(local, zeros, zeros, zeros, *scalars, *later)


def start(state: EquationState, found: Evaluation) -> EquationState:
    newton = state.newton._replace(local=found.found.local, sizes=jnp.abs(found.point.x))
    return replace(state, newton=newton, waits=jnp.zeros_like(state.waits))


def judge(problem: FlatProblem, state: EquationState, found: Evaluation) -> EquationState:
    last, here = state.newton, state.point
    trial, local = select(found.finite, (found.point, found.found.local), (here, last.local))
    was_root = is_within(problem, here.gradient, last.local.terms, constants.ROUNDED)
    is_root = found.finite & is_within(problem, trial.gradient, local.terms, constants.ROUNDED)

    before = last.weights * _targets(problem, here.gradient, last.local.terms, was_root)
    after = last.weights * _targets(problem, trial.gradient, local.terms, was_root)
    unit = divide(1.0, largest(before))
    after = jnp.minimum(jnp.abs(unit * after), huge(unit) ** 0.25)
    left = lax.stop_gradient(divide(dot(after, after), dot(unit * before, unit * before)))
    # A step too short to show in the merit counts as good, so that the region can grow.
    noise = jnp.where(last.promise > 0, ROUNDINGS * problem.precision, 0)
    promise = jnp.maximum(last.promise, 0) + ROUNDINGS * problem.precision
    ratio = reduction_ratio(1 - left + noise, promise, found.finite)
    accepted = jnp.where(last.snaps | was_root, is_root & (left <= 1), ratio > LEAST_RATIO)
    accepted |= (last.bold > 0) & found.finite & ~last.snaps & ~was_root

    grows = accepted & (ratio > constants.GOOD) & (last.room < constants.GROW)
    kept = jnp.minimum(last.room, constants.MOST_ROOM)
    room = jnp.where(grows, constants.GROW, kept)
    room = jnp.where(accepted & (ratio > constants.POOR), room, constants.SHRINK)
    fall = last.fall * jnp.where(accepted, left, 1)
    gains = fall < constants.GAIN * last.record
    is_stale = (fall < constants.REWEIGHING) & accepted
    sizes = jnp.maximum(jnp.abs(lax.stop_gradient(trial.x)), constants.SIZE_DECAY * last.sizes)
    moved = after_move(last, here.x, trial.x, jnp.sqrt(left))._replace(local=local, sizes=sizes)
    newton = select(accepted, moved, last)._replace(
        weights=jnp.where(is_stale, 0, last.weights),
        room=jnp.where(last.snaps | (last.room == 0), kept, room),
        fall=jnp.where(is_stale, 1, fall),
        record=jnp.where(is_stale, 1, jnp.where(gains, fall, last.record)),
        idle=jnp.where(gains, 0, last.idle + (was_root | ~grows | (last.idle > 0))),
        polishes=last.polishes + (was_root & ~last.snaps & ~(accepted & (left < 0.5))),
    )
    point = select(accepted, trial, here)
    return replace(state, point=point, newton=newton, accepted=accepted, ratios=ratio[None])


def _targets(problem: FlatProblem, residuals: Vector, terms: Vector, is_root: Flag) -> Vector:
    return jnp.where(is_root, residuals, unexplained(problem, residuals, terms))


def propose(
    problem: FlatProblem, state: EquationState, wanted: Flag, iterates: bool
) -> EquationState:
    last, (x, _, residuals) = state.newton, state.point
    is_root = is_within(problem, residuals, last.local.terms, constants.ROUNDED)
    is_done = is_exact(problem, x, residuals, last.local) | (is_root & (last.polishes > 0))
    wanted &= jnp.where(state.tol < 0, ~is_done, largest(residuals) > state.tol)
    targets = _targets(problem, residuals, last.local.terms, is_root)
    is_bold = (last.bold > 0) & ~is_root
    linear = linearise(problem, x, targets, last, wanted & ~(is_bold & is_plain(last)))
    proposal = dogleg(problem, x, targets, linear, last)
    trial = problem.project(x + proposal.step)
    is_stuck = (jnp.all(trial == x) & (proposal.promise > 0)) | (last.idle >= constants.PATIENCE)

    is_small = is_within(problem, residuals, last.local.terms, problem.precision**-0.5)
    dares = is_stuck & ~is_small & (last.bold == 0)
    newton = select(dares, last._replace(bold=last.bold + 1, anchor=state.point), last)
    usual = jnp.where(dares, x, trial), newton, is_stuck & is_small & (last.bold == 0)
    bold = escape(problem, state.point, linear, last, iterates)
    trial, newton, is_stuck = select(is_bold, bold, usual)
    is_stuck |= last.polishes >= constants.FEW_POLISHES

    # A root at zero has no terms to be measured by, so nothing but zero itself can pass the test.
    vanishes = (jnp.abs(trial) <= problem.precision * state.progress.extent) & (trial != 0)
    vanishes &= (jnp.abs(trial) < 0.99 * jnp.abs(x)) & ~last.snaps
    snapped = problem.project(trial - jnp.where(vanishes, lax.stop_gradient(trial), 0))
    step, (_, promise, room, radius) = lax.stop_gradient((trial - x, proposal))
    newton = newton._replace(
        weights=linear.weights,
        sizes=linear.sizes,
        step=step,
        room=jnp.where(is_bold, 0, room),
        promise=promise,
        snaps=jnp.any(vanishes),
    )
    fades = has_faded(problem, residuals, last.local)
    reasons = Reasons(
        converged=(is_done | (is_root & is_stuck)) & ~fades,
        stalled=is_stuck,
        infeasible=is_stuck & ~is_small,
        unbounded=fades | state.progress.has_diverged(x, 0 * promise),
    )
    return replace(state, trial=snapped, newton=newton, radius=radius, reasons=reasons)
