"""Going on from a kink that no direction of a search follows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..run.solution import Solution
from ..status import Status
from ._constraints import Limits
from ._running import Ending, Rules

_USUAL_XATOL = 1e-4  # SciPy's default
_EDGE = 0.05  # of the first simplex, as a share of each variable's size

Search = Callable[[np.ndarray, Rules], tuple[Solution, Ending]]


def past_kinks(
    search: Search, function: Callable[..., np.ndarray], x: np.ndarray, limits: Limits, rules: Rules
) -> tuple[Solution, Ending]:
    """Search, and again from any clearly lower point that SciPy's simplex finds from the answer.
    A simplex can align itself with a kink, which fixed directions cannot."""
    steps = calls = 0
    length, budget = min(rules.tol or _USUAL_XATOL, _USUAL_XATOL), rules.max_evaluations

    def left() -> Rules:
        most = None if budget is None else max(budget - calls, 1)
        return rules._replace(max_steps=max(rules.max_steps - steps, 0), max_evaluations=most)

    while True:
        solution, ending = search(x, left())
        steps, calls = steps + int(solution.steps), calls + int(solution.evaluations)
        if not ending.success or calls == budget:
            break
        answer, value = np.array(solution.x), float(solution.value)
        found = _by_simplex(function, answer, limits, length, left().max_evaluations)
        x, calls = found.x, calls + found.nfev
        is_lower = -np.inf < found.fun < value - np.finfo(float).eps ** (2 / 3) * abs(value)
        if not is_lower or np.abs(x - answer).max() <= length:
            break
        if calls == budget:
            solution = dataclasses.replace(solution, x=x, value=found.fun)
            ending = rules.ending(None, Status.MAX_STEPS, steps)
            break
    counts: dict[str, Any] = {"steps": steps, "evaluations": calls}
    return dataclasses.replace(solution, **counts), ending


def _by_simplex(
    function: Callable[..., np.ndarray], x: np.ndarray, limits: Limits, length: float, most: Any
) -> OptimizeResult:
    """Points beyond a bound count as infinite. Clipped to it, they would flatten the simplex."""
    below, above = x - limits[0], limits[1] - x
    edges = np.minimum(_EDGE * np.maximum(np.abs(x), _EDGE), np.maximum(below, above))
    simplex = np.vstack([x, x + np.diag(np.where(above >= edges, edges, -edges))])
    inside = lambda x: function(x) if np.array_equal(x, x.clip(*limits)) else np.inf
    options = {"maxfev": most, "xatol": length, "fatol": np.inf, "adaptive": len(x) > 2}
    options["initial_simplex"] = simplex
    with np.errstate(invalid="ignore"):
        return minimize(inside, x, method="Nelder-Mead", options=options)
