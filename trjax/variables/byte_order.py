"""A copy of a function, in which the arrays that it closes over have the machine's byte order."""

import functools
import traceback
import types
from typing import Any

import numpy as np

from ..arrays import in_native_order

_DEPTH = 6  # of the functions and containers around an array


def with_native_arrays(node: Any, depth: int = _DEPTH) -> Any:
    """`node` itself if nothing in it changes. It does not look into objects or modules."""
    inside = functools.partial(with_native_arrays, depth=depth - 1)
    if not depth or isinstance(node, np.ndarray):
        return in_native_order(node)
    if type(node) in (tuple, list):
        parts = type(node)(map(inside, node))
        return node if all(x is y for x, y in zip(parts, node, strict=True)) else parts
    if type(node) is dict:
        values = list(node.values())
        return node if (new := inside(values)) is values else dict(zip(node, new, strict=True))
    if isinstance(node, functools.partial):
        old = node.func, node.args, node.keywords
        return node if (new := inside(old)) is old else functools.partial(new[0], *new[1], **new[2])
    return _function(node, inside) if isinstance(node, types.FunctionType) else node


def swapped_array_in(error: Exception) -> np.ndarray | None:
    """An array of another byte order that was at hand where JAX raised this error."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    values = (each for frame in frames for each in frame.f_locals.values())
    return next((x for x in values if isinstance(x, np.ndarray) and not x.dtype.isnative), None)


def _function(function: types.FunctionType, inside: Any) -> Any:
    scope, cells = function.__globals__, function.__closure__ or ()
    named = {name: scope[name] for name in names_in(function.__code__) if name in scope}
    changed = {name: new for name, old in named.items() if (new := inside(old)) is not old}
    new_cells = tuple(_cell(each, inside) for each in cells)
    defaults = inside(function.__defaults__)
    same_cells = all(x is y for x, y in zip(cells, new_cells, strict=True))
    if not changed and same_cells and defaults is function.__defaults__:
        return function
    copy = types.FunctionType(function.__code__, scope | changed, None, defaults, new_cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(copy, function)


def _cell(cell: types.CellType, inside: Any) -> types.CellType:
    try:
        old = cell.cell_contents
    except ValueError:  # it has no value yet
        return cell
    return cell if (new := inside(old)) is old else types.CellType(new)


def names_in(code: types.CodeType) -> list[str]:
    """The global names and attributes that it uses."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in names_in(each))]
