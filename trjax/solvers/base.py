"""What every solver offers its users: `init` and `step`."""

import dataclasses
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..control import reversible
from ..options import Checked, usual_promotion
from ..problem.blackbox import raise_failures
from ..problem.problem import FlatProblem, Posed, Problem, pose
from ..tracing.packing import Packed
from ..tracing.traced import on_each_device
from ..variables.layout import Layout, Start
from .entries import start_for
from .life_cycle import Tolerance, begin, blank_state, step, with_checks
from .method import Method, prepare
from .sparsity import structure_of, with_structure
from .state import State
from .user_code import pack_solver

# Of the leaves of every state, which users save. To change them is to need a migration.
STATE_FORMAT = 3


class AbstractSolver(Method):
    """A method that advances one step at a time."""

    def init(self, problem: Problem, x0: PyTree, tol: ArrayLike | None = None) -> State:
        """The state at `x0`, projected onto the feasible set. `tol` is that of `minimize`."""
        start = start_for(problem, x0, self)
        read = lambda: (*self._with(problem, start.layout), start, Tolerance.read(tol))

        def compiled(packed: Packed, posed: Posed, start: Start, tol: Tolerance) -> Packed:
            return _init(packed, with_structure(posed, start.layout, self), start, tol)

        return raise_failures(*on_each_device(compiled, read).unpack())

    def step(self, problem: Problem, state: State) -> State:
        """Try one step. A finished state comes back as it is."""
        if not isinstance(state, State):
            raise TypeError(f"step needs the state from init, not a {type(state).__name__}.")
        read = lambda: (*self._with(problem, state._layout), state)

        def compiled(packed: Packed, posed: Posed, state: State) -> Packed:
            return _step(packed, with_structure(posed, state._layout, self, state._flat), state)

        return raise_failures(*on_each_device(compiled, read).unpack())

    def _with(self, problem: Problem, layout: Layout) -> tuple[Packed, Posed]:
        posed = pose(problem, layout)
        return pack_solver(self, problem, layout), posed

    def __hash__(self) -> int:  # arrays have no hash, and jax.jit(solver.step) needs one
        return id(self)


def stamp_of(solver: Method, layout: Layout) -> Array:
    """An empty array whose shape identifies the state of this prepared solver."""
    text = repr((_names_in(solver), [leaf.shape for leaf in layout.leaves]))
    return jnp.zeros((0, STATE_FORMAT, zlib.crc32(text.encode()) >> 8), bool)


def _names_in(tree: Any) -> list[str]:
    """Those of the parts that users choose."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked))
    parts = [node for node in nodes if isinstance(node, Checked)]
    inside = (_names_in(eqx.tree_flatten_one_level(part)[0]) for part in parts)
    return sorted({part._name_in_states() for part in parts}.union(*inside))


def check_state(solver: Method, problem: FlatProblem, state: State) -> None:
    """Refuse a state that another solver made."""
    flat = state._flat
    if flat.point.x.ndim != 1:
        raise ValueError("This is a batch of states. Step or resume it under jax.vmap.")
    expected = jax.eval_shape(lambda: blank_state(solver, problem, flat.point.x, flat.tol))
    describe = lambda tree: (jax.tree.structure(tree), [x.shape for x in jax.tree.leaves(tree)])
    stamp = stamp_of(solver, state._layout)
    if describe((stamp, expected)) != describe((state._same_solver_and_variables, flat)):
        raise ValueError(
            "This state comes from a solver with other parts, or from another kind of problem. "
            "Use the solver that made it, or start again from state.x."
        )


@jax.jit
@usual_promotion()
def _init(packed: Packed, posed: Posed, start: Start, tol: Tolerance) -> Packed:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    solver = prepare(packed.unpack(), problem, posed, start.layout, x)
    with reversible():  # projecting the start is a loop too
        state = begin(solver, problem, x, tol)
    state = step(solver, problem, state)
    return Packed((problem.black_boxes, State(stamp_of(solver, start.layout), start.layout, state)))


@jax.jit
@usual_promotion()
def _step(packed: Packed, posed: Posed, state: State) -> Packed:
    flat, x = state._flat, state._flat.point.x.ravel()
    problem, kept = posed.flatten(state._layout, x), structure_of(flat)
    # A sparse state, under a `jit` that has traced its indices.
    if kept is not None and problem.rows is not None and problem.structure is None:
        fits = kept.fits(problem.rows, x)
        problem = dataclasses.replace(problem, sparsity=kept)
        flat = with_checks(flat, jnp.asarray(True), fits)
    solver = prepare(packed.unpack()._resuming(flat), problem, posed, state._layout, x)
    check_state(solver, problem, state)
    flat = step(solver, problem, flat)
    return Packed((problem.black_boxes, dataclasses.replace(state, _flat=flat)))
