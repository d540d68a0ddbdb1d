"""The solver: its options, and the problems that it takes."""

import dataclasses
from collections.abc import Callable
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite
from ...linalg.control import is_reversible
from ...options import check_dense_size, real_scalar, step_count, whole_number
from ...problem.blackbox import has_executor
from ...problem.problem import FlatProblem, Posed
from ...sets import Ordered, Polyhedron, Simplex
from ...sets.base import AbstractSet
from ...status import Status
from ...variables.layout import Layout
from ..base import AbstractSolver, refuse_rows
from ..state import FlatState, Outcome
from .iteration import FIRST_LENGTH, iterate
from .model import blank_model, curvature_of
from .records import Rules, SearchState
from .sizes import first_sizes


class GeneratingSetSearch(AbstractSolver):
    """Minimises without derivatives, and never calls outside the bounds or a polyhedron.

    A step polls directions that generate the cone of feasible moves. `state.radius` and
    `optimality` are the step length, and success is a failed poll at a length of `tol` or less.

    Args:
        poll: `"complete"` evaluates a poll together, and `"sequential"` one point at a time, up
            to the first success. The latter is the default for a black box without an executor.
        model: whether to try a quasi-Newton step after each complete poll. While such steps
            succeed, sequential polls are completed too.
        max_evaluations: the most calls of the objective in one solve.
        initial: the first step length. By default each variable has its own, from its size.
        max_epsilon: constraints within the step length, but no further than this, shape the cone.
        forcing: the decrease that a step must achieve: a function of the step length, or the
            number a for `a * length**2`. The default does not depend on the objective's units.
        expansion: the step length's factor after three successful polls in a row.
        contraction: its factor after a failed poll. The model may ask for up to its square.
        normals: whether to poll towards the nearby constraints too.
        capacity: the most generators of a degenerate cone; by default up to max(128, 4 n).
    """

    _rules: Rules

    def __init__(
        self,
        *,
        poll: Literal["complete", "sequential"] | None = None,
        model: bool = True,
        max_evaluations: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        max_epsilon: ArrayLike = np.inf,
        forcing: ArrayLike | Callable[[Scalar], Scalar] | None = None,
        expansion: ArrayLike = 2.0,
        contraction: ArrayLike = 0.5,
        normals: bool = True,
        capacity: int | None = None,
    ) -> None:
        if poll not in (None, "complete", "sequential"):
            raise ValueError(f'poll must be "complete" or "sequential", not {poll!r}.')
        function = forcing if callable(forcing) else None
        self._rules = Rules(
            None if initial is None else real_scalar(initial, "initial"),
            real_scalar(max_epsilon, "max_epsilon"),
            None if forcing is None or function else real_scalar(forcing, "forcing"),
            real_scalar(expansion, "expansion"),
            real_scalar(contraction, "contraction"),
            step_count(np.inf if max_evaluations is None else max_evaluations, "max_evaluations"),
            function,
            None if poll is None else poll == "sequential",
            bool(model),
            bool(normals),
            None if capacity is None else whole_number(capacity, "capacity", 1),
        )

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        refuse_rows(problem, "GeneratingSetSearch")
        check_dense_size(len(x), "GeneratingSetSearch", "At this size, a solver needs derivatives.")
        for item in posed.items:
            if isinstance(item, AbstractSet) and not isinstance(
                item, Polyhedron | Simplex | Ordered
            ):
                raise ValueError(
                    f"GeneratingSetSearch keeps only bounds and linear sets, not "
                    f"{type(item).__name__}. State it as a trjax.Inequality, and use "
                    "trjax.AugmentedLagrangian(inner=trjax.GeneratingSetSearch())."
                )
        if self._rules.sequential is not None:
            return self
        sequential = problem.is_black_box and not has_executor(problem.black_boxes)
        rules = dataclasses.replace(self._rules, sequential=sequential)
        return eqx.tree_at(lambda solver: solver._rules, self, rules)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> SearchState:
        shared, initial = FlatState.blank_fields(x, tol), self._rules.initial
        zero, count = shared["radius"], shared["steps"]
        sizes = (
            first_sizes(problem, x) if initial is None else jnp.full_like(x, initial / FIRST_LENGTH)
        )
        return SearchState(
            **shared,
            sizes=sizes,
            length=zero + FIRST_LENGTH,
            streak=count,
            winner=count,
            spent=count,
            spread=zero,
            shortfall=zero,
            floor=zero,
            model=blank_model(x),
        )

    def _refresh(self, problem: FlatProblem, state: SearchState, x: Vector) -> SearchState:
        return dataclasses.replace(state, point=state.point._replace(x=x), spent=0 * state.spent)

    def _advance(self, problem: FlatProblem, state: SearchState, live: Flag | bool) -> SearchState:
        if is_reversible():
            raise TypeError(
                "The steps of GeneratingSetSearch have no derivative. Differentiate its answer, "
                'with diff="implicit".'
            )
        return iterate(self._rules, problem, state, live)

    def _semi_axes(self, state: SearchState) -> Vector:
        return state.length * state.sizes

    def _needs_derivatives(self) -> bool:
        return False

    def _shortfall(self, problem: FlatProblem, state: SearchState) -> Scalar:
        return state.shortfall

    def _outcome(self, problem: FlatProblem, state: SearchState) -> Outcome:
        """Multipliers come from the true gradient if there is one, and else from the estimate."""
        (x, _, gradient), sound = state.point, state.status <= Status.STALLED
        if any(problem.objective.first):
            exact = problem.objective.gradient(x)
            gradient = jnp.where(all_finite(exact), exact, gradient)
        gradient, side = jnp.where(sound, gradient, 0), jnp.zeros_like(x)
        if problem.region is not None:
            lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
            reach = jnp.where(state.status == Status.CONVERGED, state.length * state.sizes, 0)
            near = jnp.where(gradient > 0, x - lower, upper - x) <= reach
            active = sound & ((near & (gradient != 0)) | (lower == upper))
            side = jnp.where(active, jnp.where(gradient < 0, 1, -1), side)
        scale = jnp.sqrt(curvature_of(state.model)) / state.sizes
        return Outcome(state.point._replace(gradient=gradient), state.optimality, side, scale)
