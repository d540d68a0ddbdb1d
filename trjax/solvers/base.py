"""What every solver offers: `init` and `step` to users, and flat methods to the loops."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..linalg.control import reversible
from ..options import Checked, cast_options, options_hold, real_scalar, require, usual_promotion
from ..problem.packing import Packed
from ..problem.problem import FlatProblem, Posed, Problem, pose
from ..problem.variables import Layout, Start, read_start
from ..status import Status
from .state import FlatState, Point, State


class Tolerance(eqx.Module):
    """`tol`, such that None and a number share one compiled program."""

    limit: Any
    given: Any

    @classmethod
    def read(cls, tol: ArrayLike | None) -> "Tolerance":
        limit = real_scalar(0.0 if tol is None else tol, "tol")
        require(limit >= 0, "tol must be None or a number that is not negative.")
        return cls(limit, np.asarray(tol is not None))


class AbstractSolver(Checked):
    """A method that advances one step at a time."""

    def init(self, problem: Problem, x0: PyTree, tol: ArrayLike | None = None) -> State:
        """The state at `x0`, projected onto the feasible set. `tol` is that of `minimize`."""
        start = read_start(x0)
        return _init(Packed(self), pose(problem, start.layout), start, Tolerance.read(tol))

    def step(self, problem: Problem, state: State) -> State:
        """Try one step. A finished state comes back as it is."""
        if not isinstance(state, State):
            raise TypeError(f"step needs the state from init, not a {type(state).__name__}.")
        return _step(Packed(self), pose(problem, state._layout), state)

    def __hash__(self) -> int:  # arrays have no hash, and jax.jit(solver.step) needs one
        return id(self)

    @abc.abstractmethod
    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        """Fill in the defaults for this problem, and refuse it if it does not fit."""

    @abc.abstractmethod
    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> Any:
        """A fresh state at the feasible point `x`, made without evaluating the objective."""

    @abc.abstractmethod
    def _refresh(self, problem: FlatProblem, state: Any) -> Any:
        """A fresh state that goes on from `state`, though the problem's data may have changed."""

    @abc.abstractmethod
    def _advance(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Any:
        """One step if `live`, and else `state` as it is."""

    def _answer(self, state: Any) -> Point:
        return state.point


def prepare(
    solver: AbstractSolver, posed: Posed, layout: Layout, x: Vector
) -> tuple[AbstractSolver, FlatProblem]:
    problem = posed.flatten(layout, x)
    return cast_options(solver._prepare(problem, posed, layout, x), x.dtype), problem


def begin(
    solver: AbstractSolver, problem: FlatProblem, start: Any, tol: Tolerance, valid: Any = True
) -> Any:
    """The fresh state for a flat start, or for a state to go on from."""
    resumes = isinstance(start, FlatState)
    x = start.point.x if resumes else start
    limit = jnp.where(tol.given, jnp.asarray(tol.limit, x.dtype), start.tol if resumes else -1)
    if resumes:
        state = eqx.tree_at(lambda each: each.tol, solver._refresh(problem, start), limit)
    else:
        state = solver._blank(problem, problem.project(x), limit)
    valid &= problem.valid & options_hold(solver) & (tol.limit >= 0)
    status = jnp.where(problem.contains(state.proposal.x), state.status, int(Status.INFEASIBLE))
    status = jnp.where(valid, status, int(Status.INVALID))
    return eqx.tree_at(lambda each: each.status, state, status)


def check_state(solver: AbstractSolver, problem: FlatProblem, state: FlatState) -> None:
    """Refuse a state that another solver made."""
    if state.point.x.ndim != 1:
        raise ValueError("This is a batch of states. Step or resume it under jax.vmap.")
    expected = jax.eval_shape(lambda: solver._blank(problem, state.point.x, state.tol))
    describe = lambda tree: (jax.tree.structure(tree), [x.shape for x in jax.tree.leaves(tree)])
    if describe(expected) != describe(state):
        raise ValueError(
            "This state comes from a solver with other parts, or from another kind of problem. "
            "Use the solver that made it, or start again from state.x."
        )


def advance(solver: AbstractSolver, problem: FlatProblem, state: Any) -> Any:
    """One step, if the state is running or has yet to be evaluated."""
    live = state.fresh | (state.status == Status.RUNNING)
    return solver._advance(problem, state, live)


def differentiable_advance(solver: AbstractSolver, problem: FlatProblem, state: Any) -> Any:
    """`advance`, with derivatives in both directions. Only they pay for reversible loops."""
    return _advance_with_rule((solver, problem, state))


@eqx.filter_custom_jvp
def _advance_with_rule(inputs: tuple[AbstractSolver, FlatProblem, Any]) -> Any:
    return advance(*inputs)


@_advance_with_rule.def_jvp
def _advance_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    with reversible(), usual_promotion():
        return eqx.filter_jvp(lambda inputs: advance(*inputs), primals, tangents)


@jax.jit
@usual_promotion()
def _init(packed: Packed, posed: Posed, start: Start, tol: Tolerance) -> State:
    x = start.vector()
    solver, problem = prepare(packed.unpack(), posed, start.layout, x)
    with reversible():  # projecting the start is a loop too
        state = begin(solver, problem, x, tol)
    return State(start.layout, differentiable_advance(solver, problem, state))


@jax.jit
@usual_promotion()
def _step(packed: Packed, posed: Posed, state: State) -> State:
    flat = state._flat
    solver, problem = prepare(packed.unpack(), posed, state._layout, flat.point.x.ravel())
    check_state(solver, problem, flat)
    return State(state._layout, differentiable_advance(solver, problem, flat))
