"""`curve_fit`, as SciPy spells it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from ._calls import EPSILON, as_array, dense, read_vector, warn
from ._constraints import Limits, read_sides
from ._least_squares import least_squares
from ._points import Points, read_points

_LEASTSQ_ONLY = ("factor", "diag")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit`. Further keywords are those of `least_squares`, or `maxfev`."""
    start = None if p0 is None else read_vector(p0, "p0")
    limits = read_sides(bounds, _count_parameters(f) if start is None else len(start))
    start = _inside(limits) if start is None else start
    method = method or ("trf" if np.isfinite(limits).any() else "lm")
    checks = nan_policy is None if check_finite is None else check_finite
    points = read_points(xdata, ydata, sigma, checks, nan_policy)
    if method == "lm" and 1 < points.y.size < len(start):
        raise TypeError(
            f"The {len(start)} parameters must not exceed the {points.y.size} data points."
        )
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    for option in filter(kwargs.__contains__, _LEASTSQ_ONLY):
        warn(f"trjax does not use the option `{option}`.")
        del kwargs[option]
    if "maxfev" in kwargs:
        kwargs.setdefault("max_nfev", kwargs.pop("maxfev") or None)
    if noise := kwargs.pop("epsfcn", None):
        kwargs.setdefault("diff_step", max(noise, EPSILON) ** 0.5)
    flipped = bool(kwargs.pop("col_deriv", False))

    def fit(x: Any) -> Any:
        residuals = functools.partial(_residuals, f, x, points)
        slopes = functools.partial(_jacobian, jac, x, flipped, points) if callable(jac) else jac
        return least_squares(residuals, start, slopes or "2-point", limits, method, **kwargs)

    models = [f, jac] if callable(jac) else [f]
    with jax.enable_x64(True):
        result = fit(x := points.x_for(models, start))
        if x is points.x and (x := points.x_for(models, result.x)) is not points.x:
            result = fit(x)  # the start hid the difference
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    covariance = _covariance(result, limits[0] < limits[1], absolute_sigma, method)
    if not full_output:
        return result.x, covariance
    details = {"nfev": result.nfev, "fvec": result.fun}
    if method == "lm":
        details |= _minpack_fields(result)
    return result.x, covariance, details, result.message, result.status


def _minpack_fields(result: Any) -> dict[str, np.ndarray]:
    """J[:, ipvt] = Q R, where R is the upper triangle of fjac.T, and qtf = Q^T fvec."""
    orthogonal, triangle, order = scipy.linalg.qr(dense(result.jac), mode="economic", pivoting=True)
    padded = np.zeros(result.jac.shape)
    padded[: len(triangle)] = triangle
    return {"fjac": padded.T, "ipvt": order, "qtf": orthogonal.T @ result.fun}


def _whitened(factor: Any, values: Any) -> Any:
    if factor.ndim < 2:
        return (values.T / factor).T
    library: Any = jax.scipy if isinstance(values, jax.Array) else scipy
    return library.linalg.solve_triangular(factor, values, lower=True, check_finite=False)


def _residuals(model: Any, x: Any, points: Points, parameters: Any) -> Any:
    values = model(x, *parameters)
    values = values if type(values) is np.ndarray else as_array(values)
    gaps = (values if points.kept is None or values.size == 1 else values[points.kept]) - points.y
    return gaps if points.factor is None else _whitened(points.factor, gaps)


def _jacobian(model: Any, x: Any, flipped: bool, points: Points, parameters: Any) -> Any:
    matrix = as_array(model(x, *parameters))
    matrix = matrix.T if flipped else matrix
    matrix = matrix if points.kept is None else matrix[points.kept]
    return matrix if points.factor is None else _whitened(points.factor, matrix)


def _count_parameters(model: Callable[..., Any]) -> int:
    parameters = inspect.signature(model).parameters.values()
    count = sum(
        each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in parameters
    )
    if count < 2:
        raise ValueError("Unable to determine the number of fit parameters. Pass `p0`.")
    return count - 1


def _inside(limits: Limits) -> np.ndarray:
    """One; or one inside a single bound; or midway between two."""

    def start(lower: float, upper: float) -> float:
        if lower > -np.inf:
            return (lower + upper) / 2 if upper < np.inf else lower + 1
        return upper - 1 if upper < np.inf else 1.0

    return np.array(list(map(start, *(side.tolist() for side in limits))))


def _covariance(result: Any, free: np.ndarray, absolute: bool, method: str) -> np.ndarray:
    """A parameter that equal bounds fix has no variance, and uses no degree of freedom."""
    jacobian = dense(result.jac)
    if free.all():
        return _inverse(jacobian, result.cost, absolute, method)
    matrix = np.zeros((len(free), len(free)))
    if free.any():
        matrix[np.ix_(free, free)] = _inverse(jacobian[:, free], result.cost, absolute, method)
    return matrix


def _inverse(jacobian: np.ndarray, cost: float, absolute: bool, method: str) -> np.ndarray:
    """Of a singular fit, SciPy's 'lm' gives infinity, and its other methods a pseudo-inverse."""
    count, size = jacobian.shape
    lengths = np.sqrt((jacobian**2).sum(axis=0))
    if np.isfinite(lengths).all() and (absolute or count > size):
        variance = 1 if absolute else 2 * cost / (count - size)
        if count >= size and lengths.all():
            _, values, vectors, _ = scipy.linalg.lapack.dgesdd(jacobian / lengths, full_matrices=0)
            if values[-1] > count * EPSILON * values[0]:
                half = vectors / values[:, None] / lengths
                return variance * half.T @ half
        if method != "lm":
            half = scipy.linalg.pinv(jacobian)
            return variance * half @ half.T
    warn("Covariance of the parameters could not be estimated")
    return np.full((size, size), np.inf)
