"""A fit whose loop is in Python, so that its functions are called just as SciPy calls them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgeqrf
from scipy.sparse.linalg import LinearOperator

from ..options import LARGEST_DENSE_DEFAULT
from ..problem.differences import Precision
from ..problem.objective import LEAST_WEIGHT
from ..solvers.trust_region.constants import MOST_JACOBIAN_ENTRIES
from ..status import Status
from ._calls import dense
from ._lifting import Places
from ._running import Ending, Rules
from ._stepper import Form, stepper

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
        pulls = self.residuals if self.slopes is None else self.slopes * self.residuals
        self.gradient = self.jacobian.T @ pulls
        if self.slopes is not None:
            self.rows = self.weighted(np.maximum(self.weights, LEAST_WEIGHT * self.slopes))
        return self

    def weighted(self, weights: np.ndarray) -> Any:
        """W^(1/2) J, of the type of J."""
        roots = np.sqrt(weights)
        if isinstance(self.jacobian, np.ndarray):
            return roots[:, None] * self.jacobian
        diagonal = scipy.sparse.diags_array(roots)
        if isinstance(self.jacobian, LinearOperator):
            diagonal = scipy.sparse.linalg.aslinearoperator(diagonal)
        return diagonal @ self.jacobian

    def triangle(self) -> np.ndarray:
        """The rows of R in J = QR, above entries that mean nothing."""
        return dgeqrf(dense(self.rows))[0][: len(self.x)]


class Progress(NamedTuple):
    sample: Sample
    steps: int
    jacobians: int


def run_fit(
    first: Sample, bounds: Any, rules: Rules, radius: float, exact: bool
) -> tuple[Progress, Ending]:
    """`rules.watch` gets a `Progress`. If `exact`, even a large Jacobian is factored."""
    steps, jacobians = 0, 1
    (count, size), fit, here = first.linearised().jacobian.shape, first.fit, first
    most = _LARGEST_FACTORED if isinstance(first.jacobian, np.ndarray) else LARGEST_DENSE_DEFAULT
    is_dense = exact or (size <= most and size * count <= MOST_JACOBIAN_ENTRIES)
    trial, best, reason = first, first, None

    def product(x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        rows = (here if np.array_equal(x, here.x) else trial).rows
        return rows.T @ (rows @ vector)

    with Places() as places:
        is_bounded = bool(np.isfinite(bounds).any())
        place = None if is_dense else places.place(product, (size,))
        solver = stepper(Form(size, is_bounded, count >= size, fit.precision, place))
        step, cost, gradient, curvature = solver.start(first.x, bounds, rules.tol, radius)
        at, most = solver.places, rules.most_steps(1)
        while True:
            cost[0] = trial.cost
            if trial.rows is not None:
                gradient[:] = trial.gradient
                part = trial.triangle().ravel() if is_dense else _column_squares(trial.rows)
                curvature[: len(part)] = part
            state, last = step(), here
            here, status = trial if state[at.accepted] else here, int(state[at.status])
            if here is not last:
                best = min(here, best, key=lambda sample: sample.cost)
                if rules.watch and rules.watch(Progress(here, steps, jacobians)):
                    reason = "callback"
                elif status == Status.RUNNING and state[at.ratio] > 0.25 and not state[at.escape]:
                    reason = rules.early(last.cost, here.cost, last.x, here.x)
            if reason or places.error or status != Status.RUNNING or steps >= most:
                break
            x, steps = state[at.trial].copy(), steps + 1
            trial = Sample(fit, x, fit.residuals(x))
            if trial.cost <= state[at.ceiling]:
                trial, jacobians = trial.linearised(), jacobians + 1
    if status == Status.CONVERGED and rules.tol is not None and state[at.tol] < 0:
        reason = reason or "rounding"
    here = best if state[at.escape] and reason != "callback" else here
    return Progress(here, steps, jacobians), rules.ending(reason, Status(status), steps)


def _column_squares(matrix: Any) -> np.ndarray:
    """The diagonal of J^T J. That of an operator is an estimate, from random signs."""
    if not isinstance(matrix, LinearOperator):
        return (matrix**2).sum(axis=0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[0], _PROBES))
    return np.mean((matrix.T @ signs) ** 2, axis=1)
