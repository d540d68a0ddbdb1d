"""The quadratic model that steps and Cauchy searches work on."""

from typing import Any

import jax.numpy as jnp

from ..options import check_dense_size
from .arithmetic import Matrix, Operator, Scalar, Vector, dot
from .curvature import Curvature, Dense, Products


class Quadratic:
    """`quadratic(step)` is `gradient @ step + step @ B @ step / 2`, for a flat vector `step`.

    Args:
        gradient: the model's at a step of zero.
        curvature: B, as a symmetric matrix or as a function that multiplies a vector by it.
            Read it back by `product` or `matrix`.
    """

    def __init__(self, gradient: Vector, curvature: Matrix | Operator) -> None:
        self.gradient = jnp.asarray(gradient)
        self.curvature: Any = as_curvature(curvature)

    def __call__(self, step: Vector) -> Scalar:
        return dot(step, self.gradient + 0.5 * self.product(step))

    def product(self, vector: Vector) -> Vector:
        """B times `vector`."""
        return self.curvature(vector)

    def matrix(self) -> Matrix:
        """B. For a matrix-free model, this takes a product for each variable."""
        check_dense_size(len(self.gradient), "quadratic.matrix()", "Use quadratic.product.")
        return self.curvature.dense(self.gradient).matrix

    def scaled(self, scale: Vector) -> "Quadratic":
        """The same function of `scale * step`."""
        unit = 1 / scale
        return Quadratic(unit * self.gradient, self.curvature.scaled(unit))


def as_curvature(given: Matrix | Operator) -> Curvature:
    if isinstance(given, Curvature):
        return given
    return Products(given) if callable(given) else Dense(jnp.asarray(given))
