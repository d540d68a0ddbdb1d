"""Running any solver to its end: freely, or for a fixed number of recorded steps."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial

from ..control import any_lane, reversible
from ..solvers.life_cycle import Job, Run
from ..solvers.state import FlatState
from .history import History
from .operation import planned
from .plan import Loop
from .ticker import Reading, Ticker

# A solve that stays ordinary JAX code bears a name for `explain`: this, and then the reason.
PLAIN = "trjax, in XLA: "

Finish = Callable[[Job, FlatState, History | None], Any]


def _read(run: Run) -> Reading:
    state = run.state
    return Reading(state.steps, 0, state.point.value, state.optimality)


def _algebra(job: Job) -> str:
    """What `explain` says of the matrices of a problem whose pattern was sought."""
    if (found := job.problem.sparsity) is None:
        return ""
    return f"; {job.solver._algebra(job.problem) if isinstance(found, str) else found}"


def run(job: Job, finish: Finish, shown: bool) -> Partial:
    """What to call for `finish` of the final state, without derivatives."""
    options = (
        _read if shown else None,
        not job.problem.black_boxes,
        job.solver._is_flat(job.problem),
    )
    loop = Loop(Job.begin, lambda job, run: run.is_live, Job.advance, *options)
    return planned(loop, lambda job, run: finish(job, run.state, None), job, _algebra(job))


def run_recorded(
    job: Job, finish: Finish, length: int, iterates: bool, unrolled: bool, shown: bool
) -> Partial:
    """The same with the history of `length` steps, and with derivatives if `unrolled`."""
    whole = lambda job: finish(job, *_record(job, length, iterates, unrolled, shown))
    if not (unrolled or shown):
        return planned(None, whole, job, _algebra(job))
    reason = 'diff="unrolled" keeps every step' if unrolled else "it has history and progress=True"
    job = job._replace(max_steps=checkpoint_name(job.max_steps, PLAIN + reason + _algebra(job)))
    return Partial(lambda end: end, whole(job if unrolled else lax.stop_gradient(job)))


def _record(
    job: Job, length: int, iterates: bool, unrolled: bool, shown: bool
) -> tuple[FlatState, History]:
    def turn(run: Run, _: None) -> tuple[Run, History]:
        live = run.is_live
        region = (run.state.point.x, job.solver._semi_axes(run.state)) if iterates else ()
        run = lax.cond(any_lane(live), lambda: job.advance(run, unrolled), lambda: run)
        state = run.state
        x = (state.point.x, state.charts) if iterates else None
        value, ratio = state.point.value, state.ratios[0]
        row = History(
            live, value, state.optimality, state.radius, ratio, live & state.accepted, x, *region
        )
        return run, row

    turn = jax.checkpoint(turn) if unrolled else turn
    with reversible() if unrolled else contextlib.nullcontext():  # projecting the start is a loop
        first = job.begin()

    ticker = Ticker("step") if shown else None

    def shown_turn(run: Run, number: Any) -> tuple[Run, History]:
        later, row = turn(run, None)
        if ticker is not None:
            ticker.tick(number, Reading(number, 0), ~any_lane(later.is_live), any_lane(run.is_live))
        return later, row

    run, rows = lax.scan(shown_turn, first, np.arange(length + 1, dtype=np.int32))
    return run.state, jax.tree.map(lambda column: column[1:], rows)
