"""Running a solver under SciPy's stopping rules and callbacks."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..api.solve import solve
from ..problem.problem import Problem
from ..run.solution import Solution
from ..status import Status

Watch = Callable[[Any], bool]
_COUNTS = ("steps", "evaluations")
_MORE_STEPS = 50
_MESSAGES = {
    "ftol": "`ftol` termination condition is satisfied.",
    "xtol": "`xtol` termination condition is satisfied.",
    "rounding": "The tolerance is below rounding or noise, and the point is optimal to that.",
    "evaluations": "The maximum number of function evaluations is exceeded.",
    "steps": "The maximum number of iterations is exceeded.",
    "callback": "`callback` raised `StopIteration`.",
}


class Ending(NamedTuple):
    reason: str  # "gtol", "failed", or one of the keys of `_MESSAGES`
    message: str

    @property
    def success(self) -> bool:
        return self.reason in ("gtol", "ftol", "xtol", "rounding")


class Rules(NamedTuple):
    tol: float | None = None
    max_steps: int = 10_000
    max_evaluations: int | None = None
    small_fall: Callable[[float, float], bool] | None = None  # of the values before and after
    xtol: float | None = None
    watch: Watch | None = None  # called after each step; True stops the run
    least_xtol: float = 0.0  # up to here, `xtol` ends no run that makes progress
    promised: float | None = None  # the optimality that a success should have, even with no `tol`

    def most_steps(self, calls: int) -> int:
        """If each takes this many evaluations, as the start does."""
        budget = self.max_evaluations
        return (
            self.max_steps if budget is None else min(self.max_steps, max(budget // calls - 1, 0))
        )

    def early(self, before: float, after: float, old: np.ndarray, new: np.ndarray) -> str | None:
        """The test that holds after a step. Only one that the model foresaw is evidence."""
        if self.small_fall and self.small_fall(before, after):
            return "ftol"
        xtol = self.xtol or 0.0
        is_short = np.linalg.norm(new - old) < xtol * (xtol + np.linalg.norm(new))
        return "xtol" if xtol > self.least_xtol and is_short else None

    def ending(self, reason: str | None, status: Status, steps: int, message: str = "") -> Ending:
        if reason is None and status in (Status.RUNNING, Status.MAX_STEPS):
            reason = "steps" if steps >= self.max_steps else "evaluations"
        reason = reason or ("gtol" if status == Status.CONVERGED else "failed")
        return Ending(reason, _MESSAGES.get(reason) or message or status.message)


def watcher(callback: Any, describe: Callable[[Any], OptimizeResult], pair: bool) -> Watch:
    """With `pair`, the old form is `callback(x, result)`, and returning True stops the run."""
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, not {callback!r}.")
    try:
        named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        named = False

    def watch(progress: Any) -> bool:
        result = describe(progress)
        try:
            if named:
                return bool(callback(intermediate_result=result)) and pair
            if pair:
                return bool(callback(result.x.copy(), result))
            callback(result.x)
        except StopIteration:
            return True
        return False

    return watch


def run(
    problem: Problem, x0: np.ndarray, make: Callable[[Any], Any], rules: Rules, calls: int | None
) -> tuple[Solution, Ending]:
    """`make(budget)` gives the solver. A step takes `calls` evaluations; or None, for a search,
    which keeps to a budget by itself."""
    steps, reason = rules.max_steps if calls is None else rules.most_steps(calls), None
    solver = make(rules.max_evaluations)
    if rules.watch or rules.small_fall or (rules.xtol or 0) > rules.least_xtol:
        solution, reason = _step_by_step(problem, x0, make, rules, steps)
    else:
        solution = solve(problem, x0, solver, tol=rules.tol, max_steps=steps, diff="none")
    if reason is None and solution.status == Status.STALLED:
        # SciPy's users ask for tolerances below rounding, and mean "as far as it goes".
        if rules.tol is not None and (last := _again(problem, solution, solver, None, steps)):
            solution, reason = last, "rounding"
    elif reason is None and solution.success and solution.optimality > (rules.promised or np.inf):
        solution = _again(problem, solution, solver, rules.promised, steps) or solution
    status = Status(int(solution.status))
    return solution, rules.ending(reason, status, int(solution.steps), solution.message)


def _again(problem: Problem, last: Solution, solver: Any, tol: Any, steps: int) -> Solution | None:
    """A few more steps under another tolerance, if they succeed."""
    more = min(steps - int(last.steps), _MORE_STEPS)
    solution = solve(problem, last.x, solver, tol=tol, max_steps=max(more, 0), diff="none")
    counts = {name: getattr(last, name) + getattr(solution, name) for name in _COUNTS}
    return dataclasses.replace(solution, **counts) if solution.success else None


def _step_by_step(
    problem: Problem, x0: np.ndarray, make: Callable[[Any], Any], rules: Rules, steps: int
) -> tuple[Solution, str | None]:
    budget = rules.max_evaluations
    solution = solve(problem, x0, make(budget), tol=rules.tol, max_steps=0, diff="none")
    for _ in range(steps):
        left = None if budget is None else budget - int(solution.evaluations)
        if solution.status != Status.MAX_STEPS or (left is not None and left <= 0):
            break
        last = solution
        solution = solve(problem, last.state, make(left), max_steps=1, diff="none")
        if rules.watch and solution.steps > last.steps and rules.watch(solution):
            return solution, "callback"
        (before, old), (after, new) = ((float(s.value), np.asarray(s.x)) for s in (last, solution))
        foreseen = after < before and solution.state.ratios[0] > 0.25 and not solution.success
        if foreseen and (reason := rules.early(before, after, old, new)):
            return solution, reason
    return solution, None
