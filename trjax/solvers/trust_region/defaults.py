"""The choice of `TrustRegion`'s parts, and the refusal of those that cannot work together."""

import functools
from typing import Any

import jax.numpy as jnp

from ...cauchy import AbstractCauchy, Armijo, Breakpoints, InexactArmijo, InexactBisection
from ...linalg.arithmetic import LARGEST_SMALL, Flag, Vector
from ...models import BFGS, LBFGS, AbstractModel, GaussNewton, Hessian, Newton, evaluators
from ...models.evaluators import Evaluator, is_exact
from ...models.reserve import WithReserve
from ...models.secant import DenseSecant
from ...options import LARGEST_DENSE_DEFAULT, check_dense_size, with_fields
from ...problem.cost import favours_cheap_algebra, products_for_dense_step
from ...problem.lagrangian import Sum
from ...problem.objective import Objective, SumOfLosses
from ...problem.problem import FlatProblem
from ...sets import Oracle
from ...steps import CG, AbstractStep, Exact, Switching
from ..method import refuse_rows
from ..sparsity import CHEAP_STATE, DENSE_STATE
from . import constants
from .state import Parts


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
    if step is None and small and _favours_cheap_steps(model, problem, size):
        step = Switching(constants.STEP_TOLERANCE)
    if is_switching(step):
        step = _fitted(step, model, problem, size)
    elif problem.structure is not None:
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


def _favours_cheap_steps(model: Any, problem: FlatProblem, size: int) -> bool:
    """A run keeps its first form."""
    if problem.sparsity == DENSE_STATE or not _may_switch(model, problem):
        return False
    return problem.sparsity == CHEAP_STATE or favours_cheap_algebra(problem, size)


def _may_switch(model: Any, problem: FlatProblem) -> bool:
    return is_exact(model) and not problem.is_coupled and not isinstance(problem.objective, Sum)


def _fitted(step: Any, model: Any, problem: FlatProblem, size: int) -> Exact:
    if not _may_switch(model, problem):
        return Exact(step.tolerance)
    products = min(products_for_dense_step(problem.objective, size), CG()._limit(size))
    return with_fields(step, products=step.products or products)


def with_cheap_steps(parts: Parts, problem: FlatProblem) -> Parts:
    """The dense `parts` of `steps.Switching`, joined by the cheap ones."""
    dense: Any = parts.model
    if is_banded := problem.structure is not None:
        form: Any = evaluators.Sparse(dense.model, problem.structure)
        step = with_fields(parts.step, sparse=True)
    else:
        form = evaluators.MatrixFree(dense.model, damps=False)
        step = CG(max_iterations=parts.step.products)
    cheap = parts._replace(model=WithReserve(form, dense, False), step=step, is_direct=is_banded)
    return parts._replace(model=WithReserve(form, dense, True), cheap=cheap)


def describe_algebra(step: Any, problem: FlatProblem, size: int) -> str:
    """The form of the prepared step's matrices, and the reason for it."""
    reason, objective = problem.sparsity, problem.objective
    products = products_for_dense_step(objective, size)
    if is_switching(step):
        return (
            f"matrix-free, as {reason}, and a dense step costs about {products:,} products; "
            "a lane turns dense if its model is ill conditioned or has a saddle"
        )
    if not is_direct(step, problem, size):
        return f"matrix-free, as {reason}"
    if reason == DENSE_STATE or problem.is_coupled or problem.black_boxes:
        return f"dense, as {reason}"
    if not objective.first.reverse:
        return "dense, as its function has no reverse mode"
    return f"dense, as {reason}, and a dense step costs only about {products:,} products"


def is_switching(step: Any) -> bool:
    return isinstance(step, Switching) and not step._is_users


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


def evaluator_of(
    model: Any, step: Any, direct: bool, damps: bool, problem: Any, size: int
) -> Evaluator:
    """`problem` is None while Optax makes a blank state."""
    if not is_exact(model):
        return evaluators.Learnt(model, direct)
    if problem is not None and problem.structure is not None and not is_switching(step):
        return evaluators.Sparse(model, problem.structure)
    if not direct:
        return evaluators.MatrixFree(model, damps)
    if isinstance(model, Newton) or problem is None or isinstance(problem.objective, Sum):
        return evaluators.StoredMatrix(model)
    is_held = None if problem.region is None else functools.partial(_is_held, problem)
    return evaluators.StoredFit(model, problem.objective.is_overdetermined(size), damps, is_held)


def _is_held(problem: Any, x: Vector) -> Flag:
    bounds = problem.region.bounds
    held = (x <= bounds.lower) | (x >= bounds.upper) | (problem.l1 is not None and x == 0)
    return jnp.any(held) | problem.is_coupled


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
