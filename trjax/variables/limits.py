"""Limits given as scalars, arrays or pytree prefixes, spread over the flat variables."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..arrays import is_array_like, read_array
from ..options import is_traced, real_array, require
from .groups import is_curved
from .layout import Layout
from .manifold import NeedsEntries

_FOR_NO_LIMIT = "For no limit, use None or an infinity."


def spread(
    limit: PyTree,
    layout: Layout,
    name: str,
    absent: float,
    real_is_both: bool = True,
    owner: str = "x0",
) -> Any:
    """One entry of `limit` per flat variable: in NumPy, unless it is traced.

    A real limit on a complex variable applies to both its parts, if `real_is_both`.
    """
    indices = jax.tree.unflatten(layout.structure, range(layout.structure.num_leaves))
    found: dict[int, tuple[Any, str]] = {}
    _match(limit, indices, name, owner, found)
    library: Any = jnp if is_traced(limit) else np
    parts = []
    for leaf in layout.leaves:
        node, path = found[leaf.position]
        node = node if is_curved(node) else fill_absent(node, absent)
        if leaf.is_curved and (is_traced(node) or is_curved(node) or not np.all(node == absent)):
            raise NeedsEntries(
                f"{path} applies to a variable on a manifold, which has no entries of its own. "
                "Give a pytree with None for that variable. To limit it, use a trjax.Inequality."
            )
        if leaf.is_curved:
            parts.append(np.full(leaf.size, absent))
        elif leaf.is_complex:
            sides = (node, node if real_is_both else 0.0)
            sides = (node.real, node.imag) if np.iscomplexobj(node) else sides
            pair = [_broadcast(side, leaf.shape, path, owner, library) for side in sides]
            parts.append(library.stack(pair, -1).ravel())
        else:
            parts.append(_broadcast(node, leaf.shape, path, owner, library).ravel())
    with np.errstate(over="ignore"):  # a limit beyond float32's range is none
        return library.concatenate([part.astype(layout.dtype) for part in parts])


def check_order(lower: Any, upper: Any, owner: str = "") -> None:
    """Refuse concrete limits that leave nothing between them."""
    for name, limit, wrong in (("lower", lower, math.inf), ("upper", upper, -math.inf)):
        require(limit == limit, f"{owner}{name} holds NaN or a mask. {_FOR_NO_LIMIT}")
        require(limit != wrong, f"{owner}{name} holds {wrong}, which no number satisfies.")
    if not is_traced((lower, upper)):
        lower, upper = (np.ravel(side) for side in np.broadcast_arrays(lower, upper))
        for index in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"{owner}lower > upper at flat index {index}: {lower[index]} > {upper[index]}."
            )


def _match(
    limit: Any, indices: Any, path: str, owner: str, found: dict[int, tuple[Any, str]]
) -> None:
    """Walk down both trees, and note the part of `limit` that applies to each leaf of x0."""
    if isinstance(indices, int) or limit is None or jax.tree_util.all_leaves([limit]):
        found.update({index: (limit, path) for index in jax.tree.leaves(indices)})
        return
    if indices is None:
        return
    limits, children = _children(limit), _children(indices)
    if isinstance(limit, Mapping) and isinstance(indices, Mapping):
        if unknown := [key for key in limit if key not in indices]:
            raise ValueError(
                f"{path} has the key {unknown[0]!r}, which {owner} lacks. Its keys there are "
                f"{list(indices)}."
            )
        limits = dict.fromkeys(children) | limits
    if list(limits) != list(children):
        raise ValueError(
            f"{path} must be a scalar, an array or a pytree prefix of {owner}, but it has the "
            f"entries {list(limits)} where {owner} has {list(children)}. Use None for an entry "
            "without a limit."
        )
    for key, child in children.items():
        _match(limits[key], child, path + key, owner, found)


def _children(node: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def read_limit(limit: PyTree) -> PyTree:
    """With plain arrays, so that it can pass `jit`. One of objects may hold None, for no limit."""

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or not is_array_like(leaf):
            return leaf
        array = np.asarray(leaf)
        has_none = array.dtype == object and any(each is None for each in array.flat)
        return array if has_none else read_array(leaf)

    return jax.tree.map(read, limit)


def fill_absent(node: Any, absent: float) -> Any:
    if isinstance(node, np.ndarray) and node.dtype == object:
        node = node.tolist()
    if isinstance(node, list | tuple):
        entries = [fill_absent(each, absent) for each in node]
        return jnp.asarray(entries) if is_traced(entries) else read_array(entries)
    return absent if node is None else node


def _broadcast(node: Any, shape: tuple[int, ...], path: str, owner: str, library: Any) -> Any:
    if not isinstance(node, numbers.Number) and not hasattr(node, "shape"):
        raise TypeError(
            f"{path} must be a number or an array, as {owner} is there, but is {node!r}."
        )
    array = real_array(node, path)
    try:
        return library.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{path} has shape {array.shape}, which does not match the shape {shape} of {owner}."
        ) from None
