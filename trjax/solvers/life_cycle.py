"""The life of every solver's state: start, steps, best point, status, limit and resumption."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Int

from ..control import loop, reversible, when
from ..hints import EVALUATED
from ..linalg.arithmetic import Flag, Scalar, Vector, select
from ..options import options_hold, real_scalar, require, usual_promotion
from ..problem.autodiff import diffrax_advice
from ..problem.problem import FlatProblem
from ..status import Status
from . import recentring
from .common.constants import CHECKING_STEPS, SAME_ANSWER
from .common.measurement import contradicts, is_close
from .common.progress import Progress
from .method import Method
from .state import Evaluation, FlatState, Outcome, Verdict


class Tolerance(eqx.Module):
    """`tol`, such that None and a number share one compiled program."""

    limit: Any
    given: Any

    @classmethod
    def read(cls, tol: ArrayLike | None) -> "Tolerance":
        limit = real_scalar(0.0 if tol is None else tol, "tol")
        require(limit >= 0, "tol must be None or a number that is not negative.")
        return cls(limit, np.asarray(tol is not None))


def begin(
    solver: Method, problem: FlatProblem, start: Any, tol: Tolerance, valid: Any = True
) -> Any:
    """The fresh state for a flat start, or for a state to go on from."""
    resumes = isinstance(start, FlatState)
    x = problem.project(start.point.x if resumes else start)
    limit = jnp.where(tol.given, jnp.asarray(tol.limit, x.dtype), start.tol if resumes else -1)
    state = (
        restart(solver, problem, start, x) if resumes else blank_state(solver, problem, x, limit)
    )
    valid &= problem.valid & options_hold(solver) & (tol.limit >= 0)
    return with_checks(replace(state, tol=limit), problem.contains(x), valid)


def blank_state(solver: Method, problem: FlatProblem, x: Vector, tol: Scalar) -> Any:
    state = solver._blank(problem, x, tol)
    if (charts := problem.charts) is None:
        return state
    return replace(state, charts=charts, best_charts=None if state.best is None else charts)


def with_checks(state: Any, feasible: Flag, valid: Flag) -> Any:
    status = jnp.where(feasible, state.status, int(Status.INFEASIBLE))
    return replace(state, status=jnp.where(valid, status, int(Status.INVALID)))


def restart(solver: Method, problem: FlatProblem, state: Any, x: Vector) -> Any:
    """A fresh state at the feasible `x` that keeps what `state` has learnt, unless it failed."""
    problem = problem.in_charts(state.charts)
    blank = blank_state(solver, problem, x, state.tol)
    # The variables keep their sizes, which an answer of zero no longer shows.
    progress = blank.progress._replace(extent=state.progress.extent)
    warm = replace(blank, cold=jnp.zeros_like(blank.cold), progress=progress)
    return select(state.is_resumable, solver._inherit(problem, warm, state), blank)


def advance(solver: Method, problem: FlatProblem, state: Any, live: Flag | bool) -> Any:
    """If `live`, evaluate the start or take one step."""
    problem = problem.in_charts(state.charts)
    ahead = recentring.at_trial(solver, problem, state)
    found = solver._evaluate(ahead, state, live)
    found = found._replace(finite=checkpoint_name(found.finite, EVALUATED))
    moved = select(
        state.fresh, start(solver, ahead, state, found), judge(solver, ahead, state, found)
    )
    moved = recentring.follow(solver, ahead, state, moved)
    if state.measurement is None:
        return select(live, propose(solver, problem, moved), state)
    waits = state.measurement.left > 0
    later = select(live & ~waits, propose(solver, problem, moved), state)
    return _measure_noise(solver, problem, state, found, later, live)


def _measure_noise(
    solver: Method, problem: FlatProblem, state: Any, found: Evaluation, later: Any, live: Any
) -> Any:
    """Go on with a table of values, or begin one if a rejected trial suggests noise."""
    last, value = state.measurement, lax.stop_gradient(state.point.value)
    goes_on = live & (last.left > 0)
    rejected = ~later.accepted & found.finite & is_close(state.point.x, state.trial, state.progress)
    needed = last.needs_confirming(value, later.progress)

    def next_point() -> tuple[Any, ...]:
        here, trial, noise = lax.stop_gradient(solver._compare(problem, state, found))
        noise = jnp.maximum(noise, state.measured_noise)
        begins = needed | (rejected & contradicts(here, trial, noise, later.progress))
        begins &= (later.status == Status.RUNNING) & last.may_begin(state.steps)
        longer = last.with_point(here, trial, value, problem)
        measurement = select(goes_on, longer, last.begun(later.trial))
        point = measurement.next_point(problem, later.point.x, later.progress)
        return select(goes_on | begins, (measurement, point), (last, later.trial))

    matters = goes_on | (live & (rejected | needed))
    measurement, point = when(matters, next_point, (last, later.trial))
    return replace(
        later,
        trial=point,
        measurement=measurement,
        steps=later.steps + goes_on.astype(jnp.int32),
        evaluations=later.evaluations + jnp.where(goes_on, found.calls, 0).astype(jnp.int32),
    )


def start(solver: Method, problem: FlatProblem, state: Any, found: Evaluation) -> Any:
    point, status = found.point, state.status
    state = replace(
        state,
        point=point,
        reference=point.value,
        accepted=jnp.ones_like(state.accepted),
        evaluations=state.evaluations + found.calls,
        status=jnp.where(found.finite | (status != Status.RUNNING), status, int(Status.NONFINITE)),
        progress=Progress.start(point.x, point.value, state.progress.extent),
    )
    return solver._start(problem, state, found)


def judge(solver: Method, problem: FlatProblem, state: Any, found: Evaluation) -> Any:
    state = replace(state, steps=state.steps + 1, evaluations=state.evaluations + found.calls)
    state = solver._judge(problem, state, found)
    return replace(state, progress=state.progress.after_step(*state.point[:2], state.accepted))


def propose(solver: Method, problem: FlatProblem, state: Any) -> Any:
    running, problem = state.status == Status.RUNNING, problem.in_charts(state.charts)
    state, verdict = solver._propose(problem, state)
    if (checker := solver._checker(problem, state.point.x)) is not None:
        state, verdict = _check_success(checker, problem, state, verdict)
    status, best = jnp.where(running, _status_of(verdict), state.status), state.best
    best_charts = state.best_charts
    if best is not None:
        candidate = solver._candidate(state)
        better = solver._cost(state, candidate) <= solver._cost(state, best)
        found = candidate, state.charts
        best, best_charts = select(state.fresh | better, found, (best, best_charts))
    return replace(
        state,
        trial=jnp.where(status == Status.RUNNING, state.trial, state.point.x),
        optimality=jnp.where(running, state.optimality, jnp.inf),
        status=status,
        fresh=jnp.zeros_like(state.fresh),
        cold=jnp.zeros_like(state.cold),
        best=best,
        best_charts=best_charts,
    )


def _check_success(
    checker: Method, problem: FlatProblem, state: Any, verdict: Verdict
) -> tuple[Any, Verdict]:
    """The test of `tol=None` takes the end of progress as evidence, but a poor part ends it on the
    floor of any narrow valley. So a success is a stall if `checker` gets further from there."""
    wanted = verdict.converged & (state.tol < 0) & (state.status == Status.RUNNING)
    checker, problem, here = lax.stop_gradient((checker, problem, state))
    (x, value, _), precision = here.point, problem.precision

    def gets_further() -> tuple[Flag, Int[Array, ""]]:
        running = lambda run: wanted & run.is_live
        turn = lambda run: advance(checker, problem, run, running(run))
        end = loop(running, turn, checker._blank(problem, x, here.tol), CHECKING_STEPS)
        noise = checker._evidence(problem, end)[0][1] + here.measured_noise + end.measured_noise
        size = jnp.abs(x) + precision ** (1 / 3) * here.progress.extent
        moved = jnp.any(jnp.abs(end.point.x - x) > precision**SAME_ANSWER * size)
        return moved & (end.point.value < value - noise), end.evaluations

    refuted, calls = when(wanted, gets_further, (wanted, 0 * state.evaluations))
    verdict = verdict._replace(converged=verdict.converged & ~refuted)
    state = replace(state, evaluations=state.evaluations + calls)
    return state, verdict._replace(stalled=verdict.stalled | refuted)


def _status_of(verdict: Verdict) -> Int[Array, ""]:
    status = jnp.asarray(Status.RUNNING, jnp.int32)
    for holds, meaning in (  # each overrules those before it
        (verdict.exhausted, Status.MAX_STEPS),
        (verdict.stalled, Status.STALLED),
        (verdict.infeasible, Status.INFEASIBLE),
        (verdict.unbounded, Status.UNBOUNDED),
        (verdict.converged, Status.CONVERGED),
        (verdict.nonfinite, Status.NONFINITE),
    ):
        status = select(holds, jnp.asarray(meaning, jnp.int32), status)
    return status


def step(solver: Method, problem: FlatProblem, state: Any) -> Any:
    """`advance`, with derivatives in both directions. Only they pay for reversible loops."""
    return _step_with_rule((solver, problem, state))


def _step_if_live(inputs: tuple[Method, FlatProblem, Any]) -> Any:
    return advance(*inputs, inputs[2].is_live)


_step_with_rule = eqx.filter_custom_jvp(_step_if_live)


@_step_with_rule.def_jvp
def _step_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    problem = primals[0][1]
    if not any(problem.objective.second) and (advice := diffrax_advice(problem.programs())):
        raise TypeError("The derivative of a step needs the objective's second one." + advice)
    with reversible(), usual_promotion():
        return eqx.filter_jvp(_step_if_live, primals, tangents)


def is_same_problem(solver: Method, problem: FlatProblem, earlier: Any, again: Any) -> Flag:
    """Whether evaluating a state's point `again` gave what it gave before, up to rounding."""
    same = earlier.is_resumable & again.is_resumable & jnp.all(again.point.x == earlier.point.x)
    pairs = zip(solver._evidence(problem, earlier), solver._evidence(problem, again), strict=True)
    for (before, error), (now, _) in pairs:
        same &= jnp.all((now == before) | (jnp.abs(now - before) <= error))
    return same


