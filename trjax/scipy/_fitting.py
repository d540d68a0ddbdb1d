"""A fit whose loop is in Python, so that its functions are called just as SciPy calls them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgeqrf
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..options import LARGEST_DENSE_DEFAULT
from ..problem.differences import Precision
from ..problem.objective import LEAST_WEIGHT
from ..run.fit_step import FitStep, Form
from ..run.stepper import Report, Stepper
from ..solvers.trust_region.constants import MOST_JACOBIAN_ENTRIES
from ..status import Status
from ._calls import dense
from ._lifting import Places
from ._running import Ending, Rules

_LARGEST_FACTORED = 2000  # variables, if the Jacobian is dense
_PROBES = 15


class Fit(NamedTuple):
    """The functions of a fit, in NumPy."""

    residuals: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray, np.ndarray], Any]  # of x and the residuals there
    # Of the residuals: the cost, and for each one rho' and rho' + 2 z rho'', or None for ones.
    loss: Callable[[np.ndarray], tuple[float, Any, Any]]
    precision: Precision


class Sample:
    """A point of a fit. It is `linearised` only if the solver may move there."""

    rows: Any = None  # the Jacobian, with the weights of the model

    def __init__(self, fit: Fit, x: np.ndarray, residuals: np.ndarray) -> None:
        self.fit, self.x, self.residuals = fit, x, residuals
        self.cost, self.slopes, self.weights = fit.loss(residuals)

    def linearised(self) -> "Sample":
        self.jacobian = self.rows = self.fit.jacobian(self.x, self.residuals)
        weighted = self.residuals if self.slopes is None else self.slopes * self.residuals
        self.gradient = self.jacobian.T @ weighted
        if self.slopes is not None:
            weights = np.maximum(self.weights, LEAST_WEIGHT * self.slopes)
            self.rows = scale_rows(self.jacobian, np.sqrt(weights))
        return self


def scale_rows(matrix: Any, factors: np.ndarray) -> Any:
    """The result is of the type of `matrix`."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    diagonal = scipy.sparse.diags_array(factors)
    return (aslinearoperator(diagonal) if isinstance(matrix, LinearOperator) else diagonal) @ matrix


def run_fit(
    first: Sample, bounds: Any, rules: Rules, radius: float, exact: bool
) -> tuple[Sample, Ending, int, int]:
    """The answer, with the numbers of steps and of Jacobians. Reports hold a `Sample`. If `exact`,
    even a large Jacobian is factored."""
    with Places() as places:
        stepper = _Fitting(first.linearised(), bounds, radius, exact, places)
        end, reason = rules.run(stepper, 1)
    sample = stepper.best if stepper.escapes and reason != "callback" else end.found
    return sample, rules.ending(reason, end.status, end.steps), stepper.steps, stepper.jacobians


class _Fitting(Stepper):
    def __init__(
        self, first: Sample, bounds: Any, radius: float, exact: bool, places: Places
    ) -> None:
        (count, size), is_array = first.jacobian.shape, isinstance(first.jacobian, np.ndarray)
        most = _LARGEST_FACTORED if is_array else LARGEST_DENSE_DEFAULT
        self.is_dense = exact or (size <= most and size * count <= MOST_JACOBIAN_ENTRIES)
        product = None if self.is_dense else places.place(self._product, (size,))
        is_bounded = bool(np.isfinite(bounds).any())
        form = Form(size, is_bounded, count >= size, first.fit.precision, product)
        self.step, self.places = FitStep(form, first.x, bounds, radius), places
        self.here = self.trial = self.best = first
        self.steps, self.jacobians, self.escapes = 0, 1, 0

    def start(self, last: Report | None, tol: float | None, steps: int) -> Report:
        self.step.tol[0] = -1 if tol is None else tol
        return last._replace(status=Status.RUNNING) if last else self._judge()

    def advance(self, last: Report) -> Report:
        fit, x = self.here.fit, self.step.trial.copy()
        self.trial, self.steps = Sample(fit, x, fit.residuals(x)), self.steps + 1
        if self.trial.cost <= self.ceiling:
            self.trial, self.jacobians = self.trial.linearised(), self.jacobians + 1
        return self._judge()

    def _judge(self) -> Report:
        step, trial = self.step, self.trial
        step.value[0] = trial.cost
        if trial.rows is not None:
            step.gradient[:] = trial.gradient
            part = _triangle(trial.rows) if self.is_dense else _column_squares(trial.rows)
            step.curvature[: len(part)] = part
        # Leaving a possible saddle goes uphill, which SciPy's callbacks do not expect.
        is_shown = not self.escapes or trial.cost < self.best.cost
        status, accepted, ratio, optimality, self.escapes, self.ceiling = step()
        if self.places.error:
            raise self.places.error
        if accepted:
            self.here, self.best = trial, trial if trial.cost <= self.best.cost else self.best
        here, status = self.here, Status(status)
        ratio = ratio if accepted and status == Status.RUNNING and not self.escapes else 0.0
        is_shown &= accepted > 0
        return Report(here, here.x, here.cost, optimality, status, self.steps, is_shown, ratio)

    def _product(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        rows = (self.here if np.array_equal(x, self.here.x) else self.trial).rows
        return rows.T @ (rows @ vector)


def _triangle(matrix: Any) -> np.ndarray:
    """The rows of R in J = QR, above entries that mean nothing."""
    return dgeqrf(dense(matrix))[0][: matrix.shape[1]].ravel()


def _column_squares(matrix: Any) -> np.ndarray:
    """The diagonal of J^T J. That of an operator is an estimate, from random signs."""
    if not isinstance(matrix, LinearOperator):
        return (matrix**2).sum(axis=0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[0], _PROBES))
    return np.mean((matrix.T @ signs) ** 2, axis=1)
