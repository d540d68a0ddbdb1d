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
from ..solvers.base import AbstractSolver
from ..status import Status

Watch = Callable[[Solution], bool]
_COUNTS = ("steps", "evaluations")


class Rules(NamedTuple):
    tol: float | None = None
    max_steps: int = 10_000
    max_evaluations: int | None = None
    small_fall: Callable[[float, float], bool] | None = None  # of the values before and after
    xtol: float | None = None
    watch: Watch | None = None  # called after each step; True stops the run


class Run(NamedTuple):
    solution: Solution
    reason: str  # "gtol", "ftol", "xtol", "steps", "evaluations", "callback" or "failed"

    @property
    def success(self) -> bool:
        return self.reason in ("gtol", "ftol", "xtol")

    @property
    def message(self) -> str:
        return {
            "ftol": "`ftol` termination condition is satisfied.",
            "xtol": "`xtol` termination condition is satisfied.",
            "evaluations": "The maximum number of function evaluations is exceeded.",
            "steps": "The maximum number of iterations is exceeded.",
            "callback": "`callback` raised `StopIteration`.",
        }.get(self.reason, self.solution.message)


def watcher(callback: Any, describe: Callable[[Solution], OptimizeResult], pair: bool) -> Watch:
    """With `pair`, the old form is `callback(x, result)`, and returning True stops the run."""
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, not {callback!r}.")
    try:
        named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        named = False

    def watch(solution: Solution) -> bool:
        try:
            if named:
                return bool(callback(intermediate_result=describe(solution))) and pair
            if pair:
                return bool(callback(np.array(solution.x), describe(solution)))
            callback(np.array(solution.x))
        except StopIteration:
            return True
        return False

    return watch


def run(problem: Problem, x0: np.ndarray, make: Callable[[Any], Any], rules: Rules) -> Run:
    """`make(budget)` gives the solver. Only a search keeps to a budget by itself."""
    solver: AbstractSolver | None = make(rules.max_evaluations)
    searches = solver is not None and not solver._needs_derivatives()
    steps = rules.max_steps
    if rules.max_evaluations is not None and not searches:
        steps = min(steps, rules.max_evaluations - 1)
    if rules.watch or rules.small_fall or rules.xtol:
        solution, reason = _step_by_step(problem, x0, make, rules, steps)
    else:
        solution = solve(problem, x0, solver, tol=rules.tol, max_steps=steps, diff="none")
        reason = None
    stalled = reason is None and solution.status == Status.STALLED
    if stalled and rules.tol is not None and rules.max_evaluations is None:
        # SciPy's users ask for tolerances below rounding, and mean "as far as it goes".
        last = solve(problem, solution.x, solver, max_steps=50, diff="none")
        if last.success:
            counts = {name: getattr(last, name) + getattr(solution, name) for name in _COUNTS}
            solution, reason = dataclasses.replace(last, **counts), "xtol"
    if reason is None and solution.status == Status.MAX_STEPS:
        reason = "steps" if solution.steps >= rules.max_steps else "evaluations"
    return Run(solution, reason or ("gtol" if solution.success else "failed"))


def _step_by_step(
    problem: Problem, x0: np.ndarray, make: Callable[[Any], Any], rules: Rules, steps: int
) -> tuple[Solution, str | None]:
    budget = rules.max_evaluations
    solution = solve(problem, x0, make(budget), tol=rules.tol, max_steps=0, diff="none")
    for _ in range(steps):
        left = None if budget is None else budget - int(solution.evaluations)
        if solution.status != Status.MAX_STEPS or (left is not None and left <= 0):
            break
        last, solution = (
            solution,
            solve(problem, solution.state, make(left), max_steps=1, diff="none"),
        )
        if rules.watch and solution.steps > last.steps and rules.watch(solution):
            return solution, "callback"
        (before, old), (after, new) = ((float(s.value), np.asarray(s.x)) for s in (last, solution))
        # As in SciPy, only a step that the model foresaw is evidence.
        if after < before and solution.state.ratios[0] > 0.25 and not solution.success:
            if rules.small_fall and rules.small_fall(before, after):
                return solution, "ftol"
            if rules.xtol and np.linalg.norm(new - old) < rules.xtol * (
                rules.xtol + np.linalg.norm(new)
            ):
                return solution, "xtol"
    return solution, None
