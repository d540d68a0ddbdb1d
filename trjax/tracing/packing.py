"""Users' pytrees as arrays plus one hashable remainder, so that any of them can pass `jax.jit`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..arrays import is_array_like, is_records, read_array


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


class Static:
    """A value for a static field, compared by `key`."""

    def __init__(self, value: Any, key: Any) -> None:
        self.value, self._key, self._hash = value, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return "Static(...)"


def _key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return Identity(leaf)
    return type(leaf), leaf


class Packed(eqx.Module):
    """Any pytree, as one whose leaves are all arrays that JAX can take."""

    arrays: tuple[Any, ...]
    rest: Static = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.arrays = tuple(_plain(leaf) for leaf in leaves if _is_data(leaf))
        others = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
        keys = tuple(None if leaf is None else _key(leaf) for leaf in others)
        self.rest = Static((structure, others), (structure, keys))

    def unpack(self) -> Any:
        structure, others = self.rest.value
        arrays = iter(self.arrays)
        return jax.tree.unflatten(
            structure, [next(arrays) if leaf is None else leaf for leaf in others]
        )


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV" and not is_records(leaf)
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def _plain(leaf: Any) -> Any:
    return read_array(leaf) if isinstance(leaf, np.ndarray | np.longdouble) else leaf


def is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """The tuple of extra arguments, with floats and array-likes as data that needs no new trace.

    Integers stay static, since they may be sizes or exponents.
    """

    def as_data(leaf: Any) -> Any:
        if type(leaf) in (float, complex):
            return jax.numpy.asarray(leaf)  # weakly typed, like the number itself
        # An array of another library with more axes may be wanted for its labels.
        return read_array(leaf) if is_array_like(leaf) and np.ndim(leaf) == 1 else leaf

    return jax.tree.map(as_data, args if isinstance(args, tuple) else (args,), is_leaf=is_module)
