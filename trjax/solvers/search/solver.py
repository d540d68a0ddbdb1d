"""The solver: its options, and the problems that it takes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...control import is_reversible
from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite, huge
from ...options import check_dense_size, real_scalar, step_count, whole_number
from ...problem.blackbox import has_executor
from ...problem.problem import FlatProblem, Posed
from ...sets import Ordered, Polyhedron, Simplex
from ...sets.base import AbstractSet
from ...status import Status
from ...variables.layout import Layout
from ..base import AbstractSolver
from ..common.constants import RECOMPUTED
from ..method import refuse_rows
from ..state import Evaluation, Evidence, FlatState, Outcome, Point, Verdict
from . import iteration
from .constants import FIRST_LENGTH, FORCING, STREAK, WARM_LENGTH
from .lengths import by_factor, safeguarded
from .model import blank_model, curvature_of
from .sizes import first_sizes
from .state import Rules, SearchState

_LINEAR = Polyhedron, Simplex, Ordered


class GeneratingSetSearch(AbstractSolver):
    """Minimises without derivatives, and never calls outside the bounds or a polyhedron.

    A step polls directions that generate the cone of feasible moves. `state.radius` and
    `optimality` are the step length, and success is a failed poll at a length of `tol` or less.

    Args:
        poll: `"complete"` evaluates a poll together, and `"sequential"` one point at a time, up
            to the first success. The latter is the default for a black box without an executor.
        model: whether to try a quasi-Newton step after each complete poll. While such steps
            succeed, sequential polls are completed too. It is on unless `textbook` is.
        max_evaluations: the most calls of the objective in one solve.
        initial: the first step length. By default each variable has its own, from its size.
        max_epsilon: constraints within the step length, but no further than this, shape the cone.
        forcing: the decrease that a step must achieve: a function of the step length, or the
            number a for `a * length**2`. The default does not depend on the objective's units.
        expansion: the step length's factor after three successful polls in a row.
        contraction: its factor after a failed poll. The model may ask for up to its square.
        normals: whether to poll towards the nearby constraints too.
        capacity: the most generators of a degenerate cone; by default up to max(128, 4 n).
        accept: another name for a number as `forcing`, as the other solvers have it.
        textbook: run the paper's method [without any addition](methods.md#the-papers-as-printed).
    """

    _rules: Rules

    def __init__(
        self,
        *,
        poll: Literal["complete", "sequential"] | None = None,
        model: bool | None = None,
        max_evaluations: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        max_epsilon: ArrayLike = np.inf,
        forcing: ArrayLike | Callable[[Scalar], Scalar] | None = None,
        expansion: ArrayLike = 2.0,
        contraction: ArrayLike = 0.5,
        normals: bool = True,
        capacity: int | None = None,
        accept: ArrayLike | None = None,
        textbook: bool = False,
    ) -> None:
        if accept is not None and forcing is not None:
            raise TypeError("accept is another name for forcing. Give only one of them.")
        forcing = forcing if accept is None else real_scalar(accept, "accept")
        streak, contracted = STREAK, safeguarded
        if textbook:
            if model:
                raise ValueError("The textbook's search has no model. Leave out model or textbook.")
            model, streak, contracted = False, 1, by_factor
            forcing = FORCING if forcing is None else forcing
            initial = 1.0 if initial is None else initial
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
            model is None or bool(model),
            bool(normals),
            None if capacity is None else whole_number(capacity, "capacity", 1),
            streak,
            contracted,
        )

    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> Self:
        refuse_rows(problem, "GeneratingSetSearch")
        check_dense_size(len(x), "GeneratingSetSearch", "At this size, a solver needs derivatives.")
        for item in posed.items:
            if isinstance(item, AbstractSet) and not isinstance(item, _LINEAR):
                raise ValueError(
                    f"GeneratingSetSearch keeps only bounds and linear sets, not "
                    f"{type(item).__name__}. State it as a trjax.Inequality, and use "
                    "trjax.AugmentedLagrangian(inner=trjax.GeneratingSetSearch())."
                )
        if self._rules.sequential is not None:
            return self
        sequential = problem.is_black_box and not has_executor(problem.black_boxes)
        rules = replace(self._rules, sequential=sequential)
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
            shortfall=zero + huge(x),
            model=blank_model(x),
            ended=zero > 0,
            certified=zero > 0,
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> SearchState:
        radius = jnp.maximum(earlier.model.reach, 1)
        model = earlier.model._replace(x=blank.point.x, pays=blank.model.pays, reach=radius)
        kept = {name: getattr(earlier, name) for name in ("sizes", "winner", "spread")}
        return replace(blank, **kept, length=jnp.maximum(earlier.length, WARM_LENGTH), model=model)

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        if is_reversible():
            raise TypeError(
                "The steps of GeneratingSetSearch have no derivative. Differentiate its answer, "
                'with diff="implicit".'
            )
        return iteration.explore(self._rules, problem, state, live)

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> SearchState:
        return replace(state, spent=state.spent + start.calls)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> SearchState:
        return iteration.judge(self._rules, problem, state, trial)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[SearchState, Verdict]:
        radius = state.length * jnp.max(state.sizes)
        state = replace(state, trial=state.point.x, optimality=radius, radius=radius)
        return state, iteration.verdict(self._rules, state)

    def _evidence(self, problem: FlatProblem, state: SearchState) -> Evidence:
        return [(state.point.value, RECOMPUTED * problem.precision * jnp.abs(state.point.value))]

    def _reopen(self, state: SearchState, spent: Any) -> SearchState:
        """Only another poll can show that the constraints have changed."""
        status = jnp.where(spent < self._rules.budget, Status.RUNNING, Status.MAX_STEPS)
        return replace(state, status=status.astype(jnp.int32), spent=spent)

    def _relabelled(self, state: SearchState, relabel: Callable[[Vector], Vector]) -> SearchState:
        model = state.model._replace(x=relabel(state.model.x))
        return replace(super()._relabelled(state, relabel), model=model)

    def _semi_axes(self, state: SearchState) -> Vector:
        return state.length * state.sizes

    def _needs_derivatives(self) -> bool:
        return False

    def _shortfall(self, problem: FlatProblem, state: SearchState) -> Scalar:
        return state.shortfall

    def _outcome(self, problem: FlatProblem, state: SearchState, candidate: Point) -> Outcome:
        """Multipliers come from the true gradient if there is one, and else from the estimate."""
        (x, _, gradient), sound = state.point, state.status <= Status.STALLED
        if any(problem.objective.first):
            exact = problem.objective.gradient(x)
            gradient = jnp.where(all_finite(exact), exact, gradient)
        gradient, side = jnp.where(sound, gradient, 0), jnp.zeros_like(x)
        if problem.region is not None:
            lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
            step = jnp.where(state.status == Status.CONVERGED, state.length * state.sizes, 0)
            near = jnp.where(gradient > 0, x - lower, upper - x) <= step
            active = sound & ((near & (gradient != 0)) | (lower == upper))
            side = jnp.where(active, jnp.where(gradient < 0, 1, -1), side)
        scale = jnp.sqrt(curvature_of(state.model)) / state.sizes
        return Outcome(state.point._replace(gradient=gradient), state.optimality, side, scale)
