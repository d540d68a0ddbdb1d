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
from ..run.stepper import Report, Stepper
from ..status import Status

Watch = Callable[[Report], bool]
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
    small_decrease: Callable[[float, float], bool] | None = None  # of the values before and after
    xtol: float | None = None
    watch: Watch | None = None  # called after each step; True stops the run
    least_xtol: float = 0.0  # up to here, `xtol` ends no run that makes progress
    promised: float = np.inf  # the optimality that a success should have, even with no `tol`

    def run(self, stepper: Stepper, calls: int | None) -> tuple[Report, str | None]:
        """The start and each step take `calls` evaluations; or None, for a search, which keeps to
        a budget by itself."""
        steps, budget = self.max_steps, self.max_evaluations
        if calls is not None and budget is not None:
            steps = min(steps, max(budget // calls - 1, 0))
        has_tests = self.watch or self.small_decrease or (self.xtol or 0) > self.least_xtol
        return stepper.run(self.tol, steps, self._stop if has_tests else None, self.promised)

    def _stop(self, old: Report, new: Report) -> str | None:
        if self.watch and new.is_iteration and self.watch(new):
            return "callback"
        if not new.ratio > 0.25:  # a small step is evidence only if the model predicted it well
            return None
        if self.small_decrease and self.small_decrease(old.value, new.value):
            return "ftol"
        xtol = self.xtol or 0.0
        is_short = np.linalg.norm(new.x - old.x) < xtol * (xtol + np.linalg.norm(new.x))
        return "xtol" if xtol > self.least_xtol and is_short else None

    def ending(self, reason: str | None, status: Status, steps: int, message: str = "") -> Ending:
        if reason is None and status in (Status.RUNNING, Status.MAX_STEPS):
            reason = "steps" if steps >= self.max_steps else "evaluations"
        reason = reason or ("gtol" if status == Status.CONVERGED else "failed")
        return Ending(reason, _MESSAGES.get(reason) or message or status.message)


def watcher(callback: Any, describe: Callable[[Report], OptimizeResult], pair: bool) -> Watch:
    """With `pair`, the old form is `callback(x, result)`, and returning True stops the run."""
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, not {callback!r}.")
    try:
        named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        named = False

    def watch(report: Report) -> bool:
        result = describe(report)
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
    """`make(budget)` gives the solver."""
    end, reason = rules.run(_Solving(problem, x0, make, rules.max_evaluations), calls)
    return end.found, rules.ending(reason, end.status, end.steps, end.found.message)


@dataclasses.dataclass
class _Solving(Stepper):
    """Any solver, which reaches functions in NumPy by callbacks."""

    problem: Problem
    x0: np.ndarray
    make: Callable[[Any], Any]
    budget: int | None

    def start(self, last: Report | None, tol: float | None, steps: int) -> Report:
        x, solver = last.x if last else self.x0, self.make(self.budget)
        found = solve(self.problem, x, solver, tol=tol, max_steps=steps, diff="none")
        if last:
            calls = last.found.evaluations + found.evaluations
            found = dataclasses.replace(found, steps=last.steps + found.steps, evaluations=calls)
        return self._report(found)

    def advance(self, last: Report) -> Report:
        left = None if self.budget is None else self.budget - int(last.found.evaluations)
        if left is not None and left <= 0:
            return last._replace(status=Status.MAX_STEPS, is_iteration=False, ratio=0.0)
        found = solve(self.problem, last.found.state, self.make(left), max_steps=1, diff="none")
        new = self._report(found)
        fell = new.value < last.value and new.status != Status.CONVERGED
        ratio = np.asarray(found.state.ratios)[0] if fell else 0.0
        return new._replace(is_iteration=new.steps > last.steps, ratio=ratio)

    def _report(self, found: Solution) -> Report:
        # At the limit of one call of `solve`, the state is still running.
        status = int(found.state.status if found.status == Status.MAX_STEPS else found.status)
        measures = float(found.value), float(found.optimality)
        return Report(found, np.asarray(found.x), *measures, Status(status), int(found.steps))
