"""Which arrays of a Flax NNX model are its parameters."""

import sys
from typing import Any

import jax
from jaxtyping import PyTree


def without_statistics(tree: PyTree, roles: PyTree) -> PyTree:
    """`roles`, which marks variables, without what `nnx.grad` leaves alone: all but `nnx.Param`."""
    nnx: Any = sys.modules.get("flax.nnx")  # a model cannot exist before its library is imported
    if nnx is None:
        return roles
    is_variable = lambda node: isinstance(node, nnx.Variable)
    params = [x for x in jax.tree.leaves(tree, is_leaf=is_variable) if isinstance(x, nnx.Param)]
    if not params:
        return roles
    if len(set(map(id, params))) < len(params):
        raise ValueError(
            "This NNX model shares a parameter between two places, which a pytree would untie. "
            "Solve for the state from nnx.split(model, nnx.Param, ...), and call nnx.merge."
        )

    def within(node: Any) -> Any:
        return node if isinstance(node, nnx.Param) else jax.tree.map(lambda _: False, node)

    is_flax = lambda node: isinstance(node, nnx.Module | nnx.Variable)
    mark = lambda node: jax.tree.map(within, node, is_leaf=is_variable) if is_flax(node) else node
    return jax.tree.map(mark, roles, is_leaf=is_flax)
