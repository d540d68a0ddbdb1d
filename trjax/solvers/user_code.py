"""The user's code within a solver: preconditioners, radius rules and forcing functions."""

from typing import Any

import equinox as eqx
import jax

from ..options import Checked
from ..problem.problem import Problem
from ..tracing.packing import Packed
from ..variables.layout import Layout


def pack_solver(solver: Any, problem: Problem, layout: Layout) -> Packed:
    """The solver with that code as it is now, in a form that is safe as a key."""
    args = problem._call.unpack()[1]

    def traced(node: Any) -> Any:
        if not isinstance(node, Checked):
            return node
        children, structure = eqx.tree_flatten_one_level(node)
        return jax.tree.unflatten(structure, within(children))._with_traced_code(layout, args)

    def within(tree: Any) -> Any:
        return jax.tree.map(traced, tree, is_leaf=lambda node: isinstance(node, eqx.Module))

    return Packed(within(solver))
