"""The quadratic model that steps and Cauchy searches work on."""

from collections.abc import Callable
from typing import NamedTuple

from .arithmetic import Matrix, Scalar, Vector, dot, mirrored, times

Operator = Callable[[Vector], Vector]


class Quadratic(NamedTuple):
    """q(s) = gradient . s + s . product(s) / 2. `matrix` is None when it is matrix-free."""

    gradient: Vector
    product: Operator
    matrix: Matrix | None = None
    # If it is known: matrix = factor factor^T, with half the digits of the condition number.
    factor: Matrix | None = None

    @classmethod
    def dense(cls, gradient: Vector, matrix: Matrix) -> "Quadratic":
        return cls(gradient, lambda vector: times(matrix, vector), matrix)

    @classmethod
    def factored(cls, gradient: Vector, factor: Matrix) -> "Quadratic":
        product = lambda vector: times(factor, times(factor.T, vector))
        return cls(gradient, product, mirrored(times(factor, factor.T)), factor)

    def __call__(self, step: Vector) -> Scalar:
        return dot(step, self.gradient + 0.5 * self.product(step))

    def scaled(self, scale: Vector) -> "Quadratic":
        """The same function of u = scale * s."""
        unit = 1 / scale
        if self.factor is not None:
            return Quadratic.factored(unit * self.gradient, unit[:, None] * self.factor)
        if self.matrix is not None:
            return Quadratic.dense(unit * self.gradient, unit[:, None] * unit * self.matrix)
        return Quadratic(unit * self.gradient, lambda u: unit * self.product(unit * u))
