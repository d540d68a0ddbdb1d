"""Whether a model is written `model(t, parameters)`, as for `curve_fit`, or the other way round."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.arithmetic import Vector
from ..problem.functions import call_model
from ..tracing.narrowing import warn
from ..variables.layout import Start

Curve = Callable[[Vector, Any], Vector]  # of the flat parameters and t

_STATIONARY = 1e-2  # the largest cosine between the residuals and the Jacobian's range


def read_model(model: Any, start: Start, fine: np.ndarray, residuals: Callable[..., Any]) -> Curve:
    """The order that gives a curve on the grid `fine`. If both do, as with one parameter, it is
    the one whose `residuals(curve, x)` show that the parameters are its fit."""

    def call(parameters_first: bool, x: Vector, t: Any) -> Any:
        p, t = start.layout.unflatten(x), jnp.asarray(t)
        values = model(p, t) if parameters_first else call_model(model, t, p)
        if np.shape(values) != t.shape and (parameters_first or np.size(values) != 1):
            raise ValueError(f"it returns shape {np.shape(values)} for t of shape {t.shape}")
        return values

    curve = lambda order: lambda x, t: jnp.broadcast_to(call(order, x, t), np.shape(t))
    x, curves, values, errors = start.vector(), [], [], []
    for parameters_first in (True, False):
        try:
            values.append(call(parameters_first, x, fine))
            curves.append(curve(parameters_first))
        except Exception as error:
            errors.append(error)
    if not curves:
        raise TypeError(
            f"The model gives no curve as model(t, ...) ({errors[1]!r}), nor as "
            f"model(parameters, t) ({errors[0]!r})."
        ) from errors[1]
    if len(curves) == 1 or np.allclose(values[0], values[1], rtol=1e-5, atol=0, equal_nan=True):
        return curves[0]
    # One number is a constant model, unless it is `p[0] * t` with t in the place of p.
    if np.size(values[1]) == 1 and jnp.any(jax.jacfwd(curves[0])(x, fine)):
        return curves[0]
    best = min(curves, key=lambda each: np.nan_to_num(_norm(residuals(each, x)), nan=np.inf))
    if _is_stationary(functools.partial(residuals, best), x):
        return best
    warn(
        "The model gives a curve with its arguments in either order, and the parameters are not "
        "clearly the fit of one, so model(parameters, t) is drawn. To leave no doubt, put the "
        'parameters in a dict: lambda t, p: model(t, p["a"]).',
        UserWarning,
    )
    return curves[0]


def _norm(vector: Any) -> float:
    return float(jnp.linalg.norm(vector))


def _is_stationary(residuals: Callable[[Vector], Vector], x: Vector) -> bool:
    """A curve that does not depend on the parameters is no fit."""
    values, jacobian = np.asarray(residuals(x)), np.asarray(jax.jacfwd(residuals)(x))
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all() and jacobian.any()):
        return False
    change = jacobian @ np.linalg.lstsq(jacobian, values, rcond=None)[0]
    rounding = float(jnp.finfo(x.dtype).eps) ** 0.5 * _norm(jacobian @ np.asarray(x))
    return _norm(change) <= _STATIONARY * _norm(values) + rounding
