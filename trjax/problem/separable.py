"""A sum of small elements, as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..arrays import read_array
from ..options import is_traced, with_fields
from ..tracing.narrowing import warn_if_narrowed
from ..tracing.traced import Traced


class Elements(eqx.Module):
    """A group of elements that share a function.

    Element i is `fn(x[indices[i]], *args)`, or with data `fn(x[indices[i]], data[i], *args)`.

    Args:
        fn: returns a real scalar, or under `has_aux=True` a pair `(value, aux)`.
        indices: integers from 0 to `len(x) - 1`, with a row for each element.
        data: an array or a pytree of arrays, each with a row for each element.
    """

    fn: Callable[..., Any]
    indices: Int[Array, "elements ..."]
    data: PyTree
    _highest: int = eqx.field(static=True)  # of the indices, or 0 if they are traced

    def __init__(self, fn: Callable[..., Any], indices: ArrayLike, data: PyTree = None) -> None:
        if not callable(fn):
            raise TypeError(f"Elements needs a function first, not a {type(fn).__name__}.")
        self.fn, self.indices = fn, _read_indices(indices)
        self._highest = 0 if is_traced(self.indices) else int(self.indices.max())
        is_column = lambda node: isinstance(node, list) and all(map(np.isscalar, node))
        is_table = lambda node: isinstance(node, list) and all(map(is_column, node))
        is_array = lambda node: is_column(node) or is_table(node)
        self.data = jax.tree.map(read_array, data, is_leaf=is_array)
        for leaf in jax.tree.leaves(self.data):
            if leaf.shape[:1] != self.indices.shape[:1]:
                raise ValueError(
                    f"Elements has {len(self.indices)} rows of indices, so each array of its data "
                    f"needs that length, but one has shape {leaf.shape}."
                )

    def _element(self, variables: Array, data: PyTree, args: tuple[Any, ...]) -> tuple[Array, Any]:
        """The value, and a tuple that holds `aux` if there is one."""
        inputs = (variables,) if data is None else (variables, data)
        output = self.fn(*inputs, *args)
        value, *aux = output if isinstance(output, tuple) and len(output) == 2 else (output,)
        if not eqx.is_array_like(value) or np.shape(value) != ():
            found = f"shape {value.shape}" if eqx.is_array(value) else f"a {type(value).__name__}"
            raise ValueError(f"An element must be a scalar, but its function returned {found}.")
        return jnp.asarray(value), tuple(aux)


def _read_indices(indices: Any) -> Any:
    try:
        array = jnp.asarray(indices) if is_traced(indices) else np.asarray(read_array(indices))
    except ValueError:
        raise ValueError(
            "The rows of indices differ in length. Give each size of element its own Elements."
        ) from None
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"indices needs a row for each element, but has shape {array.shape}.")
    if array.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers, but have dtype {array.dtype}.")
    if not is_traced(array) and not 0 <= array.min() <= array.max() < 2**31:
        wrong = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"The index {wrong} is out of range: indices run from 0 to len(x) - 1.")
    return array.astype(np.int32)


def _check_variables(x: Any) -> None:
    if not (eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)) or x.ndim == 0:
        raise TypeError(f"A Separable indexes x, which must be one array, not {x!r}.")


class Separable(eqx.Module):
    """The function `f(x, *args)` that sums the elements of its groups. `x` is one array.

    Any solver accepts it. `TrustRegion` uses the elements' Hessians, and `StructuredTrustRegion`
    gives each element its own radius. Under `has_aux=True`, `aux` has an entry for each group.
    """

    groups: tuple[Elements, ...]

    def __init__(self, *groups: Elements) -> None:
        if not groups or not all(isinstance(group, Elements) for group in groups):
            raise TypeError("Separable takes one or more trjax.Elements(fn, indices).")
        self.groups = groups

    def _traced(self, x: Any, args: tuple[Any, ...]) -> "Separable":
        """The same sum without `args`, for an `x` of this shape."""
        _check_variables(x)

        def traced(group: Elements) -> Elements:
            row = lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf))
            variables = jax.ShapeDtypeStruct((*group.indices.shape[1:], *x.shape[1:]), x.dtype)
            data = () if group.data is None else (jax.tree.map(row, group.data),)
            warn_if_narrowed(jax.tree.leaves(group.data))
            function = Traced(group.fn, (variables, *data), args, differentiated=True)
            return with_fields(group, fn=function)

        return Separable(*map(traced, self.groups))

    def __call__(self, x: Any, *args: Any) -> Any:
        _check_variables(x)
        total: Any = 0
        auxes: list[Any] = []
        for number, group in enumerate(self.groups):
            if group._highest >= len(x):
                raise ValueError(
                    f"The index {group._highest} in group {number} of the Separable is out of "
                    f"range: x has length {len(x)}."
                )
            element = jax.vmap(lambda *inputs, group=group: group._element(*inputs, args))
            # Traced indices cannot be checked, but they must not be clamped in silence.
            picked = jnp.asarray(x).at[group.indices].get(mode="fill", wrap_negative_indices=False)
            values, aux = element(picked, group.data)
            total += jnp.sum(values)
            auxes.extend(aux)
        return (total, tuple(auxes)) if auxes else total

    def __hash__(self) -> int:  # arrays have no hash, and jax.jit needs one
        return id(self)
