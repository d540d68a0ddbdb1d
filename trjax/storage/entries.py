"""States in which jaxlie's groups are plain numbers, as all were in trjax 0.1."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..run.solution import Solution
from ..solvers.common.measurement import Measurement
from ..solvers.state import State
from ..variables.charts import Chart
from .migration import Arrays


def on_entries(state: State, stamp: np.ndarray) -> State:
    """The fields of such a state, with a guess at their shapes. `stamp` is the stored one."""
    is_charts = lambda node: type(node) is tuple and bool(node) and isinstance(node[0], Chart)
    flat = jax.tree.map(lambda x: None if is_charts(x) else x, state._flat, is_leaf=is_charts)
    own: Any = state._same_solver_and_variables
    own = jax.ShapeDtypeStruct((*own.shape[:-1], stamp.shape[-1]), own.dtype)
    return State(own, state._layout.on_entries(), _widened(flat, state))


def with_stored_shapes(state: State, arrays: Arrays) -> State:
    """Lengths such as that of the variables and slacks together are known only from the file."""
    lanes, shape = state._flat.point.value.ndim, state._flat.point.x.shape

    def shaped(place: Any, leaf: Any) -> Any:
        found = arrays.get("._flat" + jax.tree_util.keystr(place))
        if found is None or not hasattr(leaf, "shape") or found.ndim != leaf.ndim:
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape[:lanes] + found.shape[lanes:], leaf.dtype)

    flat = jax.tree.map_with_path(shaped, state._flat)
    return dataclasses.replace(state, _flat=flat) if flat.point.x.shape == shape else state


def solution_on_entries(solution: Solution, state: State) -> Solution:
    """`solution`, with its fields as they are beside this `state`, which is from `on_entries`."""
    findings, history = solution._findings, solution.history
    if history is not None and history._origin is not None:
        origin, axes = _widened((history._origin, history._semi_axes), solution.state, -1)
        history = dataclasses.replace(history, _origin=origin, _semi_axes=axes)
    multipliers = solution.bound_multipliers
    if multipliers is not None:
        x = jax.ShapeDtypeStruct(state._flat.point.x.shape, state._flat.point.x.dtype)
        multipliers = jax.eval_shape(lambda x: state._layout.present(x, others=False), x)
    return dataclasses.replace(
        solution,
        state=state,
        history=history,
        bound_multipliers=multipliers,
        _findings=_widened(findings, solution.state),
    )


def _widened(tree: Any, state: State, first: int | None = None) -> Any:
    """From the `first` on, axes that are as long as the tangent get the length of the entries."""
    lengths = {state._layout.size: state._layout.on_entries().size}
    first = state._flat.point.value.ndim if first is None else first

    def widen(leaf: Any) -> Any:
        if isinstance(leaf, Measurement):  # whose table may have that length by chance
            return leaf._replace(trial=widen(leaf.trial))
        if not hasattr(leaf, "shape"):
            return leaf
        own = (lengths.get(length, length) for length in leaf.shape[first:])
        return jax.ShapeDtypeStruct((*leaf.shape[:first], *own), leaf.dtype)

    return jax.tree.map(widen, tree, is_leaf=lambda node: isinstance(node, Measurement))