def resume(solver: Method, problem: FlatProblem, earlier: Any, warm: Any) -> Any:
    """`earlier`, to go on as if it had never stopped, if its `warm` start shows no change."""
    same, kept = is_same_problem(solver, problem, earlier, warm), earlier
    counts = {"steps": kept.steps, "evaluations": kept.evaluations + warm.evaluations}
    kept = solver._reopen(replace(kept, tol=warm.tol, **counts), warm.evaluations)
    # Its verdict, and its trial point, may not stand under the new tolerance and constraints.
    unfinished = (kept.status == Status.RUNNING) & (kept.optimality > warm.tol)
    stands = (unfinished | (warm.tol == earlier.tol)) & (problem.holds(kept.trial))
    return select(same, select(stands, kept, replace(warm, **counts)), warm)


def outcome(solver: Method, problem: FlatProblem, state: Any) -> Outcome:
    """A run that has not ended for a reason of its own returns its best point."""
    candidate, charts = solver._candidate(state), state.charts
    if state.best is not None:
        unfinished = (state.status <= Status.STALLED) & (state.status != Status.CONVERGED)
        candidate, charts = select(unfinished, (state.best, state.best_charts), (candidate, charts))
    found = solver._outcome(problem.in_charts(charts), state, candidate)
    return found._replace(charts=found.charts or charts)


def final_status(state: FlatState) -> Int[Array, ""]:
    return jnp.where(state.status == Status.RUNNING, int(Status.MAX_STEPS), state.status)


class Run(NamedTuple):
    state: Any
    left: Int[Array, ""]  # advances, of which the first only evaluates the start

    @property
    def is_live(self) -> Flag:
        return self.state.is_live & (self.left > 0)


class Job(NamedTuple):
    """A whole solve."""

    solver: Method
    problem: FlatProblem
    start: Any  # a flat vector, or a state to go on from
    tol: Tolerance
    max_steps: Int[Array, ""]

    def begin(self) -> Run:
        state = begin(self.solver, self.problem, self.start, self.tol, self.max_steps >= 0)
        return Run(state, jnp.clip(self.max_steps, 0, 2**31 - 2) + 1)

    def advance(self, run: Run, differentiable: bool = False) -> Run:
        parts, live = (self.solver, self.problem), run.is_live
        state = step(*parts, run.state) if differentiable else advance(*parts, run.state, live)
        if isinstance(self.start, FlatState):
            state = when(run.state.fresh, lambda: resume(*parts, self.start, state), state)
        return Run(state, run.left - live.astype(jnp.int32))
