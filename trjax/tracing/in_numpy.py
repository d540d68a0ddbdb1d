"""Some of JAX's primitives in NumPy, by name, for arrays that are known while tracing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

ARITHMETIC: dict[str, Any] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "abs": np.abs},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal},
}


def window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """The index of a dynamic slice, moved to lie within the array."""
    first = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes)).astype(int).tolist()
    return (*(slice(x, x + size) for x, size in zip(first, sizes, strict=True)), ...)


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(x, 1) for x in range(len(shape))]), shape)


def _slice(
    array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    slices: Any = map(slice, start_indices, limit_indices, strides or [1] * array.ndim)
    return array[*slices, ...]


def _pad(array: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        rows = np.moveaxis(array, axis, 0)
        places = low + (between + 1) * np.arange(len(rows))
        size = low + high + len(rows) + between * max(len(rows) - 1, 0)
        padded, kept = np.tile(filler, (size, *rows.shape[1:])), (places >= 0) & (places < size)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _reshape(array: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


REARRANGEMENTS: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, *, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions: np.squeeze(array, dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, *, permutation: array.transpose(permutation),
    "unstack": lambda array, *, axis: [
        np.moveaxis(array, axis, 0)[index, ...] for index in range(array.shape[axis])
    ],
}
