"""Models whose curvature comes from autodiff at the current point."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Matrix, Scalar, Vector, diagonal_of, root, times
from ..linalg.probing import diagonal_size, row_sizes
from ..linalg.quadratic import Operator, Quadratic
from ..problem.objective import Objective, SumOfLosses
from ..problem.problem import FlatProblem
from .base import AbstractModel, Local, Move


def _finite_part(curvature: Array) -> Array:
    # Curvature can be infinite at a minimiser, as that of x^1.5 is at a bound of zero.
    return jnp.where(jnp.isfinite(curvature), curvature, 0)


class _Autodiff(AbstractModel):
    """The memory is the matrix, or when matrix-free an estimate of its diagonal."""

    @abc.abstractmethod
    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]: ...

    @abc.abstractmethod
    def _operator(self, objective: Objective, x: Vector) -> Operator: ...

    def _product(self, objective: Objective, x: Vector) -> Operator:
        operator = self._operator(objective, x)
        return lambda vector: _finite_part(operator(vector))

    def blank(self, x: Vector, dense: bool) -> Array:
        return jnp.zeros_like(x, shape=x.shape * (2 if dense else 1))

    def evaluate(
        self, objective: Objective, x: Vector, memory: Array, first: Flag
    ) -> tuple[Scalar, Vector, Array]:
        if memory.ndim == 2:
            value, gradient, matrix = self._expansion(objective, x)
            return value, gradient, _finite_part(matrix)
        gradient, value = objective.gradient_and_value(x)
        return value, gradient, diagonal_size(self._product(objective, x), memory, first)

    def update(self, memory: Array, found: Array, move: Move) -> Array:
        return lax.cond(move.accepted, lambda: found, lambda: memory)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Array) -> Local:
        if memory.ndim == 2:
            quadratic, diagonal = Quadratic.dense(gradient, memory), jnp.abs(diagonal_of(memory))
            magnitude = lambda size: times(jnp.abs(memory), size)
        else:
            quadratic, diagonal = Quadratic(gradient, self._product(problem.objective, x)), memory
            magnitude = lambda size: jnp.maximum(
                memory * size, row_sizes(quadratic.product, size, 1)
            )
        return Local(
            quadratic,
            diagonal,
            lambda size, height: magnitude(size) + root(diagonal) * root(height),
        )


class Newton(_Autodiff):
    """The exact Hessian: as a matrix or by products, whichever the step needs."""

    sees_saddles: ClassVar[bool] = True

    def check(self, objective: Objective) -> None:
        if not any(objective.second):
            raise TypeError(
                "The objective cannot be differentiated twice, which models.Newton needs. Pass "
                "solver=trjax.TrustRegion(model=trjax.models.BFGS())."
            )

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return objective.expansion(x)

    def _operator(self, objective: Objective, x: Vector) -> Operator:
        return objective.hessian_operator(x)


class GaussNewton(_Autodiff):
    """J^T J for least squares, reweighted under a robust loss. It needs first derivatives only."""

    def check(self, objective: Objective) -> None:
        if not isinstance(objective, SumOfLosses):
            raise TypeError(
                "models.GaussNewton needs residuals. Use trjax.least_squares, or models.Newton."
            )

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        assert isinstance(objective, SumOfLosses)
        return objective.gauss_newton(x)

    def _operator(self, objective: Objective, x: Vector) -> Operator:
        assert isinstance(objective, SumOfLosses)
        return objective.gauss_newton_operator(x)
