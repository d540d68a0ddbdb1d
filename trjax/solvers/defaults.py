"""The choice of `TrustRegion`'s parts, and the refusal of those that cannot work together."""

import os
from typing import Any

from ..cauchy import Armijo
from ..cauchy.base import AbstractCauchy
from ..linalg.arithmetic import Vector
from ..models import GaussNewton, Newton
from ..models.base import AbstractModel
from ..problem.objective import SumOfLosses
from ..problem.problem import FlatProblem, Posed
from ..problem.variables import Layout
from ..steps import CG, Exact
from ..steps.base import AbstractStep
from .base import DENSE_LIMIT

_LARGEST_DENSE_DEFAULT = 300


def check_part(part: Any, kind: type, name: str, example: str) -> Any:
    if part is not None and not isinstance(part, kind):
        raise TypeError(f"{name} must be a part such as {example}, but is {part!r}.")
    return part


def choose_parts(
    model: AbstractModel | None,
    step: AbstractStep | None,
    cauchy: AbstractCauchy | None,
    problem: FlatProblem,
    posed: Posed,
    layout: Layout,
    x: Vector,
) -> tuple[AbstractModel, AbstractStep, AbstractCauchy]:
    objective, size = problem.objective, len(x)
    if not any(objective.first):
        raise TypeError(
            "JAX can differentiate the objective in neither direction. If it calls outside JAX, "
            "give that call a derivative with jax.custom_jvp or jax.custom_vjp."
        )
    model = model or (GaussNewton() if isinstance(objective, SumOfLosses) else Newton())
    step = step or (Exact(tolerance=float(os.environ.get("GAP", 0.1))) if size <= _LARGEST_DENSE_DEFAULT else CG())
    model.check(objective)
    if size > DENSE_LIMIT and step.dense:
        raise ValueError(
            f"steps.{type(step).__name__} forms a dense matrix, and refuses more than "
            f"{DENSE_LIMIT:,} variables; this problem has {size:,}. Use the matrix-free "
            "trjax.TrustRegion(step=trjax.steps.CG())."
        )
    return model, step, cauchy or Armijo()
