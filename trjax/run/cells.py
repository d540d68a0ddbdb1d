"""Operations on a small array that is held as cells: one JAX array over the lanes for each entry.

Indexing is then done while tracing, and all that is left is elementwise, which XLA fuses into a
few kernels. A cell that is known while tracing is a NumPy scalar.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..tracing.in_numpy import ARITHMETIC, REARRANGEMENTS

Cells = np.ndarray  # of objects

_NAMES = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or
    pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sqrt square stop_gradient sub tan tanh xor
"""
_ELEMENTWISE = frozenset(_NAMES.split())
_REDUCTIONS = {
    "sum": lax.add_p,
    "max": lax.max_p,
    "min": lax.min_p,
    "and": lax.and_p,
    "or": lax.or_p,
}


def cells_of(items: Any, shape: tuple[int, ...]) -> Cells:
    cells = np.empty(int(np.prod(shape)), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells.reshape(shape)


def is_known(cell: Any) -> bool:
    return isinstance(cell, np.generic)


class Arithmetic:
    """It does each operation once. As in the kernel, only a seed's zero annihilates a product."""

    def __init__(self) -> None:
        self._done: dict[Any, Any] = {}
        self._zeros: dict[Any, Any] = {}

    def zero(self, dtype: Any) -> Any:
        """The structural zero."""
        return self._zeros.setdefault(np.dtype(dtype), np.zeros((), dtype)[()])

    def apply(self, primitive: Any, *cells: Any, **options: Any) -> Any:
        if (simple := self._simplified(primitive.name, cells, options)) is not None:
            return simple
        names = [(x.dtype, x.tobytes()) if is_known(x) else id(x) for x in cells]
        key = primitive, str(options), frozenset(names) if primitive is lax.mul_p else tuple(names)
        if key not in self._done:
            shape = max((x.shape for x in cells), key=len)
            full = [x if x.shape == shape else lax.broadcast(x, shape) for x in cells]
            self._done[key] = primitive.bind(*full, **options), cells  # their ids stay in use
        return self._done[key][0]

    def _simplified(self, name: str, cells: Any, options: dict[str, Any]) -> Any:
        first, last = cells[0], cells[-1]
        zeros = [x is self._zeros.get(x.dtype) for x in cells]
        if name == "select_n" and (is_known(first) or all(x is last for x in cells[1:])):
            return cells[1 + int(first)] if is_known(first) else last
        if name in ("mul", "neg") and any(zeros):
            return cells[zeros.index(True)]
        if (name in ("add", "add_any", "sub") and zeros[1]) or (name == "div" and zeros[0]):
            return first
        if name in ("add", "add_any") and zeros[0]:
            return last
        if name in ("stop_gradient", "copy") or options.get("new_dtype", object) == first.dtype:
            return first
        if not all(map(is_known, cells)):
            return None
        if name == "convert_element_type":
            return first.astype(options["new_dtype"])
        with np.errstate(all="ignore"):
            return ARITHMETIC[name](*cells) if name in ARITHMETIC else None

    def each(self, primitive: Any, *arrays: Cells, **options: Any) -> Cells:
        arrays = tuple(np.broadcast_arrays(*arrays))
        cells = zip(*(x.flat for x in arrays), strict=True)
        return cells_of((self.apply(primitive, *x, **options) for x in cells), arrays[0].shape)

    def rule_for(self, primitive: Any) -> Callable[..., Any] | None:
        name = primitive.name
        if name in _ELEMENTWISE:
            return functools.partial(self.each, primitive)
        if name.removeprefix("reduce_") in _REDUCTIONS:
            return functools.partial(self._reduce, _REDUCTIONS[name.removeprefix("reduce_")])
        own: dict[str, Any] = {"dot_general": self._contract, "argmin": self._argmin}
        own |= {"cumsum": self._cumulate, "iota": _iota}
        return (REARRANGEMENTS | own).get(name)

    def _combined(self, primitive: Any, *arrays: Cells) -> Cells:
        options = {"out_dtype": None} if primitive is lax.mul_p else {}
        return self.each(primitive, *arrays, **options)

    def _reduce(self, primitive: Any, array: Cells, *, axes: Any, **_: Any) -> Cells:
        array = np.moveaxis(array, axes, range(len(axes)))
        rows = array.reshape(-1, *array.shape[len(axes) :])
        parts = [rows[index, ...] for index in range(len(rows))]
        return functools.reduce(functools.partial(self._combined, primitive), parts)

    def _cumulate(self, array: Cells, *, axis: int, reverse: bool) -> Cells:
        rows = np.moveaxis(array.copy(), axis, 0)
        ordered = rows[::-1] if reverse else rows
        for index in range(1, len(rows)):
            ordered[index, ...] = self.each(lax.add_p, ordered[index - 1, ...], ordered[index, ...])
        return np.moveaxis(rows, 0, axis)

    def _contract(self, left: Cells, right: Cells, *, dimension_numbers: Any, **_: Any) -> Cells:
        (summed, other_summed), (shared, other_shared) = dimension_numbers
        count = len(summed) + len(shared)
        left = np.moveaxis(left, (*summed, *shared), range(count))
        right = np.moveaxis(right, (*other_summed, *other_shared), range(count))
        widened = right.reshape(
            left.shape[:count] + (1,) * (left.ndim - count) + right.shape[count:]
        )
        left = left.reshape(left.shape + (1,) * (right.ndim - count))
        products = self._combined(lax.mul_p, left, widened)
        return self._reduce(lax.add_p, products, axes=range(len(summed)))

    def _argmin(self, array: Cells, *, axes: Any, index_dtype: Any) -> Cells:
        rows = np.moveaxis(array, axes[0], -1)

        def position(row: Cells) -> Any:
            least, found = row[0], jnp.zeros((), index_dtype)
            for index, cell in enumerate(row[1:], 1):
                lower = ~(least <= cell) & (least == least)  # the first NaN wins
                least, found = jnp.where(lower, cell, least), jnp.where(lower, index, found)
            return found

        return cells_of(map(position, rows.reshape(-1, rows.shape[-1])), rows.shape[:-1])


def _iota(*, dtype: Any, shape: Any, dimension: int, **_: Any) -> Cells:
    return cells_of(np.indices(shape, dtype)[dimension].flat, shape)
