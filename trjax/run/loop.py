"""Running any solver to its end: freely, or for a fixed number of recorded steps."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial
from jaxtyping import Array, Int

from ..linalg.arithmetic import Flag
from ..linalg.control import any_lane, reversible
from ..linalg.ticker import Reading, Ticker
from ..problem.problem import FlatProblem
from ..solvers.base import AbstractSolver, Tolerance, advance, begin, differentiable_advance
from ..solvers.state import FlatState
from .history import History
from .operation import planned
from .plan import Loop

# A solve that stays ordinary JAX code bears a name for `explain`: this, and then the reason.
PLAIN = "trjax, in XLA: "

Finish = Callable[["Job", FlatState, History | None], Any]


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


def _read(progress: _Progress) -> Reading:
    state = progress.state
    return Reading(state.steps, 0, state.point.value, state.optimality)


def run(job: Job, finish: Finish, shown: bool) -> Partial:
    """What to call for `finish` of the final state, without derivatives."""
    loop = Loop(_begin, _running, _advance, _read if shown else None, not job.problem.black_boxes)
    return planned(loop, lambda job, progress: finish(job, progress.state, None), job)


def run_recorded(
    job: Job, finish: Finish, length: int, iterates: bool, unrolled: bool, shown: bool
) -> Partial:
    """The same with the history of `length` steps, and with derivatives if `unrolled`."""
    whole = lambda job: finish(job, *_record(job, length, iterates, unrolled, shown))
    if not (unrolled or shown):
        return planned(None, whole, job)
    reason = 'diff="unrolled" keeps every step' if unrolled else "it has history and progress=True"
    job = job._replace(max_steps=checkpoint_name(job.max_steps, PLAIN + reason))
    return Partial(lambda end: end, whole(job if unrolled else lax.stop_gradient(job)))


def _record(
    job: Job, length: int, iterates: bool, unrolled: bool, shown: bool
) -> tuple[FlatState, History]:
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
    with reversible() if unrolled else contextlib.nullcontext():  # projecting the start is a loop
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
