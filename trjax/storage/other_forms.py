"""The states that a default solver has when it does not use a problem's sparsity or cheap steps.

A file holds one of them if it is from an earlier release, or was made with traced indices.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.row_space import RowSpace
from ..models.evaluators import StoredFit, StoredMatrix
from ..models.reserve import Reserve
from ..problem.constraints import Equality
from ..problem.problem import Problem, pose
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.base import stamp_of
from ..solvers.method import prepare
from ..solvers.sparsity import structure_of
from ..solvers.state import State
from ..variables.layout import read_start


def forms_of(state: State) -> Iterator[State]:
    """The state itself comes first."""
    yield state
    flat = state._flat
    if structure_of(flat) is not None:
        yield _dense(state)
        yield from (_augmented(is_fit, state) for is_fit in (False, True))
    elif isinstance(getattr(flat, "memory", None), Reserve):
        fits = [StoredFit(None, factors, True) for factors in (True, False)]
        forms = [StoredMatrix(None)] if flat.escape is None else fits
        yield from (_with_matrix(each, state) for each in forms)


def mistakes_matrix_for_factor(arrays: dict[str, np.ndarray]) -> bool:
    """Without names, only its symmetry tells the J^T J of a fit from a factor of it."""
    lower = arrays.get("._flat.memory.lower", np.zeros((1, 1)))
    above, below = np.triu(lower, 1), np.triu(np.swapaxes(lower, -1, -2), 1)
    return bool(np.abs(above - below).sum() < 0.01 * np.abs(below).sum())


def _with_matrix(evaluator: StoredMatrix, state: Any) -> State:
    x = state._flat.point.x
    blank = jax.eval_shape(evaluator.blank, jax.ShapeDtypeStruct(x.shape[-1:], x.dtype))
    batched = lambda leaf: jax.ShapeDtypeStruct((*x.shape[:-1], *leaf.shape), leaf.dtype)
    flat = dataclasses.replace(state._flat, memory=jax.tree.map(batched, blank))
    return dataclasses.replace(state, _flat=flat)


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
