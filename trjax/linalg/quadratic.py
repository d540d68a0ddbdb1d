"""The quadratic model that steps and Cauchy searches work on."""

from collections.abc import Callable
from typing import NamedTuple

from .arithmetic import Matrix, Scalar, Vector, dot, times

Operator = Callable[[Vector], Vector]


class Quadratic(NamedTuple):
    """q(s) = gradient . s + s . product(s) / 2. `matrix` is None when it is matrix-free."""

    gradient: Vector
    product: Operator
    matrix: Matrix | None = None

    @classmethod
    def dense(cls, gradient: Vector, matrix: Matrix) -> "Quadratic":
        return cls(gradient, lambda vector: times(matrix, vector), matrix)

    def __call__(self, step: Vector) -> Scalar:
        return dot(step, self.gradient + 0.5 * self.product(step))

    def in_units(self, unit: Vector) -> "Quadratic":
        """The same function of u, where s = unit * u."""
        if self.matrix is not None:
            return Quadratic.dense(unit * self.gradient, unit[:, None] * self.matrix * unit)
        return Quadratic(unit * self.gradient, lambda vector: unit * self.product(unit * vector))
