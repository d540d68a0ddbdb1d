"""When to stop."""

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Vector
from ...linalg.cholesky import cholesky
from ...models.base import Local
from ...problem.problem import FlatProblem
from ..common.constants import FEW_IDLE
from ..common.convergence import Error, NextStep, is_converged
from ..common.noise import rounding_error, slope_limits
from ..common.progress import Progress
from ..state import Verdict
from .constants import DIVERGED_VIOLATION, FLAT_GAIN
from .optimality import Assessment
from .program import Program
from .state import Decrease, Parts, SQPState
from .wu_zhou import Step


def with_gain(program: Program, state: SQPState, decrease: Decrease, accepted: Flag) -> Progress:
    """Note whether a step promised more than noise."""
    progress, precision = state.progress, program.problem.slope_precision
    # Near the answer, a flat direction can yield tiny gains for ever.
    near = (progress.lowest_error <= slope_limits(program.problem)[2]) & ~state.restoring
    least = FLAT_GAIN * decrease.noise + rounding_error(state.units.objective, precision)
    gained = decrease.predicted > jnp.where(near, least, decrease.noise) + state.measured_noise
    gained &= progress.confirms(accepted, decrease.actual, decrease.noise)
    return progress.with_gain(gained | state.proposal.jump)


def verdict(
    parts: Parts, program: Program, state: SQPState, errors: Assessment, step: Step, local: Local
) -> Verdict:
    stuck, precision, tol = state.progress.is_stuck, program.problem.precision, state.tol
    optimality = errors.candidate.outcome.optimality
    within = (optimality <= tol) & ((errors.complementarity <= tol) | stuck)
    at_limit = is_converged(*_report(parts, state, errors, step, program.problem), program.problem)
    passes = jnp.where(tol < 0, at_limit, within) & ~state.restoring
    if parts.model._sees_saddles:
        passes &= stuck | ~step.curves_down
    if parts.model._sees_saddles and program.has_barrier:
        # On a limit the region is flat, and hides any negative curvature across it.
        passes = when(
            passes & state.fresh & errors.weak, lambda: _is_convex(local, precision), passes
        )
    cornered = state.failed_to_jump & (state.margin < precision)
    diverged = state.progress.has_diverged(*state.point[:2])
    return Verdict(
        passes, stuck | cornered, diverged & (errors.infeasibility <= DIVERGED_VIOLATION)
    )


def _report(
    parts: Parts, state: SQPState, errors: Assessment, step: Step, problem: FlatProblem
) -> tuple[Error, Vector, NextStep]:
    """For the test of `tol=None`. A start counts as the end of a run, as it may be one."""
    (x, value, _), progress, precision = state.point, state.progress, problem.precision
    fall = jnp.maximum(jnp.abs(progress.first_value - value), state.units.objective)
    small = (errors.candidate.outcome.optimality <= precision ** (1 / 3)) | state.fresh
    levelled = progress.has_levelled(x, errors.slope, fall)

    size, is_secant = (
        jnp.abs(x) + precision ** (1 / 5) * state.units.variables,
        parts.model._is_secant,
    )
    short = jnp.all(jnp.abs(step.step) <= slope_limits(problem)[1] * size) & step.interior
    # Its steps are accepted within the noise, so a few idle ones tell as much as many.
    idle = (progress.idle >= FEW_IDLE) | progress.is_stuck
    next_step = NextStep(short & (not is_secant), False, state.fresh | is_secant, False, idle, idle)
    return Error(errors.shares, small, levelled, errors.violation), errors.noise, next_step


def _is_convex(local: Local, precision: float) -> Flag:
    matrix = local.quadratic.matrix
    if matrix is None:  # the barrier's steps will show it
        return jnp.asarray(False)
    rows = jnp.sum(jnp.abs(matrix), axis=1)
    unit = 1 / jnp.sqrt(jnp.where(rows > 0, rows, 1))
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    return cholesky(unit[:, None] * matrix * unit + precision**0.5 * identity).definite
