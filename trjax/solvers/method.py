"""What a solver supplies: the parts of one step. The life cycle does the rest."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector, dot
from ..options import Checked, cast_options
from ..parts import frozen
from ..problem.problem import FlatProblem, Posed
from ..problem.structure import Kind
from ..variables.layout import Layout
from .state import Comparison, Evaluation, Evidence, Outcome, Verdict


class Method(Checked):
    """A step evaluates the trial point, judges it, and proposes the next."""

    @abc.abstractmethod
    def _prepare(self, problem: FlatProblem, posed: Posed, layout: Layout, x: Vector) -> "Method":
        """Fill in the defaults for this problem, and refuse it if it does not fit."""

    @abc.abstractmethod
    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> Any:
        """A fresh state at the feasible point `x`, made without evaluating the objective."""

    @abc.abstractmethod
    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> Any:
        """`blank` with what a warm start keeps of an `earlier` state."""

    @abc.abstractmethod
    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        """At `state.trial`. Nothing is kept unless `live`."""

    @abc.abstractmethod
    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> Any:
        """A fresh state, whose point is now that of `start`, with all that follows from it."""

    @abc.abstractmethod
    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> Any:
        """Accept or reject the trial, and update the radius and the model."""

    @abc.abstractmethod
    def _propose(self, problem: FlatProblem, state: Any) -> tuple[Any, Verdict]:
        """The state with its next trial and its optimality, and the reasons to stop there."""

    def _resuming(self, state: Any) -> "Method":
        """Itself, such that it will be prepared as the solver that made `state` was."""
        return self

    def _evidence(self, problem: FlatProblem, state: Any) -> Evidence:
        """It begins with the value. Here and in `_outcome`, the default is for a `ScaledState`."""
        return state.evidence(problem.precision)

    def _outcome(self, problem: FlatProblem, state: Any, candidate: Any) -> Outcome:
        """What a run returns that ends at `candidate`."""
        return state.outcome(problem, candidate)

    def _candidate(self, state: Any) -> Any:
        """The current point, in the form that `state.best` has."""
        return state.point

    def _cost(self, state: Any, candidate: Any) -> Scalar:
        """The best candidate is the one that costs least."""
        return candidate.value

    def _compare(self, problem: FlatProblem, state: Any, trial: Evaluation) -> Comparison:
        """For a state that has a measurement of noise."""
        points = [state.point, trial.point]
        if problem.l1 is not None:  # which the gradients leave out
            points = [each._replace(value=each.value - problem.l1(each.x)) for each in points]
        return Comparison(points[0], points[1], state.promise.noise.cancelled)

    def _checker(self, problem: FlatProblem, x: Vector) -> "Method | None":
        """If it has parts of the user's, a prepared solver without them."""
        return None

    def _reopen(self, state: Any, spent: Any) -> Any:
        """`state`, as a new solve of its problem takes it over, after `spent` evaluations."""
        return state

    def _keeps_charts(self, state: Any) -> Flag | bool:
        """Whether the life cycle must leave the charts of variables on manifolds where they are."""
        return False

    def _relabelled(self, state: Any, relabel: Callable[[Vector], Vector]) -> Any:
        """A judged `state`, with other coordinates for the points that later steps read."""
        progress = state.progress._replace(origin=relabel(state.progress.origin))
        point = state.point._replace(x=relabel(state.point.x))
        return replace(state, point=point, trial=relabel(state.trial), progress=progress)

    def _semi_axes(self, state: Any) -> Vector:
        """Those of the next step's region, or zero if it is no ellipsoid in x."""
        return jnp.zeros_like(state.point.x)

    def _sparse_kind(self, posed: Posed, size: int) -> Kind | None:
        """The structure that it would use, for a problem of this many variables."""
        return None

    def _algebra(self, problem: FlatProblem) -> str:
        """The form of its matrices, and why, where `problem.sparsity` says that none is sparse."""
        return f"matrix-free, as {problem.sparsity}"

    def _is_resolved(self, problem: FlatProblem, state: Any) -> Flag | bool:
        """Whether it is a success whose model is known to be definite and well conditioned."""
        return False

    def _takes_l1(self) -> bool:
        return False

    def _needs_derivatives(self) -> bool:
        return True

    def _is_factored(self, problem: FlatProblem) -> bool:
        """Whether its steps on a fit are as accurate as those from QR."""
        return False

    def _is_flat(self, problem: FlatProblem) -> bool:
        """Whether the work of a step has a small, fixed bound."""
        return False

    def _shortfall(self, problem: FlatProblem, state: Any) -> Scalar:
        """A rough guess at how far the value can still fall."""
        scale = self._outcome(problem, state, self._candidate(state)).scale
        descent = problem.descent(state.point.x, state.point.gradient, scale) / scale
        return dot(descent, descent)


def prepare(solver: Method, problem: FlatProblem, posed: Any, layout: Any, x: Vector) -> Any:
    """Only a search reads `posed` and `layout`."""
    if problem.l1 is not None and not (solver._takes_l1() and problem.is_differentiable):
        raise ValueError(
            "l1 needs trjax.TrustRegion, which is the default, and an objective with derivatives. "
            f"This solver is {type(solver).__name__}."
        )
    if solver._needs_derivatives() and not problem.is_differentiable:
        name = "a constraint" if any(problem.objective.first) else "the objective"
        raise TypeError(
            f"{type(solver).__name__} needs derivatives, and JAX can differentiate {name} in "
            "neither direction. Use trjax.GeneratingSetSearch(), or give its calls outside JAX a "
            "derivative with jax.custom_jvp or jax.custom_vjp."
        )
    return frozen(cast_options(solver._prepare(problem, posed, layout, x), x.dtype))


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
