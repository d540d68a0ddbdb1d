"""When to stop."""

from typing import Any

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
    program: Program, state: Any, decrease: Decrease, accepted: Flag, has_objective: Flag
) -> Progress:
    """Note whether a step promised more than noise."""
    progress, precision = state.progress, program.problem.slope_precision
    # Near the answer, a flat direction can yield tiny gains for ever.
    near = (progress.lowest_error <= slope_limits(program.problem)[2]) & has_objective
    flat = min(FLAT_GAIN, program.problem.precision**-0.5 / FLAT_GAIN)  # float32 has few to spare
    least = flat * decrease.noise + rounding_error(state.units.objective, precision)
    gained = decrease.predicted > jnp.where(near, least, decrease.noise) + state.measured_noise
    gained &= progress.confirms(accepted, decrease.actual, decrease.noise + state.measured_noise)
    return progress.with_gain(gained | state.proposal.jump)


def verdict(
    parts: Parts, program: Program, state: SQPState, errors: Assessment, step: Step, local: Local
) -> Verdict:
    stuck, precision = state.progress.is_stuck, program.problem.precision
    passes = is_optimal(program, state, errors, step.step, step.interior, parts.model.is_exact)
    passes &= parts.mode.has_objective
    if parts.model.sees_saddles:
        passes &= stuck | ~step.curves_down
    if parts.model.sees_saddles and program.has_barrier:
        # On a limit the region is flat, and hides any negative curvature across it.
        is_convex = lambda: local.quadratic.curvature.is_semidefinite(precision**0.5)
        passes = when(passes & state.fresh & errors.weak, is_convex, passes)
    return with_failures(program, state, errors, passes, stuck)


def is_optimal(
    program: Program, state: Any, errors: Assessment, step: Vector, is_whole: Flag, exact: bool
) -> Flag:
    """The next `step` of x `is_whole` if nothing has cut it short."""
    optimality, tol, problem = errors.candidate.outcome.optimality, state.tol, program.problem
    within = (optimality <= tol) & ((errors.complementarity <= tol) | state.progress.is_stuck)
    at_limit = is_converged(*_report(state, errors, step, is_whole, exact, problem), problem)
    return jnp.where(tol < 0, at_limit, within)


def with_failures(
    program: Program, state: Any, errors: Assessment, passes: Flag, stuck: Flag
) -> Verdict:
    cornered = state.failed_to_jump & (state.margin < program.problem.precision)
    diverged = state.progress.has_diverged(*state.point[:2])
    unbounded = diverged & (errors.infeasibility <= DIVERGED_VIOLATION)
    return Verdict(passes, stuck | cornered, unbounded)


def _report(
    state: Any, errors: Assessment, step: Vector, is_whole: Flag, exact: bool, problem: FlatProblem
) -> tuple[Error, Vector, NextStep]:
    """For the test of `tol=None`. A start counts as the end of a run, as it may be one."""
    (x, value, _), progress, precision = state.point, state.progress, problem.precision
    fall = jnp.maximum(jnp.abs(progress.first_value - value), state.units.objective)
    small = (errors.candidate.outcome.optimality <= precision ** (1 / 3)) | state.fresh
    levelled = progress.has_levelled(x, errors.slope, fall)

    size = jnp.abs(x) + precision ** (1 / 5) * state.units.variables
    short = jnp.all(jnp.abs(step) <= slope_limits(problem)[1] * size) & is_whole
    # Its steps are accepted within the noise, so a few idle ones tell as much as many. But a shift
    # can hold them back for longer from an error that is more than noise.
    is_fine = jnp.all(errors.shares <= slope_limits(problem)[1] + errors.noise)
    idle = ((progress.idle >= FEW_IDLE) & is_fine) | progress.is_stuck
    slowed = state.fresh | (not exact)
    next_step = NextStep(short & exact, False, slowed, cut_short=False, idle=idle, stuck=idle)
    error = Error(errors.shares, small, levelled, errors.relative_violation)
    return error, errors.noise, next_step
