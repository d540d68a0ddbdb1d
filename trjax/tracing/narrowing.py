"""A warning for data that 32 bits cannot hold, as JAX narrows it in silence when x64 is off."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_EXACT = 2**24  # up to here, float32 holds every integer
_LEAST_LEVELS = 2**13  # that float32 must leave between the least entry and the greatest
_HUGE = 1e19  # a larger number stands for infinity


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called trjax, or that had JAX lower a solve."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("trjax.", "jax.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_if_narrowed(given: Sequence[Any], constants: Sequence[Any] = ()) -> None:
    """`given` arrays are as the user made them, and a program's `constants` already narrowed."""
    if jax.enable_x64.value:
        return
    wide = (x for x in given if isinstance(x, np.ndarray | np.generic) and x.dtype.itemsize == 8)
    narrow = (np.asarray(x) for x in constants if not isinstance(x, jax.Array))
    for array in (*filter(_loses_resolution, wide), *filter(_has_lost_resolution, narrow)):
        warn(
            f"JAX computes in 32 bits, which cannot tell apart the entries of this data, of shape "
            f"{array.shape} and near {array.flat[0]:.3g}. Subtract an offset first, or call "
            'jax.config.update("jax_enable_x64", True).',
            UserWarning,
        )


def _range(array: Any) -> tuple[float, float]:
    """Its largest magnitude and its spread, without any NaN."""
    if array.dtype.kind not in "iuf" or not array.size:
        return 0, 0
    low, high = (float(each.reduce(array, axis=None)) for each in (np.fmin, np.fmax))
    return max(-low, high), high - low


def _loses_resolution(array: Any) -> bool:
    size, spread = _range(array)
    if array.dtype.kind in "iu" and size >= 2 ** (31 + (array.dtype.kind == "u")):
        return True
    lost = 0 < spread < _LEAST_LEVELS * size / _EXACT
    return lost and not np.array_equal(array, array.astype(np.float32), equal_nan=True)


def _has_lost_resolution(array: Any) -> bool:
    size, spread = _range(array)
    crowded = array.size > 3 and spread < _LEAST_LEVELS * size / _EXACT
    return array.dtype == np.float32 and _EXACT < size < _HUGE and crowded
