"""`least_squares`, as SciPy spells it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from .. import steps
from ..problem.losses import LOSSES
from ..problem.problem import Problem
from ..run.solution import Solution
from ..solvers.search import GeneratingSetSearch
from ..solvers.trust_region import TrustRegion
from ._constraints import Limits, read_sides
from ._functions import DIFFERENCES, Lifted, Lifter, jacobian_at, read_vector, warn, warn_of_search
from ._running import Rules, run, watcher

_DEFAULT = 1e-8  # at SciPy's default tolerances, trjax goes as far as float64 allows
_CODES = {"gtol": 1, "ftol": 2, "xtol": 3, "callback": -2, "failed": -1}


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _DEFAULT,
    xtol: float | None = _DEFAULT,
    gtol: float | None = _DEFAULT,
    x_scale: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """`scipy.optimize.least_squares`. A `jac` that is not a function comes from autodiff.

    A tolerance above SciPy's default stops the run early. At or below it, the run goes as far as
    float64 allows. An option that cannot be honoured gets a warning that names it.
    """
    x0 = read_vector(x0, "x0")
    limits = read_sides(bounds, len(x0))
    _check(x0, jac, limits, method, loss, tr_solver, max_nfev)
    unused = {
        "x_scale": not (x_scale is None or np.all(x_scale == "jac") or np.all(x_scale == 1)),
        "diff_step": diff_step is not None,
        "tr_options": bool(tr_options),
        "jac_sparsity": jac_sparsity is not None,
        "workers": workers is not None,
    }
    for option in filter(unused.get, unused):  # type: ignore[arg-type]
        warn(f"trjax does not use the option `{option}`.")
    with jax.enable_x64(True), Lifter() as lifter:
        residuals = lifter.lift(fun, (x0,), args, kwargs)
        if len(residuals.shape) > 1:
            raise ValueError(f"`fun` must return at most 1 dimension, not shape {residuals.shape}.")
        residuals = residuals.reshaped((residuals.size,), "`fun`")
        if callable(jac):
            residuals = residuals.given(lifter.lift(jac, (x0,), args, kwargs), "`jac`", len(x0))
        if not np.isfinite(residuals.plain(x0)).all():
            raise ValueError("Residuals are not finite in the initial point.")

        ftol, xtol, gtol = (tol if tol and tol > _DEFAULT else None for tol in (ftol, xtol, gtol))
        small_fall = lambda before, after: before - after < (ftol or 0) * before
        describe = lambda solution: _progress_of(solution, residuals)
        watch = watcher(callback, describe, pair=False) if callback else None
        rules = Rules(
            gtol, 10_000, max_nfev and int(max_nfev), small_fall if ftol else None, xtol, watch
        )
        step = {"lsmr": steps.CG(), "exact": steps.Exact()}.get(tr_solver or "")
        make: Any = lambda _: TrustRegion(step=step)
        if residuals.is_opaque:
            warn_of_search(["`fun`"])
            make = lambda budget: GeneratingSetSearch(poll="complete", max_evaluations=budget)
            rules = rules._replace(tol=None, small_fall=None, xtol=None)
        sides = {"lower": limits[0], "upper": limits[1]} if np.isfinite(limits).any() else {}
        problem = Problem.least_squares(residuals, loss=loss, loss_scale=f_scale, **sides)
        found = run(problem, x0, make, rules)
        result = describe(found.solution)
        _add_derivatives(result, residuals, limits, loss, f_scale)
    del result["nit"]
    result.update(
        njev=None if residuals.is_opaque else result.nfev,
        status=_CODES.get(found.reason, 0),
        message=found.message,
        success=found.success,
    )
    if verbose:
        print(f"{result.message}\nCost {result.cost:g}, {result.nfev} calls.")
    return result


def _check(
    x0: np.ndarray, jac: Any, limits: Limits, method: Any, loss: Any, tr_solver: Any, most: Any
) -> None:
    if method not in ("trf", "dogbox", "lm"):
        raise ValueError(f"`method` must be 'trf', 'dogbox' or 'lm', not {method!r}.")
    if not callable(jac) and jac not in DIFFERENCES:
        raise ValueError(f"`jac` must be a function or one of {DIFFERENCES}, not {jac!r}.")
    if callable(loss) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {', '.join(LOSSES)}; a function is not supported.")
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"`tr_solver` must be None, 'exact' or 'lsmr', not {tr_solver!r}.")
    if most is not None and most < 1:
        raise ValueError("`max_nfev` must be None or a positive integer.")
    if method == "lm" and np.isfinite(limits).any():
        raise ValueError("Method 'lm' does not support `bounds`. Use 'trf'.")
    if method == "lm" and loss != "linear":
        raise ValueError("Method 'lm' supports only the linear `loss`. Use 'trf'.")
    if np.any((x0 < limits[0]) | (x0 > limits[1])):
        raise ValueError("The initial guess `x0` is outside of the provided bounds.")


def _progress_of(solution: Solution, residuals: Lifted) -> OptimizeResult:
    x, counts = (
        np.array(solution.x),
        {"nit": int(solution.steps), "nfev": int(solution.evaluations)},
    )
    return OptimizeResult(
        x=x, cost=np.float64(solution.value), fun=np.array(residuals.plain(x)), **counts
    )


def _add_derivatives(
    result: OptimizeResult, residuals: Lifted, limits: Limits, loss: str, scale: float
) -> None:
    """As in SciPy, `jac` is scaled so that J^T J is the Gauss-Newton Hessian under the loss."""
    x, jacobian = result.x, jacobian_at(residuals, result.x, limits)
    squares = (result.fun / scale) ** 2
    slopes, weights = LOSSES[loss].slope(squares), LOSSES[loss].curvature(squares)
    result.jac = np.sqrt(np.maximum(weights, np.finfo(float).eps))[..., None] * jacobian
    result.grad = (np.asarray(slopes) * result.fun) @ jacobian
    result.optimality = np.max(np.abs(np.clip(-result.grad, limits[0] - x, limits[1] - x)))
    result.active_mask = np.where(x <= limits[0], -1, np.where(x >= limits[1], 1, 0))
