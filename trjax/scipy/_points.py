"""The data of `curve_fit`, without the points that are missing."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import is_array_like, is_masked, read_array
from ._calls import as_array


class Points(NamedTuple):
    x: Any  # an array of floats, or whatever else the model takes
    labelled: list[Any]  # x as the user's pandas or xarray object: in floats, and as it was
    y: np.ndarray
    factor: np.ndarray | None  # the standard deviations, or the covariance's Cholesky factor
    kept: np.ndarray | None  # of the model's outputs, if x still has the missing points

    def x_for(self, models: Sequence[Any], parameters: np.ndarray) -> Any:
        """SciPy hands a labelled x to the model. An array is far quicker, if it gives the same."""
        outputs = lambda x: [as_array(model(x, *parameters)) for model in models]
        for labelled in self.labelled:
            with contextlib.suppress(Exception):  # a model in JAX takes only the array
                expected = outputs(labelled)
                with contextlib.suppress(Exception):
                    if all(map(np.array_equal, outputs(self.x), expected)):
                        return self.x
                return labelled
        return self.x


def read_points(xdata: Any, ydata: Any, sigma: Any, checks: bool, policy: Any) -> Points:
    """A masked point is always left out, and a NaN as `policy` says."""
    if policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy` must be None, 'raise' or 'omit', not {policy!r}.")
    (x, labelled), y = _read_x(xdata), _floats(ydata)
    errors = None if sigma is None else _floats(sigma)
    is_array = isinstance(x, np.ndarray) and x.dtype == float
    if errors is not None and errors.size > 1 and errors.shape not in ((y.size,), (y.size,) * 2):
        raise ValueError(f"`sigma` has incorrect shape {errors.shape}, for {y.size} data points.")
    omits = policy == "omit" and not checks
    gaps = [np.isnan(y)] if omits or _has_mask(ydata) else []
    if is_array and (omits or _has_mask(xdata)) and np.isnan(x).any():
        gaps.append(np.isnan(x).reshape(-1, *y.shape).any(axis=0))
    if errors is not None and is_masked(sigma):
        gaps.append(np.isnan(errors.diagonal() if errors.ndim == 2 else errors).reshape(y.shape))
    kept = ~np.any(gaps, axis=0) if gaps and np.any(gaps) else None
    if kept is not None:
        y = y[kept]
        if errors is not None and errors.size > 1:
            errors = errors[np.ix_(*[kept.ravel()] * errors.ndim)]
        if is_array and (omits or not np.isfinite(x).all()):
            labelled = [each[kept] if x.ndim == 1 else each[..., kept] for each in labelled]
            x, kept = x[..., kept], None
    for name, array in ({"ydata": y} | ({"xdata": x} if is_array else {})).items():
        if (checks and not np.isfinite(array).all()) or (
            policy == "raise" and np.isnan(array).any()
        ):
            raise ValueError(f"`{name}` must not contain infs or NaNs. See `nan_policy`.")
    if not y.size:
        raise ValueError("`ydata` must not be empty.")
    return Points(x, labelled, y, _factor_of(errors), kept)


def _floats(values: Any) -> np.ndarray:
    return np.array(read_array(values), float)


def _has_mask(values: Any) -> bool:
    return any(map(is_masked, values)) if isinstance(values, list | tuple) else is_masked(values)


def _read_x(given: Any) -> tuple[Any, list[Any]]:
    """A table, a column of text or any other object goes to the model as it is."""
    if not (isinstance(given, list | tuple) or is_array_like(given)):
        return given, []
    if isinstance(given, list | tuple | np.ndarray | np.generic | jax.Array):
        return _floats(given), []
    try:
        x, is_whole = _floats(given), np.asarray(given).dtype.kind in "iu"
    except (TypeError, ValueError):
        return given, []
    return x, [given.astype(float), given] if is_whole and hasattr(given, "astype") else [given]


def _factor_of(sigma: np.ndarray | None) -> np.ndarray | None:
    if sigma is None or sigma.size == 1:
        return None if sigma is None else sigma.reshape(1)
    try:
        return sigma if sigma.ndim == 1 else np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
