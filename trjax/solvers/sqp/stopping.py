"""When to stop."""

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Vector
from ...models.evaluators import Local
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
from .subproblem import Step


def with_gain(
    parts: Parts, program: Program, state: SQPState, decrease: Decrease, accepted: Flag
) -> Progress:
    """Note whether a step promised more than noise."""
    progress, precision = state.progress, program.problem.slope_precision
    # Near the answer, a flat direction can yield tiny gains for ever.
    near = (progress.lowest_error <= slope_limits(program.problem)[2]) & parts.mode.has_objective
    least = FLAT_GAIN * decrease.noise + rounding_error(state.units.objective, precision)
    gained = decrease.predicted > jnp.where(near, least, decrease.noise) + state.measured_noise
    gained &= progress.confirms(accepted, decrease.actual, decrease.noise + state.measured_noise)
    return progress.with_gain(gained | state.proposal.jump)


def verdict(
    parts: Parts, program: Program, state: SQPState, errors: Assessment, step: Step, local: Local
) -> Verdict:
    stuck, precision, tol = state.progress.is_stuck, program.problem.precision, state.tol
    optimality = errors.candidate.outcome.optimality
    within = (optimality <= tol) & ((errors.complementarity <= tol) | stuck)
    at_limit = is_converged(*_report(parts, state, errors, step, program.problem), program.problem)
    passes = jnp.where(tol < 0, at_limit, within) & parts.mode.has_objective
    if parts.model.sees_saddles:
        passes &= stuck | ~step.curves_down
    if parts.model.sees_saddles and program.has_barrier:
        # On a limit the region is flat, and hides any negative curvature across it.
        is_convex = lambda: local.quadratic.curvature.is_semidefinite(precision**0.5)
        passes = when(passes & state.fresh & errors.weak, is_convex, passes)
    cornered = state.failed_to_jump & (state.margin < precision)
    diverged = state.progress.has_diverged(*state.point[:2])
    unbounded = diverged & (errors.infeasibility <= DIVERGED_VIOLATION)
    return Verdict(passes, stuck | cornered, unbounded)


def _report(
    parts: Parts, state: SQPState, errors: Assessment, step: Step, problem: FlatProblem
) -> tuple[Error, Vector, NextStep]:
    """For the test of `tol=None`. A start counts as the end of a run, as it may be one."""
    (x, value, _), progress, precision = state.point, state.progress, problem.precision
    fall = jnp.maximum(jnp.abs(progress.first_value - value), state.units.objective)
    small = (errors.candidate.outcome.optimality <= precision ** (1 / 3)) | state.fresh
    levelled = progress.has_levelled(x, errors.slope, fall)

    size, exact = jnp.abs(x) + precision ** (1 / 5) * state.units.variables, parts.model.is_exact
    short = jnp.all(jnp.abs(step.step) <= slope_limits(problem)[1] * size) & step.interior
    # Its steps are accepted within the noise, so a few idle ones tell as much as many.
    idle = (progress.idle >= FEW_IDLE) | progress.is_stuck
    slowed = state.fresh | (not exact)
    next_step = NextStep(short & exact, False, slowed, cut_short=False, idle=idle, stuck=idle)
    error = Error(errors.shares, small, levelled, errors.relative_violation)
    return error, errors.noise, next_step
