"""Running any solver to its end: freely, or for a fixed number of recorded steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..linalg.arithmetic import Flag, select
from ..linalg.control import any_lane
from ..problem.problem import FlatProblem
from ..solvers.base import AbstractSolver, Tolerance, advance, begin, differentiable_advance
from ..solvers.state import FlatState
from ..status import Status
from .history import History
from .lanes import Loop, run_loop


class Job(NamedTuple):
    solver: AbstractSolver
    problem: FlatProblem
    start: Any  # a flat vector, or a state to go on from
    tol: Tolerance
    max_steps: Int[Array, ""]


class _Progress(NamedTuple):
    state: FlatState
    left: Int[Array, ""]  # advances, of which the first only evaluates the start


def _begin(job: Job) -> _Progress:
    state = begin(job.solver, job.problem, job.start, job.tol, valid=job.max_steps >= 0)
    return _Progress(state, jnp.clip(job.max_steps, 0, 2**31 - 2) + 1)


def _is_live(state: FlatState) -> Flag:
    return state.fresh | (state.status == Status.RUNNING)


def _running(job: Job, progress: _Progress) -> Flag:
    return _is_live(progress.state) & (progress.left > 0)


def run(job: Job) -> FlatState:
    """The final state, without derivatives."""

    # Both the plain loop and the pool trace this, and the jit lets them share the work.
    @jax.jit
    def step(job: Job, progress: _Progress) -> _Progress:
        live = _running(job, progress)
        state = job.solver._advance(job.problem, progress.state, live)
        return _Progress(state, progress.left - live.astype(jnp.int32))

    job = lax.stop_gradient(job)
    size = len(job.start.point.x if isinstance(job.start, FlatState) else job.start)
    width = min(256, max(4, 512 // size))
    return run_loop(Loop(_begin, _running, step, width), job).state


def run_recorded(job: Job, length: int, iterates: bool, unrolled: bool) -> tuple[Any, History]:
    """The final state and the history of `length` steps, with derivatives if `unrolled`."""
    job = job if unrolled else lax.stop_gradient(job)
    move = differentiable_advance if unrolled else advance

    def turn(state: FlatState, _: None) -> tuple[FlatState, History]:
        live = _is_live(state)
        state = lax.cond(any_lane(live), lambda: move(job.solver, job.problem, state), lambda: state)
        x = state.point.x if iterates else None
        value, ratio = state.point.value, state.ratios[0]
        row = History(live, value, state.optimality, state.radius, ratio, live & state.accepted, x)
        return state, row

    turn = jax.checkpoint(turn) if unrolled else turn
    state, rows = lax.scan(turn, _begin(job).state, length=length + 1)
    return state, jax.tree.map(lambda column: column[1:], rows)
