"""Running any solver to its end: freely, or for a fixed number of recorded steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..linalg.arithmetic import LARGEST_SMALL, Flag
from ..linalg.closures import Closed
from ..linalg.control import any_lane, reversible
from ..linalg.kernel import LARGEST_NATIVE, can_run_natively, natively
from ..linalg.native_form import in_native_form
from ..linalg.ticker import Reading, Ticker
from ..problem.problem import FlatProblem
from ..solvers.base import AbstractSolver, Tolerance, advance, begin, differentiable_advance
from ..solvers.state import FlatState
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


def _running(job: Job, progress: _Progress) -> Flag:
    return progress.state.is_live & (progress.left > 0)


def _advance(job: Job, progress: _Progress) -> _Progress:
    live = _running(job, progress)
    state = job.solver._advance(job.problem, progress.state, live)
    return _Progress(state, progress.left - live.astype(jnp.int32))


def _run_alone(job: Job) -> FlatState:
    step = lambda last: _Progress(job.solver._advance(job.problem, last.state, True), last.left - 1)
    return lax.while_loop(lambda progress: _running(job, progress), step, _begin(job)).state


def _read(state: FlatState) -> Reading:
    return Reading(state.steps, 0, state.point.value, state.optimality)


def _as_native(job: Job) -> Closed | None:
    """The whole solve as a program for the native path, where that is the faster route."""
    small = all(can_run_natively(each, LARGEST_NATIVE) for each in job.problem.programs())
    if not small:
        return None
    whole = Closed(jax.jit(_run_alone), job)
    fits = can_run_natively(whole, LARGEST_SMALL * LARGEST_NATIVE)
    return in_native_form(whole) if fits else None


def run(job: Job, shown: bool) -> FlatState:
    """The final state, without derivatives."""
    job = lax.stop_gradient(job)
    if whole := _as_native(job):
        return natively(lambda whole, job: whole(job), whole, job, read=_read if shown else None)
    # The plain loop is traced even under vmap, so both share one trace of their parts.
    begin = Closed(jax.jit(_begin), job)
    advance = Closed(jax.jit(_advance), job, begin(job))
    loop = Loop(
        begin=lambda inputs: inputs[0](inputs[2]),
        running=lambda inputs, progress: _running(inputs[2], progress),
        advance=lambda inputs, progress: inputs[1](inputs[2], progress),
        footprint=advance.largest_array(),
        read=(lambda progress: _read(progress.state)) if shown else None,
        refills=not job.problem.black_boxes,
    )
    return run_loop(loop, (begin, advance, job)).state


def run_recorded(
    job: Job, length: int, iterates: bool, unrolled: bool, shown: bool
) -> tuple[Any, History]:
    """The final state and the history of `length` steps, with derivatives if `unrolled`."""
    job = job if unrolled else lax.stop_gradient(job)
    move = differentiable_advance if unrolled else advance

    def turn(state: FlatState, _: None) -> tuple[FlatState, History]:
        live = state.is_live
        region = (state.point.x, job.solver._semi_axes(state)) if iterates else ()
        state = lax.cond(
            any_lane(live), lambda: move(job.solver, job.problem, state), lambda: state
        )
        x = state.point.x if iterates else None
        value, ratio = state.point.value, state.ratios[0]
        row = History(
            live, value, state.optimality, state.radius, ratio, live & state.accepted, x, *region
        )
        return state, row

    turn = jax.checkpoint(turn) if unrolled else turn
    with reversible():  # projecting the start is a loop too
        first = _begin(job).state

    def shown_turn(carry: tuple[FlatState, Ticker], number: Array) -> tuple[Any, History]:
        state, row = turn(carry[0], None)
        finished = ~any_lane(state.is_live) | (number == length)
        ticker = carry[1].tick("step", Reading(number, 0), finished)
        status = jnp.where(ticker.exists, state.status, 0)
        return (dataclasses.replace(state, status=status), ticker), row

    if shown:
        (state, _), rows = lax.scan(shown_turn, (first, Ticker.start()), jnp.arange(length + 1))
    else:
        state, rows = lax.scan(turn, first, length=length + 1)
    return state, jax.tree.map(lambda column: column[1:], rows)
