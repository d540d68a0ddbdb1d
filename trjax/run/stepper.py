"""The loop of a run that Python drives, to evaluate its functions or to test each step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..status import Status

_MORE_STEPS = 50  # under a second tolerance


class Report(NamedTuple):
    """Where a run stands."""

    found: Any  # the stepper's own result
    x: np.ndarray
    value: float
    optimality: float
    status: Status
    steps: int
    is_iteration: bool = False  # a callback should see the last step
    ratio: float = 0.0  # of the last step, if it was an ordinary one that lowered the value


Stop = Callable[[Report, Report], str | None]  # the reason to stop after a step, if there is one


class Stepper(abc.ABC):
    @abc.abstractmethod
    def start(self, last: Report | None, tol: float | None, steps: int) -> Report:
        """Begin a run, or go on from `last` under another `tol`. It may take up to `steps`."""

    @abc.abstractmethod
    def advance(self, last: Report) -> Report:
        """Take one step."""

    def run(
        self, tol: float | None, max_steps: int, stop: Stop | None, promised: float = np.inf
    ) -> tuple[Report, str | None]:
        """The end, with the reason from `stop`, or "rounding" if `tol` could not be met but the
        test of `tol=None` is. A success goes on to the `promised` optimality, if it can."""
        last, reason = self._follow(None, tol, max_steps, stop)
        # Users ask for tolerances below rounding, and mean "as far as it goes".
        stalled = last.status == Status.STALLED and tol is not None
        if reason or not (
            stalled or (last.status == Status.CONVERGED and last.optimality > promised)
        ):
            return last, reason
        limit = min(max_steps, last.steps + _MORE_STEPS)
        later = self._follow(last, None if stalled else promised, limit, None)[0]
        if later.status != Status.CONVERGED:
            return last, None
        return later, "rounding" if stalled else None

    def _follow(
        self, last: Report | None, tol: float | None, limit: int, stop: Stop | None
    ) -> tuple[Report, str | None]:
        left = max(limit - (last.steps if last else 0), 0)
        report = self.start(last, tol, 0 if stop else left)
        for _ in range(left):  # a noisy function can set the solver's own count back
            if report.status != Status.RUNNING or report.steps >= limit:
                break
            last, report = report, self.advance(report)
            if stop and (reason := stop(last, report)):
                return report, reason
        return report, None
