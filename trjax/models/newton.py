"""Models whose curvature comes from autodiff at the current point."""

from typing import Any

from ..linalg.arithmetic import Matrix, Operator, Scalar, Vector
from ..problem.autodiff import diffrax_advice
from ..problem.objective import Objective
from .base import AbstractModel


class Newton(AbstractModel):
    """The exact Hessian: as a matrix or by products, whichever the step needs."""

    def curvature(self, objective: Any, x: Vector, memory: Any) -> Operator:
        return objective.hessian_operator(x)

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return objective.expansion(x)

    def _check(self, objective: Objective) -> None:
        if not any(objective.second):
            raise TypeError(
                "The objective cannot be differentiated twice, which models.Newton needs. Pass "
                "solver=trjax.TrustRegion(model=trjax.models.BFGS())."
                + diffrax_advice(objective.programs())
            )


class GaussNewton(AbstractModel):
    """J^T J for least squares, reweighted under a robust loss. It needs first derivatives only."""

    def curvature(self, objective: Any, x: Vector, memory: Any) -> Operator:
        return objective.gauss_newton_operator(x)

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return objective.gauss_newton(x)

    def _check(self, objective: Objective) -> None:
        if not objective.has_residuals:
            raise TypeError(
                "models.GaussNewton needs residuals. Use trjax.least_squares, or models.Newton."
            )
