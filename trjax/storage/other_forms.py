"""The states that a sparse program has when it is not solved as sparse.

A file holds one of them if it is in format 1, or was made with traced indices.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..linalg.row_space import RowSpace
from ..problem.constraints import Equality
from ..problem.problem import Problem, pose
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.base import stamp_of
from ..solvers.method import prepare
from ..solvers.sparsity import structure_of
from ..solvers.state import State
from ..variables.layout import read_start


def without_sparsity(like: PyTree) -> Iterator[PyTree]:
    is_state = lambda node: isinstance(node, State)
    is_sparse = lambda node: is_state(node) and structure_of(node._flat) is not None
    if any(map(is_sparse, jax.tree.leaves(like, is_leaf=is_state))):
        for form in (_dense, *(functools.partial(_augmented, is_fit) for is_fit in (False, True))):
            changed = lambda node, form=form: form(node) if is_sparse(node) else node
            yield jax.tree.map(changed, like, is_leaf=is_state)


def _dense(state: Any) -> State:
    flat, value = state._flat, state._flat.point.value
    blank: Any = lambda *shape: jax.ShapeDtypeStruct((*value.shape, *shape), value.dtype)
    sample, linear = flat.iterate.sample, flat.iterate.linear
    (count, size), matrix = sample.jacobian.shape, blank(*linear.matrix.shape)
    iterate = flat.iterate._replace(
        sample=sample._replace(jacobian=blank(count, size)),
        linear=linear._replace(matrix=matrix),
        space=RowSpace(matrix, blank(count, count)),
    )
    flat = dataclasses.replace(flat, iterate=iterate, memory=blank(size, size), structure=None)
    return dataclasses.replace(state, _flat=flat)


def _augmented(is_fit: bool, state: Any) -> State:
    """That of the default for a large program."""
    (count, size), value = state._flat.iterate.sample.jacobian.shape, state._flat.point.value

    def blank() -> Any:
        rows = Equality(lambda x: jnp.broadcast_to(x[0], count))
        problem = (Problem.least_squares if is_fit else Problem)(jnp.sum, constraints=rows)
        layout = read_start(x := jnp.zeros(size, value.dtype)).layout
        flat = (posed := pose(problem, layout)).flatten(layout, x)
        solver = prepare(AugmentedLagrangian(), flat, posed, layout, x)
        return stamp_of(solver, state._layout), solver._blank(flat, x, x[0])

    batched = lambda leaf: jax.ShapeDtypeStruct((*value.shape, *leaf.shape), leaf.dtype)
    stamp, flat = jax.tree.map(batched, eqx.filter_eval_shape(blank))
    return State(stamp, state._layout, flat)
