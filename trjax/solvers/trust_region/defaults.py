"""The choice of `TrustRegion`'s parts, and the refusal of those that cannot work together."""

from typing import Any

import equinox as eqx

from ...cauchy import Armijo, Breakpoints, InexactArmijo
from ...cauchy.base import AbstractCauchy
from ...cauchy.projected import Chord
from ...linalg.arithmetic import LARGEST_SMALL, Vector
from ...models import BFGS, LBFGS, GaussNewton, Newton
from ...models.base import AbstractModel
from ...models.fit import DenseFit
from ...options import LARGEST_DENSE_DEFAULT, check_dense_size
from ...problem.objective import Objective, SumOfLosses
from ...problem.problem import FlatProblem
from ...sets import Oracle
from ...steps import CG, Exact
from ...steps.base import AbstractStep
from ...steps.exact import Capped
from ...steps.sparse import SparseExact
from ...tracing.closures import Closed
from ...variables.layout import Layout
from ...variables.outputs import like_variables
from ..method import refuse_rows
from .constants import MOST_JACOBIAN_ENTRIES, STEP_TOLERANCE


def choose_parts(
    model: AbstractModel | None,
    step: AbstractStep | None,
    cauchy: AbstractCauchy | None,
    textbook: bool,
    problem: FlatProblem,
    layout: Layout,
    x: Vector,
) -> tuple[AbstractModel, AbstractStep, AbstractCauchy]:
    refuse_rows(problem, "TrustRegion")
    small = _is_small(problem.objective, x)
    model = model or _default_model(problem.objective, small or (step is not None and step._dense))
    model._check(problem.objective)
    if problem.structure is not None:
        model = model._as_sparse()
        step = SparseExact(STEP_TOLERANCE if step is None else step.tolerance)  # type: ignore[attr-defined]
    if step is None:
        dense = model._always_dense or (small and not isinstance(model, LBFGS))
        # A secant model saves evaluations, which a rough step would spend.
        flat = len(x) <= LARGEST_SMALL and not (model._is_secant or problem.is_coupled)
        exact = Exact() if textbook else (Capped if flat else Exact)(STEP_TOLERANCE)
        step = exact if dense else CG()
    if model._always_dense:
        check_dense_size(len(x), f"models.{type(model).__name__}", "Use trjax.models.LBFGS().")
    if step._dense:
        name, advice = f"steps.{type(step).__name__}", "Use the matrix-free trjax.steps.CG()."
        if isinstance(model, LBFGS):
            raise ValueError(f"{name} needs a matrix, which models.LBFGS never forms. {advice}")
        check_dense_size(len(x), name, advice)
    if type(model) is GaussNewton and step._dense and problem.structure is None:
        model = DenseFit(problem.objective.is_overdetermined(x))
    usual = Armijo(initial=1.0) if textbook else Chord() if step._is_flat else Armijo()
    model, cauchy = model._as_printed() if textbook else model, _choose(cauchy, usual, problem)
    return model, _trace_preconditioner(step, layout, x), cauchy


def _is_small(objective: Objective, x: Vector) -> bool:
    if len(x) > LARGEST_DENSE_DEFAULT:
        return False
    if len(x) <= LARGEST_SMALL or not isinstance(objective, SumOfLosses):
        return True
    return len(x) * objective.count <= MOST_JACOBIAN_ENTRIES


def _default_model(objective: Objective, dense: bool) -> AbstractModel:
    if objective.has_residuals:
        return GaussNewton()
    if any(objective.second):
        return Newton()
    return BFGS() if dense else LBFGS()


def _choose(cauchy: AbstractCauchy | None, usual: Armijo, problem: FlatProblem) -> AbstractCauchy:
    by_oracle = problem.region is not None and isinstance(problem.region.body, Oracle)
    if cauchy is None:
        return InexactArmijo() if by_oracle else usual
    name = f"cauchy.{type(cauchy).__name__}"
    if by_oracle and cauchy._needs_projection:
        raise ValueError(
            f"{name} needs a projection, which an Oracle lacks. Use trjax.cauchy.InexactArmijo()."
        )
    if isinstance(cauchy, Breakpoints) and problem.is_coupled:
        raise ValueError(f"{name} works only on bounds. On this set, use trjax.cauchy.Armijo().")
    return cauchy


def _trace_preconditioner(step: AbstractStep, layout: Layout, x: Vector) -> Any:
    if getattr(step, "preconditioner", None) is None:
        return step
    function = step.preconditioner.unpack()  # type: ignore[attr-defined]

    def flat(x: Vector, vector: Vector) -> Vector:
        output = function(layout.unflatten(x), layout.unflatten(vector))
        return like_variables(output, layout, "The preconditioner")

    return eqx.tree_at(lambda each: each.preconditioner, step, Closed(flat, x, x))
