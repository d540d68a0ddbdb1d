"""Users' data as plain arrays, which every entry point makes of it before JAX sees it.

JAX refuses a mask or a foreign byte order only when it compiles. Once it has met an array of that
shape, it reads the raw bytes. And `np.asarray` drops a mask in silence.
"""

import numbers
import sys
from typing import Any

import jax
import numpy as np

_OF_TABLES = ("columns", "data_vars")  # attributes, in pandas or Astropy and in xarray


def read_array(value: Any) -> Any:
    """Anything that NumPy can make an array of, with NaN for a missing entry.

    A JAX array stays as it is. So does the dtype, as far as JAX has it and it can hold the NaN.
    """
    if isinstance(value, jax.Array):
        return value
    if type(value) is np.ndarray and value.dtype.isnative and value.dtype.char not in "OgG":
        return value
    if isinstance(value, list | tuple):
        value = [
            read_array(x)[()] if isinstance(x, list | tuple | np.ndarray) else x for x in value
        ]
    array, mask = split_mask(value)
    if mask is None:
        return array
    return np.where(mask, np.nan, array if array.dtype.kind in "fc" else array.astype(float))


def split_mask(value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The entries, and where they are masked; or None if none is."""
    array = np.asanyarray(value)
    mask = getattr(array, "mask", None)  # Astropy has masked arrays of its own
    array = in_native_order(np.asarray(array))
    if array.dtype == object and array.ndim:
        array = _as_numbers(array)
    elif array.dtype.char in "gG":
        array = array.astype(float if array.dtype.kind == "f" else complex)
    if mask is None or array.dtype.kind not in "biufc" or not np.any(mask):
        return array, None
    return array, np.broadcast_to(mask, array.shape)


def in_native_order(value: Any) -> Any:
    """Only that change, and only to a NumPy array that is no table."""
    if isinstance(value, np.ndarray) and not value.dtype.isnative and not is_records(value):
        return value.astype(value.dtype.newbyteorder("="))
    return value


def is_masked(value: Any) -> bool:
    if type(value) is np.ndarray or isinstance(value, jax.Array) or not is_array_like(value):
        return False
    has_mask = isinstance(getattr(value, "mask", None), np.ndarray | np.bool_)
    return has_mask and split_mask(value)[1] is not None


def is_array_like(value: Any) -> bool:
    """Whether it is an array of some library. A table with named columns is none."""
    if isinstance(value, np.ndarray):
        return not is_records(value)
    if isinstance(value, type) or not hasattr(value, "__array__"):
        return False
    return isinstance(value, jax.Array) or not any(hasattr(value, name) for name in _OF_TABLES)


def is_records(array: np.ndarray | np.generic) -> bool:
    return array.dtype.names is not None and array.dtype != jax.dtypes.float0


def read_leaves(tree: Any) -> Any:
    """A pytree, in which each array of any library is a plain one."""
    is_read = lambda leaf: is_array_like(leaf) and not isinstance(leaf, np.generic)
    return jax.tree.map(lambda leaf: read_array(leaf) if is_read(leaf) else leaf, tree)


def _as_numbers(array: np.ndarray) -> np.ndarray:
    """An array of objects as floats, if each is a number, None or pandas' NA."""
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    entries = [np.nan if each is None or each is absent else each for each in array.flat]
    if not all(isinstance(each, numbers.Number | np.bool_) for each in entries):
        return array
    kind = complex if any(isinstance(each, complex) for each in entries) else float
    return np.array(entries, kind).reshape(array.shape)
