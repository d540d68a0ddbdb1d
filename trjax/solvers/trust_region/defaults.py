"""The choice of `TrustRegion`'s parts, and the refusal of those that cannot work together."""

from typing import Any

from ...cauchy import AbstractCauchy, Armijo, Breakpoints, InexactArmijo, InexactBisection
from ...linalg.arithmetic import LARGEST_SMALL
from ...models import BFGS, LBFGS, AbstractModel, GaussNewton, Hessian, Newton, evaluators
from ...models.evaluators import Evaluator, is_exact
from ...models.secant import DenseSecant
from ...options import LARGEST_DENSE_DEFAULT, check_dense_size, with_fields
from ...problem.lagrangian import Sum
from ...problem.objective import Objective, SumOfLosses
from ...problem.problem import FlatProblem
from ...sets import Oracle
from ...steps import CG, AbstractStep, Exact
from ..method import refuse_rows
from . import constants


def choose_parts(
    model: AbstractModel | None,
    step: Any,
    cauchy: AbstractCauchy | None,
    textbook: bool,
    problem: FlatProblem,
    size: int,
) -> tuple[AbstractModel, AbstractStep, AbstractCauchy]:
    refuse_rows(problem, "TrustRegion")
    small = _is_small(problem.objective, size)
    is_dense = step is not None and is_direct(step, problem, size) and not is_sparse(step)
    model = model or _default_model(problem.objective, small or is_dense)
    model._check(problem.objective)
    has_matrix = isinstance(model, DenseSecant | Hessian)
    dense = has_matrix or (small and not isinstance(model, LBFGS))
    if problem.structure is not None:
        step = with_fields(step or Exact(constants.STEP_TOLERANCE), sparse=True)
    elif is_sparse(step):
        step = with_fields(step, sparse=False) if dense else CG()
    elif step is None and dense:
        # A learnt model saves evaluations, which a rough step would spend.
        most = constants.FEW_FACTORISATIONS if _may_be_fixed(model, problem, size) else None
        step = Exact() if textbook else Exact(constants.STEP_TOLERANCE, max_factorisations=most)
    step = step or CG()
    if has_matrix:
        check_dense_size(size, f"models.{model._owner()}", "Use trjax.models.LBFGS().")
    if not step._is_users and step._is_direct and problem.structure is None:
        name, advice = f"steps.{step._owner()}", "Use the matrix-free trjax.steps.CG()."
        if isinstance(model, LBFGS):
            raise ValueError(f"{name} needs a matrix, which models.LBFGS never forms. {advice}")
        check_dense_size(size, name, advice)
    chord = is_fixed_work(model, step, problem, size)
    cauchy = _choose(cauchy, Armijo(initial=1.0) if textbook else Armijo(chord=chord), problem)
    return model._as_printed() if textbook else model, step, cauchy


def is_direct(step: Any, problem: FlatProblem | None, size: int) -> bool:
    """Whether it gets the model as a matrix, as a user's step does where the default would."""
    if step._is_users:
        return _is_small(problem and problem.objective, size)
    return step._is_direct


def is_sparse(step: Any) -> bool:
    return isinstance(step, Exact) and step.sparse


def is_chord(cauchy: Any) -> bool:
    return isinstance(cauchy, Armijo) and cauchy.chord


def is_fixed_work(model: Any, step: Any, problem: FlatProblem, size: int) -> bool:
    most = step.max_factorisations if isinstance(step, Exact) and not step._is_users else None
    few = most is not None and most <= constants.MOST_FIXED_FACTORISATIONS
    return few and _may_be_fixed(model, problem, size)


def _may_be_fixed(model: Any, problem: FlatProblem, size: int) -> bool:
    return size <= LARGEST_SMALL and is_exact(model) and not problem.is_coupled


def evaluator_of(model: Any, direct: bool, damps: bool, problem: Any, size: int) -> Evaluator:
    """`problem` is None while Optax makes a blank state."""
    if not is_exact(model):
        return evaluators.Learnt(model, direct)
    if problem is not None and problem.structure is not None:
        return evaluators.Sparse(model, problem.structure)
    if not direct:
        return evaluators.MatrixFree(model, damps)
    if isinstance(model, Newton) or problem is None or isinstance(problem.objective, Sum):
        return evaluators.StoredMatrix(model)
    return evaluators.StoredFit(model, problem.objective.is_overdetermined(size), damps)


def _is_small(objective: Any, size: int) -> bool:
    if size > LARGEST_DENSE_DEFAULT:
        return False
    if size <= LARGEST_SMALL or not isinstance(objective, SumOfLosses):
        return True
    return size * objective.count <= constants.MOST_JACOBIAN_ENTRIES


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
    if by_oracle and (cauchy._is_users or not isinstance(cauchy, InexactArmijo | InexactBisection)):
        raise ValueError(
            f"{name} needs a projection, which an Oracle lacks. Use trjax.cauchy.InexactArmijo()."
        )
    if (isinstance(cauchy, Breakpoints) or is_chord(cauchy)) and problem.is_coupled:
        name = repr(cauchy) if is_chord(cauchy) else name
        raise ValueError(f"{name} works only on bounds. On this set, use trjax.cauchy.Armijo().")
    return cauchy
