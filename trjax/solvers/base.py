"""What every solver offers: `init` and `step` to users, and flat methods to the loops."""

import abc
import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..linalg.arithmetic import Flag, Scalar, Tree, Vector, all_finite, dot, select
from ..linalg.control import cut_derivatives, is_reversible, reversible
from ..options import Checked, cast_options, options_hold, real_scalar, require, usual_promotion
from ..problem.blackbox import raise_failures
from ..problem.problem import FlatProblem, Posed, Problem, pose
from ..status import Status
from ..variables.layout import Layout, Start, read_start
from ..variables.packing import Packed
from .state import FlatState, Outcome, Point, State

# Of the leaves of every state, which users save. To change them is to need a migration.
STATE_FORMAT = 1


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
        packed = _init(Packed(self), pose(problem, start.layout), start, Tolerance.read(tol))
        return raise_failures(*packed.unpack())

    def step(self, problem: Problem, state: State) -> State:
        """Try one step. A finished state comes back as it is."""
        if not isinstance(state, State):
            raise TypeError(f"step needs the state from init, not a {type(state).__name__}.")
        return raise_failures(*_step(Packed(self), pose(problem, state._layout), state).unpack())

    def __hash__(self) -> int:  # arrays have no hash, and jax.jit(solver.step) needs one
        return id(self)

    @abc.abstractmethod
    def _prepare(
        self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector
    ) -> "AbstractSolver":
        """Fill in the defaults for this problem, and refuse it if it does not fit."""

    @abc.abstractmethod
    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> Any:
        """A fresh state at the feasible point `x`, made without evaluating the objective."""

    @abc.abstractmethod
    def _refresh(self, problem: FlatProblem, state: Any, x: Vector) -> Any:
        """`state`, set to evaluate the feasible `x` next. The problem's data may have changed."""

    @abc.abstractmethod
    def _advance(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Any:
        """One step if `live`, and else `state` as it is."""

    @abc.abstractmethod
    def _outcome(self, problem: FlatProblem, state: Any) -> Outcome: ...

    def _semi_axes(self, state: Any) -> Vector:
        """Those of the next step's region, or zero if it is no ellipsoid in x."""
        return jnp.zeros_like(state.point.x)

    def _needs_derivatives(self) -> bool:
        return True

    def _shortfall(self, problem: FlatProblem, state: Any) -> Scalar:
        """A rough guess at how far the value can still fall."""
        scale = self._outcome(problem, state).scale
        descent = problem.descent(state.point.x, state.point.gradient, scale) / scale
        return dot(descent, descent)


def check_part(part: Any, kind: type, name: str, example: str) -> Any:
    if part is not None and not isinstance(part, kind):
        raise TypeError(f"{name} must be a part such as {example}, but is {part!r}.")
    return part


def refuse_rows(problem: FlatProblem, name: str) -> None:
    if problem.rows is not None:
        raise ValueError(
            f"{name} handles no Equality or Inequality. Leave the solver out, or use trjax.SQP() "
            "or trjax.AugmentedLagrangian(inner=solver)."
        )


def evaluate_guarded(evaluate: Callable[..., Tree], *inputs: Any) -> Tree:
    """`evaluate(*inputs)`. Rejected, a NaN would still reach a derivative, as 0 * NaN."""
    if not is_reversible():
        return evaluate(*inputs)
    failed = ~all_finite(evaluate(*lax.stop_gradient(inputs)))
    return cut_derivatives(failed, evaluate(*cut_derivatives(failed, inputs)))


def restart(solver: AbstractSolver, problem: FlatProblem, state: Any, x: Vector) -> Any:
    """A fresh state at the feasible `x` that keeps what `state` has learnt, unless it failed."""
    status = jnp.full_like(state.status, Status.RUNNING)
    resumed = solver._refresh(problem, state, x)
    resumed = dataclasses.replace(resumed, status=status, fresh=status == 0)
    return select(state.is_resumable, resumed, solver._blank(problem, x, state.tol))


def outcome_within_region(problem: FlatProblem, state: Any, point: Point, scale: Vector) -> Outcome:
    """The outcome of a solver that lands on its active bounds."""
    x, sound = point.x, state.status <= Status.STALLED
    gradient = jnp.where(sound, point.gradient, 0)
    optimality = jnp.where(sound, problem.optimality(x, gradient), state.optimality)
    if problem.region is None:
        return Outcome(point, optimality, jnp.zeros_like(x), scale)
    lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
    gap = jnp.where(gradient > 0, x - lower, upper - x)
    # A run can end a little short of a bound that its next step would have reached.
    reach = jnp.where(state.status == Status.CONVERGED, jnp.abs(gradient) / scale**2, 0)
    reach = jnp.where(state.tol < 0, reach, jnp.minimum(reach, state.tol))
    active = sound & (((gap <= reach) & (gradient != 0)) | (lower == upper))
    side = jnp.where(active, jnp.where(gradient < 0, 1, -1), 0)
    return Outcome(point, optimality, side.astype(x.dtype), scale)


def prepare(
    solver: AbstractSolver, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector
) -> AbstractSolver:
    if solver._needs_derivatives() and not problem.is_differentiable:
        name = "a constraint" if any(problem.objective.first) else "the objective"
        raise TypeError(
            f"{type(solver).__name__} needs derivatives, and JAX can differentiate {name} in "
            "neither direction. Use trjax.GeneratingSetSearch(), or give its calls outside JAX a "
            "derivative with jax.custom_jvp or jax.custom_vjp."
        )
    return cast_options(solver._prepare(problem, posed, layout, x), x.dtype)


def begin(
    solver: AbstractSolver, problem: FlatProblem, start: Any, tol: Tolerance, valid: Any = True
) -> Any:
    """The fresh state for a flat start, or for a state to go on from."""
    resumes = isinstance(start, FlatState)
    x = problem.project(start.point.x if resumes else start)
    limit = jnp.where(tol.given, jnp.asarray(tol.limit, x.dtype), start.tol if resumes else -1)
    if resumes:
        state = eqx.tree_at(lambda each: each.tol, restart(solver, problem, start, x), limit)
    else:
        state = solver._blank(problem, x, limit)
    valid &= problem.valid & options_hold(solver) & (tol.limit >= 0)
    status = jnp.where(problem.contains(x), state.status, int(Status.INFEASIBLE))
    status = jnp.where(valid, status, int(Status.INVALID))
    return eqx.tree_at(lambda each: each.status, state, status)


def stamp_of(solver: AbstractSolver, layout: Layout) -> Array:
    """An empty array whose shape identifies the state of this prepared solver."""
    text = repr((_names_in(solver), [leaf.shape for leaf in layout.leaves]))
    return jnp.zeros((0, STATE_FORMAT, zlib.crc32(text.encode()) >> 8), bool)


def _names_in(tree: Any) -> list[str]:
    """Those of the parts that users choose."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked))
    parts = [node for node in nodes if isinstance(node, Checked)]
    inside = (_names_in(eqx.tree_flatten_one_level(part)[0]) for part in parts)
    return sorted({part._owner() for part in parts}.union(*inside))


def check_state(solver: AbstractSolver, problem: FlatProblem, state: State) -> None:
    """Refuse a state that another solver made."""
    flat = state._flat
    if flat.point.x.ndim != 1:
        raise ValueError("This is a batch of states. Step or resume it under jax.vmap.")
    expected = jax.eval_shape(lambda: solver._blank(problem, flat.point.x, flat.tol))
    describe = lambda tree: (jax.tree.structure(tree), [x.shape for x in jax.tree.leaves(tree)])
    stamp = stamp_of(solver, state._layout)
    if describe((stamp, expected)) != describe((state._same_solver_and_variables, flat)):
        raise ValueError(
            "This state comes from a solver with other parts, or from another kind of problem. "
            "Use the solver that made it, or start again from state.x."
        )


def advance(solver: AbstractSolver, problem: FlatProblem, state: Any) -> Any:
    """One step, if the state is running or has yet to be evaluated."""
    return solver._advance(problem, state, state.is_live)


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
def _init(packed: Packed, posed: Posed, start: Start, tol: Tolerance) -> Packed:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    solver = prepare(packed.unpack(), problem, posed, start.layout, x)
    with reversible():  # projecting the start is a loop too
        state = begin(solver, problem, x, tol)
    state = differentiable_advance(solver, problem, state)
    return Packed((problem.black_boxes, State(stamp_of(solver, start.layout), start.layout, state)))


@jax.jit
@usual_promotion()
def _step(packed: Packed, posed: Posed, state: State) -> Packed:
    flat, x = state._flat, state._flat.point.x.ravel()
    problem = posed.flatten(state._layout, x)
    solver = prepare(packed.unpack(), problem, posed, state._layout, x)
    check_state(solver, problem, state)
    flat = differentiable_advance(solver, problem, flat)
    return Packed((problem.black_boxes, dataclasses.replace(state, _flat=flat)))
