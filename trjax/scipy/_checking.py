"""Whether a traced function is the one that the user wrote.

Tracing can change what NumPy code means: an `except` catches JAX's refusal, a write in place makes
a copy, `isinstance` fails. And autodiff sees no slope behind a guard like `where(r > 0, ..., 0)`.
"""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

Function = Callable[[np.ndarray], np.ndarray]

CUT_SHORT = ("steps", "evaluations")  # endings after which no slope is to blame
# Shares of the change over a step, up to which values count as equal, and slopes.
_OF_CHANGE, _OF_SLOPE = 1e-2, 1e-3
_FEASIBLE, _LOWER = 1e-6, 1e-9


class Doubt(enum.IntEnum):
    NONE = 0
    SLOPE = 1  # noise in the function can look like this too
    VALUE = 2


def doubt_at(
    x: np.ndarray,
    start: np.ndarray,
    real: Function,
    traced: Function,
    bounds: tuple[Any, Any],
    precision: float,
    slope: Function | None = None,
) -> Doubt:
    """Compare them at `x` and beside it. `slope` is the traced derivative along a vector."""
    with np.errstate(all="ignore"):
        centre, found = real(x), traced(x)
        noise = precision ** (2 / 3) * _largest(centre)
        gaps, change, doubt = [_gap(centre, found)], 0.0, Doubt.NONE
        for step, other in _steps(x, start, bounds, precision ** (1 / 3)):
            near, far = real(x + step), real(x + other * step)
            gaps.append(_gap(near, traced(x + step)))
            change = max(change, _largest(near - centre), _largest(far - centre))
            # The parabola through the three points. A kink between them shows as curvature.
            quadratic = ((far - centre) / other - (near - centre)) / (other - 1)
            linear = near - centre - quadratic
            limit = noise + _OF_SLOPE * _largest(linear) + 4 * _largest(quadratic)
            if slope and np.isfinite(linear).all() and _gap(linear, slope(step)) > limit:
                doubt = Doubt.SLOPE
    return Doubt.VALUE if max(gaps) > noise + _OF_CHANGE * change else doubt


def are_close(real: np.ndarray, traced: np.ndarray, precision: float) -> bool:
    """A quick test, which right values can fail if their terms cancel."""
    with np.errstate(all="ignore"):
        return _gap(real, traced) <= precision ** (2 / 3) * _largest(real)


def with_fallback(attempt: Callable[[bool], tuple[OptimizeResult, Doubt]], field: str) -> Any:
    """`attempt(True)` may trace. If its answer is in doubt, one without tracing is tried too, and
    they are compared by this `field`."""
    first, doubt = attempt(True)
    if not doubt:
        return first
    second = attempt(False)[0]
    is_lower = second[field] < first[field] - _LOWER * abs(first[field])
    is_better = is_lower and second.get("maxcv", 0) <= _FEASIBLE
    chosen = first if doubt == Doubt.SLOPE and first.success and not is_better else second
    chosen.nfev = first.nfev + second.nfev
    return chosen


def _steps(
    x: np.ndarray, start: np.ndarray, bounds: tuple[Any, Any], share: float
) -> list[tuple[np.ndarray, int]]:
    """Each with the multiple of it that stays within the bounds too: -1, or at a bound 2.

    Variables that a guard may hold get a step of their own, as larger slopes would hide theirs.
    """
    weights = 0.5 + (0.618 * np.arange(1, len(x) + 1)) % 0.5  # unequal, so that nothing cancels
    lengths = share * weights * np.where(np.abs(x) < share, share**0.5, np.abs(x))
    below, above = x - bounds[0], bounds[1] - x
    is_free = np.minimum(below, above) > lengths
    inwards = np.copysign(np.minimum(lengths, np.maximum(below, above) / 4), above - below)
    is_held = (x == start) | (x == 0)
    sides = (is_free, lengths, -1), (~is_free, inwards, 2)
    steps = [(z * (side & group), k) for side, z, k in sides for group in (is_held, ~is_held)]
    return [pair for pair in steps if pair[0].any()]


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0, where=np.isfinite(values)))


def _gap(real: np.ndarray, traced: np.ndarray) -> float:
    if real.size != traced.size:
        return np.inf
    real, traced = real.ravel(), traced.ravel()
    if np.isfinite(gaps := np.abs(real - traced)).all():
        return float(gaps.max(initial=0))
    unlike = (real != traced) & ~(np.isnan(real) & np.isnan(traced))
    return float(np.nan_to_num(gaps[unlike], nan=np.inf).max(initial=0))
