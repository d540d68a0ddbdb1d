"""`least_squares`, as SciPy spells it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg.blas
import scipy.sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .. import steps
from ..arrays import split_mask
from ..options import LARGEST_DENSE_DEFAULT
from ..problem.differences import SCHEMES, Differencer, Differences, Precision
from ..problem.losses import LOSSES
from ..problem.problem import Problem
from ..solvers.trust_region import TrustRegion
from ._calls import EPSILON, Call, precision_of, read_vector, real_array, warn
from ._checking import CUT_SHORT, Doubt, with_fallback
from ._constraints import Limits, as_keywords, read_sides
from ._fitting import Fit, Sample, run_fit, scale_rows
from ._lifting import checked_trace
from ._running import Ending, Rules, run, watcher

_DEFAULT = 1e-8  # at SciPy's default tolerances, trjax goes as far as the derivatives allow
_CODES = {"gtol": 1, "rounding": 1, "ftol": 2, "xtol": 3, "callback": -2, "failed": -1}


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
    loss: str | Callable[[np.ndarray], np.ndarray] = "linear",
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
    """`scipy.optimize.least_squares`. Unless `jac` is a function, the Jacobian comes from autodiff
    if `fun` is written with JAX, and else from finite differences.

    A tolerance above SciPy's default stops the run early. At or below it, the run goes as far as
    the derivatives allow. An option that cannot be honoured gets a warning that names it.
    """
    x0 = read_vector(x0, "x0")
    limits = read_sides(bounds, len(x0))
    _check(x0, jac, limits, method, loss, f_scale, tr_solver, max_nfev)
    unused = {
        "x_scale": _is_own_scale(x_scale, len(x0)),
        "tr_options": bool(tr_options),
        "workers": not (workers is None or callable(workers) or workers == 1),
    }
    for option in filter(unused.get, unused):  # type: ignore[arg-type]
        warn(f"trjax does not use the option `{option}`.")
    rule = Differences("2-point" if callable(jac) else jac, diff_step, jac_sparsity)
    ftol, gtol = (tol if tol and tol > _DEFAULT else None for tol in (ftol, gtol))
    small_decrease = (lambda before, after: before - after < ftol * before) if ftol else None
    describe = lambda at: OptimizeResult(_fields_of(at.found, at.steps), nit=at.steps)
    watch = None if callback is None else watcher(callback, describe, pair=False)
    rules = Rules(gtol, 10_000, max_nfev and int(max_nfev), small_decrease, xtol, watch, _DEFAULT)

    def attempt(traces: bool) -> tuple[OptimizeResult, Doubt]:
        # Differences are too slow for a large fit of unknown sparsity, so trace it if possible.
        is_large = len(x0) > LARGEST_DENSE_DEFAULT and jac_sparsity is None and not callable(jac)
        call, missing = _without_masked(Call(fun, (x0,), args, kwargs, eager=is_large and traces))
        first = real_array(call.output, fun)
        if first.ndim > 1 or not first.size:
            raise ValueError(
                f"`fun` must return 1 dimension and an entry, not shape {first.shape}."
            )
        if not np.isfinite(first).all():
            raise ValueError("Residuals are not finite in the initial point.")
        rule.check((first.size, len(x0)))
        trace = checked_trace(call, None, limits) if traces and not callable(jac) else None
        lifted = trace and trace.lifted.reshaped((first.size,), "`fun`")
        precision = precision_of(first)
        residuals = lifted.at if lifted else functools.partial(_residuals, call, first.size)
        if callable(jac):
            given = lambda x: jac(x.copy(), *call.args, **call.keywords)
            shape = first.size, len(x0)
            jacobian, error = lambda x, _: _read_jacobian(given(x), shape, missing), 0.0
        elif lifted:
            jacobian, error = lambda x, _: rule.columns.like(lifted.jacobian_at(x)), 0.0
        else:
            evaluate = functools.partial(workers if callable(workers) else map, call.bare())
            jacobian, error = Differencer(rule, evaluate, limits, precision), rule.error(precision)
        fit = Fit(residuals, jacobian, _loss(loss, f_scale), Precision(precision, error))
        start = Sample(fit, x0, np.array(first, float, ndmin=1))
        if lifted and is_large and not callable(loss):
            problem = Problem.least_squares(
                lifted, loss=loss, loss_scale=f_scale, **as_keywords(limits)
            )
            found = _run_compiled(problem, start, rules, tr_solver)
        else:
            # SciPy's first radius, since that often decides which minimum is found.
            radius = (100 if method == "lm" else 1) * math.hypot(*x0.tolist())
            found = run_fit(start, limits, rules, radius, tr_solver == "exact")
        sample, ending, count, jacobians = found
        result = _result_of(sample, ending, count, limits)
        result.njev = None if method == "lm" and not callable(jac) else jacobians
        if trace is None or ending.reason == "callback":
            return result, Doubt.NONE
        slope = None if ending.reason in CUT_SHORT else sample.jacobian.dot
        return result, trace.doubt_at(result.x, slope)

    with jax.enable_x64(True):
        result = with_fallback(attempt, "cost")
    if verbose:
        print(f"{result.message}\nCost {result.cost:g}, {result.nfev} calls.")
    return result


def _check(
    x0: np.ndarray,
    jac: Any,
    limits: Limits,
    method: Any,
    loss: Any,
    f_scale: Any,
    tr_solver: Any,
    most: Any,
) -> None:
    if method not in ("trf", "dogbox", "lm"):
        raise ValueError(f"`method` must be 'trf', 'dogbox' or 'lm', not {method!r}.")
    if not callable(jac) and jac not in SCHEMES:
        raise ValueError(f"`jac` must be a function or one of {SCHEMES}, not {jac!r}.")
    if not callable(loss) and loss not in LOSSES:
        raise ValueError(f"`loss` must be a function or one of {', '.join(LOSSES)}, not {loss!r}.")
    if not 0 < f_scale < np.inf:
        raise ValueError("`f_scale` must be positive and finite.")
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"`tr_solver` must be None, 'exact' or 'lsmr', not {tr_solver!r}.")
    if most is not None and most < 1:
        raise ValueError("`max_nfev` must be None or a positive integer.")
    if method == "lm" and np.isfinite(limits).any():
        raise ValueError("Method 'lm' does not support `bounds`. Use 'trf'.")
    if method == "lm" and loss != "linear":
        raise ValueError("Method 'lm' supports only the linear `loss`. Use 'trf'.")
    if ((x0 < limits[0]) | (x0 > limits[1])).any():
        raise ValueError("The initial guess `x0` is outside of the provided bounds.")


def _is_own_scale(x_scale: Any, size: int) -> bool:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return False
    scale = np.asarray(x_scale)
    is_real = scale.dtype.kind in "iuf" and scale.shape in ((), (size,))
    if not (is_real and np.all((scale > 0) & (scale < np.inf))):
        raise ValueError("`x_scale` must be 'jac', or a positive number for each variable or all.")
    return bool(np.any(scale != 1))


def _without_masked(call: Call) -> tuple[Call, np.ndarray | None]:
    """A residual that is masked at the start is a missing point, and counts as zero. One that only
    becomes so, as `np.ma.log` makes it, marks a point at which the function fails."""
    if not isinstance(call.output, np.ndarray) or type(call.output) is np.ndarray:
        return call, None
    missing = split_mask(call.output)[1]
    if missing is not None and missing.all():
        raise ValueError("Every residual is masked in the initial point.")
    call.function = functools.partial(_filled, call.function, missing)
    call.output = _filled(lambda: call.output, missing)
    return call, missing


def _filled(function: Any, missing: np.ndarray | None, /, *inputs: Any, **keywords: Any) -> Any:
    residuals, mask = split_mask(function(*inputs, **keywords))
    if mask is None:
        return residuals
    return np.where(mask, np.nan if missing is None else np.where(missing, 0, np.nan), residuals)


def _residuals(call: Call, count: int, x: np.ndarray) -> np.ndarray:
    residuals = np.array(real_array(call(x), call.function), float, ndmin=1)
    if residuals.shape != (count,):
        raise ValueError(f"`fun` returned {count} residuals, and then shape {residuals.shape}.")
    return residuals


def _read_jacobian(matrix: Any, shape: tuple[int, int], missing: np.ndarray | None) -> Any:
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    elif not isinstance(matrix, LinearOperator):
        matrix = np.array(real_array(matrix, "`jac`"), float, ndmin=2)
        matrix = matrix.reshape(shape) if shape[1] == 1 and matrix.shape == shape[::-1] else matrix
    if matrix.shape != shape:
        raise ValueError(f"`jac` must return shape {shape}, but returned shape {matrix.shape}.")
    if missing is None:
        return matrix
    if isinstance(matrix, np.ndarray):  # a missing row may hold NaN
        return np.where(missing[:, None], 0, matrix)
    return scale_rows(matrix, 1.0 * ~missing)


def _loss(loss: Any, scale: float) -> Callable[[np.ndarray], tuple[float, Any, Any]]:
    def robust(residuals: np.ndarray) -> tuple[float, Any, Any]:
        if not np.isfinite(residuals).all():
            return np.inf, None, None
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (residuals / scale) ** 2
            rows = loss(squares) if callable(loss) else LOSSES[loss](squares, np)
        if np.shape(rows) != (3, len(squares)):
            raise ValueError(f"`loss` must return shape {(3, len(squares))}, not {np.shape(rows)}.")
        values, slopes, last = np.array(rows, float)
        weights = slopes + 2 * squares * last if callable(loss) else last
        return scale**2 * values.sum() / 2, slopes, weights

    # Unlike NumPy's product, this one does not warn when a distant trial overflows.
    square = lambda residuals: (scipy.linalg.blas.ddot(residuals, residuals) / 2, None, None)
    return square if loss == "linear" else robust


def _run_compiled(
    problem: Problem, start: Sample, rules: Rules, tr_solver: str | None
) -> tuple[Sample, Ending, int, int]:
    """As `run_fit`, with the functions in the compiled solver, which finds the sparsity itself."""
    sample_at = lambda x: Sample(start.fit, x, start.fit.residuals(x))
    if watch := rules.watch:
        rules = rules._replace(watch=lambda at: watch(at._replace(found=sample_at(at.x.copy()))))
    solver = TrustRegion(step={"lsmr": steps.CG(), "exact": steps.Exact()}.get(tr_solver or ""))
    solution, ending = run(problem, start.x, lambda _: solver, rules, 1)
    count = int(solution.steps)
    return sample_at(np.array(solution.x)).linearised(), ending, count, count + 1


def _fields_of(sample: Sample, count: int) -> OptimizeResult:
    """After this `count` of steps."""
    cost, residuals = np.float64(sample.cost), sample.residuals.copy()
    return OptimizeResult(x=sample.x.copy(), cost=cost, fun=residuals, nfev=count + 1)


def _result_of(sample: Sample, ending: Ending, count: int, limits: Limits) -> OptimizeResult:
    """As in SciPy, `jac` is scaled so that J^T J is the Gauss-Newton Hessian under the loss."""
    result, (lower, upper) = _fields_of(sample, count), limits
    x, jacobian, weights = sample.x, sample.jacobian, sample.weights
    result.update(
        jac=jacobian
        if weights is None
        else scale_rows(jacobian, np.maximum(weights, EPSILON) ** 0.5),
        grad=sample.gradient,
        optimality=np.abs(np.minimum(np.maximum(-sample.gradient, lower - x), upper - x)).max(),
        active_mask=np.where(x <= lower, -1, x >= upper),
        status=_CODES.get(ending.reason, 0),
        message=ending.message,
        success=ending.success,
    )
    return result
