"""The states that a default solver has when it does not use sparsity, or its newer steps.

A file holds one of them if it is from an earlier release, or was made with traced indices.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..models import BFGS, SR1, GaussNewton
from ..models.evaluators import StoredFit, StoredMatrix
from ..models.reserve import Reserve
from ..problem.constraints import Equality, Inequality
from ..problem.problem import Problem, pose
from ..problem.structure import OfProgram
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.base import stamp_of
from ..solvers.method import Method, prepare
from ..solvers.nonmonotone import Nonmonotone
from ..solvers.sqp import SQP
from ..solvers.sqp.primal_dual.state import PrimalDualState
from ..solvers.state import State
from ..sparse.dependence import TooDense
from ..variables.layout import read_start


def forms_of(state: State) -> Iterator[State]:
    """The state itself comes first."""
    yield state
    flat = state._flat
    if isinstance(flat, PrimalDualState):
        yield _dense(state)
        composite, structure = SQP(reference=Nonmonotone()), flat.structure
        if structure is not None:
            with contextlib.suppress(TooDense):
                budget = structure.budget._replace(is_stored=True)
                slacks = OfProgram(structure.hessian, structure.jacobian, flat.ranges, budget)
                yield _of_solver(composite, False, state, slacks)
        yield _of_solver(composite, False, state)
        for model in (BFGS(), SR1(), GaussNewton()):
            yield _of_solver(SQP(model, Nonmonotone()), isinstance(model, GaussNewton), state)
        yield from (_of_solver(AugmentedLagrangian(), is_fit, state) for is_fit in (False, True))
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
    size, count = flat.point.x.shape[-1], flat.sample.values.shape[-1]
    sample = flat.sample._replace(jacobian=blank(count, size))
    flat = dataclasses.replace(flat, sample=sample, memory=blank(size, size), structure=None)
    return dataclasses.replace(state, _flat=flat)


def _of_solver(solver: Method, is_fit: bool, state: Any, structure: Any = None) -> State:
    """That of a solver which was once the default for a program."""
    flat, value = state._flat, state._flat.point.value
    size, count = flat.point.x.shape[-1], flat.sample.values.shape[-1]

    def blank() -> Any:
        rows = [
            Inequality(lambda x: jnp.broadcast_to(x[0], flat.ranges), lower=0),
            Equality(lambda x: jnp.broadcast_to(x[0], count - flat.ranges)),
        ]
        problem = (Problem.least_squares if is_fit else Problem)(jnp.sum, constraints=rows)
        layout = read_start(x := jnp.zeros(size, value.dtype)).layout
        posed = dataclasses.replace(pose(problem, layout), sparsity=structure)
        flattened = posed.flatten(layout, x)
        prepared = prepare(solver, flattened, posed, layout, x)
        return stamp_of(prepared, state._layout), prepared._blank(flattened, x, x[0])

    try:
        shapes = eqx.filter_eval_shape(blank)
    except ValueError:  # it refuses a problem of this size
        return state
    batched = lambda leaf: jax.ShapeDtypeStruct((*value.shape, *leaf.shape), leaf.dtype)
    stamp, other = jax.tree.map(batched, shapes)
    return State(stamp, state._layout, other)
