"""A scatter as a loop over its windows, which a native function can hold."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def is_plain_scatter(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _COMBINATIONS:
        return False
    array, index, updates = (each.aval for each in equation.invars)
    applies = name == "scatter" and equation.params["update_jaxpr"] is not None  # x.at[i].apply(f)
    has_key = not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == jnp.bool_)
    is_empty = not (array.size and updates.size)
    return index.dtype.name in ("int32", "int64") and not (applies or has_key or is_empty)


def scatter(name: str, params: dict[str, Any], array: Array, index: Array, updates: Array) -> Array:
    axes = params["dimension_numbers"]
    thin = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes = (updates.shape[axis] for axis in axes.update_window_dims)
    window = [1 if axis in thin else next(sizes) for axis in range(array.ndim)]
    places = [axis for axis in range(updates.ndim) if axis not in axes.update_window_dims]
    updates = updates.transpose([*places, *axes.update_window_dims]).reshape(-1, *window)

    indexed = enumerate(axes.scatter_dims_to_operand_dims)
    starts = {axis: index[..., column].ravel() for column, axis in indexed}
    batched = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    for axis, along in batched:
        starts[axis] = lax.broadcasted_iota(index.dtype, index.shape[:-1], along).ravel()

    def place(array: Array, item: tuple[dict[int, Array], Array]) -> tuple[Array, None]:
        start, update = item
        corner = [start.get(axis, jnp.zeros((), index.dtype)) for axis in range(array.ndim)]
        old = lax.dynamic_slice(array, corner, window, allow_negative_indices=False)
        new = _COMBINATIONS[name](old, update)
        if params["mode"] != lax.GatherScatterMode.CLIP:  # a window out of range is dropped
            for axis, first in start.items():
                fits = (first >= 0) & (first <= array.shape[axis] - window[axis])
                new = jnp.where(fits, new, old)
        return lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False), None

    return lax.scan(place, array, (starts, updates))[0]
