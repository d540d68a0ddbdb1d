"""What a function reads from outside itself, as part of the key of its compiled solver.

A trace freezes globals and closed-over values. Without this key, a script that rebinds its data
and solves again with the same function would silently get the first answer.
"""

import contextlib
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 4


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def environment(value: Any) -> tuple[Any, ...]:
    """What `value` reaches: numbers and tables by value; arrays, lists, functions by identity."""
    return tuple(_reachable(value, _DEPTH, set()))


def _reachable(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, float | complex | np.inexact):
        yield repr(value)  # NaN must equal itself
    elif isinstance(value, np.ndarray | jax.Array | list):
        yield Identity(value)
    elif hasattr(type(value), "__array__") and not isinstance(value, np.generic):
        yield _table_key(value)
    elif depth and id(value) not in seen and not isinstance(value, type | types.ModuleType):
        seen.add(id(value))
        if isinstance(value, types.FunctionType):
            yield Identity(value)
            members = list(_names_read(value))
            # Integers count only here: in a container or an object they are often call counters.
            yield from (each for each in members if isinstance(each, int | str | np.integer))
            members = [each for each in members if not _is_foreign(each, value)]
        else:
            members = _members(value)
        for member in members:
            yield from _reachable(member, depth - 1, seen)


def _table_key(value: Any) -> Any:
    """A pandas table counts by its contents, since its columns are usually assigned in place."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series):
        with contextlib.suppress(TypeError):  # its cells have no hash
            rows = pandas.util.hash_pandas_object(value).to_numpy()
            return hashlib.sha256(rows.tobytes()).digest(), tuple(getattr(value, "columns", ()))
    return Identity(value)


def _is_foreign(value: Any, reader: types.FunctionType) -> bool:
    """Whether `value` is a function from another module, whose globals are not the user's data."""
    return isinstance(value, types.FunctionType) and (
        value.__globals__ is not reader.__globals__ and not value.__closure__
    )


def _members(value: Any) -> list[Any]:
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, tuple):
        return list(value)
    return list(getattr(value, "__dict__", {}).values())


def _names_read(function: types.FunctionType) -> Iterator[Any]:
    read, written = _names(function.__code__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                continue
    yield from (function.__globals__.get(name) for name in read if name not in written)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that `code` reads, and the outer names that it assigns."""
    instructions = list(dis.get_instructions(code))
    read = {each.argval for each in instructions if each.opname == "LOAD_GLOBAL"}
    written = {
        each.argval for each in instructions if each.opname in ("STORE_GLOBAL", "STORE_DEREF")
    }
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_written = _names(constant)
            read.update(inner_read)
            written.update(inner_written)
    return tuple(sorted(read)), frozenset(written)
