"""Arrays that reach a user's function unread: in its closure, or in a table that it is given."""

import contextlib
import functools
import operator
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..arrays import in_native_order, is_array_like, is_masked, is_records, read_array
from .narrowing import warn

Result = TypeVar("Result")
Change = Callable[[Any], Any]

_DEPTH = 6  # of the functions and containers around an array
_MOST_ENTRIES = 100  # of a container that is looked into
_LIBRARIES = {"equinox", "jax", "jaxlib", "numpy", "pandas", "scipy", *sys.stdlib_module_names}


class _Columns(dict[Any, Any]):
    """Those of a table, as plain arrays."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def trace_reading(trace: Callable[..., Result], *inputs: Any) -> Result:
    """`trace(*inputs)`, and if that fails, the same with plainer arrays.

    A function gets tables and the like as they are at first, since it may want their labels.
    """
    if "astropy.utils.masked" in sys.modules:
        for function in filter(callable, jax.tree.leaves(inputs)):
            _replaced(function, _warn_if_unseen, _DEPTH)
    try:
        return trace(*inputs)
    except Exception as error:
        leaves, structure = jax.tree.flatten(inputs)
        for plainer in _plainer(leaves):
            with contextlib.suppress(Exception):
                return trace(*jax.tree.unflatten(structure, plainer))
        refuse_byte_order(error)
        raise


def refuse_byte_order(error: Exception) -> None:
    """If that is why tracing failed. JAX's own message speaks of static arguments."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for each in (value for frame in frames for value in frame.f_locals.values()):
        if isinstance(each, np.ndarray) and not each.dtype.isnative and not is_records(each):
            raise TypeError(
                f"The function reads an array of dtype {each.dtype}, whose byte order JAX cannot "
                f"take. Pass it in args, or convert it by .astype({each.dtype.name!r})."
            ) from error


def with_native_arrays(function: Any) -> Any:
    """A copy whose closed-over arrays have this machine's byte order, or else `function` itself."""
    return _replaced(function, _native, _DEPTH)


def _plainer(leaves: list[Any]) -> list[list[Any]]:
    """With each table as its columns, and then as a matrix."""
    forms = []
    for read_table in (_columns, read_array) if any(map(_is_table, leaves)) else (_columns,):
        with contextlib.suppress(TypeError, ValueError):  # not everything has such a form
            forms.append([_read(leaf, read_table) for leaf in leaves])
    return [each for each in forms if not all(map(operator.is_, each, leaves))]


def _read(leaf: Any, read_table: Change) -> Any:
    if _is_table(leaf):
        return read_table(leaf)
    return read_array(leaf) if is_array_like(leaf) else with_native_arrays(leaf)


def _is_table(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return is_records(value)
    return hasattr(value, "__array__") and hasattr(value, "columns")


def _columns(table: Any) -> _Columns:
    names = table.dtype.names if isinstance(table, np.ndarray) else table.columns
    return _Columns({name: read_array(table[name]) for name in names})


def _native(array: np.ndarray) -> Any:
    """Records go column by column, as those of FITS are scaled on the way out."""
    if not is_records(array) or array.dtype.isnative:
        return in_native_order(array)
    return _Columns({name: in_native_order(array[name]) for name in array.dtype.names or ()})


def _warn_if_unseen(array: np.ndarray) -> np.ndarray:
    if is_masked(array) and not isinstance(array, np.ma.MaskedArray):  # JAX refuses NumPy's
        warn(
            "The function closes over a masked array of Astropy's, whose mask JAX ignores. Pass it "
            "in args, or close over its .filled() values.",
            UserWarning,
        )
    return array


def _replaced(node: Any, change: Change, depth: int) -> Any:
    """With each array changed, or `node` itself if none is. It does not look into objects."""
    if isinstance(node, np.ndarray):
        return change(node)
    if not depth or (type(node) in (tuple, list, dict) and len(node) > _MOST_ENTRIES):
        return node
    inside = functools.partial(_replaced, change=change, depth=depth - 1)
    if type(node) in (tuple, list):
        parts = type(node)(map(inside, node))
        return node if all(map(operator.is_, parts, node)) else parts
    if type(node) is dict:
        values = list(node.values())
        return node if (new := inside(values)) is values else dict(zip(node, new, strict=True))
    if isinstance(node, functools.partial):
        old = node.func, node.args, node.keywords
        return node if (new := inside(old)) is old else functools.partial(new[0], *new[1], **new[2])
    is_users = isinstance(node, types.FunctionType) and not is_from_library(node)
    return _function(node, inside) if is_users else node


def _function(function: types.FunctionType, inside: Change) -> Any:
    scope, cells = function.__globals__, function.__closure__ or ()
    named = {name: scope[name] for name in names_in(function.__code__) if name in scope}
    changed = {name: new for name, old in named.items() if (new := inside(old)) is not old}
    new_cells = tuple(_cell(each, inside) for each in cells)
    defaults = inside(function.__defaults__)
    if (
        not changed
        and all(map(operator.is_, cells, new_cells))
        and defaults is function.__defaults__
    ):
        return function
    copy = types.FunctionType(function.__code__, scope | changed, None, defaults, new_cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(copy, function)


def _cell(cell: types.CellType, inside: Change) -> types.CellType:
    try:
        old = cell.cell_contents
    except ValueError:  # it has no value yet
        return cell
    return cell if (new := inside(old)) is old else types.CellType(new)


def is_from_library(owner: Any) -> bool:
    """Whether a function or a class is from one that keeps nothing for a user."""
    return str(owner.__module__).partition(".")[0] in _LIBRARIES


def names_in(code: types.CodeType) -> list[str]:
    """The global names and attributes that it uses."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in names_in(each))]
