"""The quadratic model that steps and Cauchy searches work on."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .arithmetic import Matrix, Scalar, Vector, dot, mirrored, times

Operator = Callable[[Vector], Vector]


class Quadratic(NamedTuple):
    """q(s) = gradient . s + s . product(s) / 2. `matrix` is None unless it is dense."""

    gradient: Vector
    product: Operator
    matrix: Matrix | None = None
    # If it is known: matrix = factor factor^T, with half the digits of the condition number.
    factor: Matrix | None = None
    sparse: Any = None  # in place of `matrix`, a `sparse.system.Curvature`

    @classmethod
    def of_sparse(cls, gradient: Vector, curvature: Any) -> "Quadratic":
        return cls(gradient, curvature.times, sparse=curvature)

    @property
    def is_explicit(self) -> bool:
        return self.matrix is not None or self.sparse is not None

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
        if self.sparse is not None:
            return Quadratic.of_sparse(unit * self.gradient, self.sparse.scaled(unit))
        if self.factor is not None:
            return Quadratic.factored(unit * self.gradient, unit[:, None] * self.factor)
        if self.matrix is not None:
            return Quadratic.dense(unit * self.gradient, unit[:, None] * unit * self.matrix)
        return Quadratic(unit * self.gradient, lambda u: unit * self.product(unit * u))
