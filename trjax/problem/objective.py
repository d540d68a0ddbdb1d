"""The objective as a function of a flat vector, with its data explicit, and its derivatives."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.arithmetic import Matrix, Scalar, Vector, dot, mirrored, root, times
from ..linalg.quadratic import Operator
from ..tracing.closures import Closed
from .autodiff import Directions, jacobian
from .blackbox import boxes_in
from .losses import LOSSES, Terms

# Robust losses have zero or negative curvature at outliers. Keeping this share of the
# reweighted curvature keeps the model convex, and barely slows the last steps.
LEAST_WEIGHT = 1e-3


class Objective(eqx.Module):
    """A scalar function whose data are all leaves."""

    first: Directions = eqx.field(static=True)  # for differentiating the function
    second: Directions = eqx.field(static=True)  # for differentiating the gradient

    @abc.abstractmethod
    def programs(self) -> tuple[Closed, ...]:
        """The user's functions that it calls."""

    @abc.abstractmethod
    def value_and_aux(self, x: Vector) -> tuple[Scalar, Any]: ...

    @property
    def has_residuals(self) -> bool:
        """Whether the two Gauss-Newton methods work."""
        return False

    def is_overdetermined(self, size: int) -> bool:
        """Whether it is a fit with at least as many residuals as its `size` variables."""
        return False

    @property
    def knows_diagonal(self) -> bool:
        """Whether `hessian_diagonal` works."""
        return False

    def hessian_diagonal(self, x: Vector) -> Vector:
        """At least |H_ii|, without probing."""
        raise TypeError("This objective has no elements.")

    def with_constraints(self, x: Vector, product: Operator) -> Operator:
        """Its Hessian, given the `product` with that of the user's objective within it."""
        return product

    def gauss_newton(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        raise TypeError("This objective has no residuals.")

    def gauss_newton_operator(self, x: Vector) -> Operator:
        raise TypeError("This objective has no residuals.")

    def value(self, x: Vector) -> Scalar:
        return self.value_and_aux(x)[0]

    def __call__(self, x: Vector) -> Scalar:
        return self.value(x)

    def gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        if self.first.reverse:
            value, gradient = jax.value_and_grad(self.value)(x)
        else:
            value, gradient, _ = jacobian(lambda x: (self.value(x), None), x, forward=True)
        return gradient, value

    def gradient(self, x: Vector) -> Vector:
        return self.gradient_and_value(x)[0]

    def expansion(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The value, the gradient and the Hessian, from one pass."""
        gradient, hessian, value = jacobian(self.gradient_and_value, x, self.second.forward)
        return value, gradient, mirrored(hessian)

    def hessian_operator(self, x: Vector) -> Operator:
        if self.second.forward:
            return jax.linearize(self.gradient, x)[1]
        pull = jax.vjp(self.gradient, x)[1]
        return lambda vector: pull(vector)[0]


class Plain(Objective):
    """The user's objective. `function` returns its output and `aux`."""

    function: Closed

    def programs(self) -> tuple[Closed, ...]:
        return (self.function,)

    def value_and_aux(self, x: Vector) -> tuple[Scalar, Any]:
        return self.function(x)


class SumOfLosses(Plain):
    """Half the sum of the losses of the residuals that `function` returns."""

    loss_scale: Scalar
    loss: str = eqx.field(static=True)

    @property
    def has_residuals(self) -> bool:
        return True

    def value_and_aux(self, x: Vector) -> tuple[Scalar, Any]:
        residuals, aux = self.function(x)
        return self._total(residuals), aux

    def residuals(self, x: Vector) -> Vector:
        return self.function(x)[0]

    def is_overdetermined(self, size: int) -> bool:
        return self.count >= size

    @property
    def count(self) -> int:
        """Of the residuals."""
        return self.function.program.jaxpr.out_avals[0].size

    def weighted(self, residuals: Vector, rows: Matrix) -> Matrix:
        """J^T W^(1/2), with the weights of the loss."""
        return rows if self.loss == "linear" else rows * root(self._weights(residuals))

    def residuals_and_jacobian(self, x: Vector) -> tuple[Vector, Matrix]:
        """The Jacobian has a row per variable."""
        return jacobian(lambda x: (self.residuals(x), None), x, self.first.forward)[:2]

    def linearised(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The value, the gradient and J^T W^(1/2)."""
        residuals, rows = self.residuals_and_jacobian(x)
        gradient = times(rows, self._slopes(residuals))
        return self._total(residuals), gradient, self.weighted(residuals, rows)

    def gauss_newton(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The value, the gradient and J^T W J."""
        value, gradient, rows = self.linearised(x)
        return value, gradient, times(rows, rows.T)

    def gauss_newton_operator(self, x: Vector) -> Operator:
        if self.first.forward and not self.first.reverse:
            matrix = self.gauss_newton(x)[2]
            return lambda vector: times(matrix, vector)
        residuals, pull = jax.vjp(self.residuals, x)
        push = jax.linear_transpose(lambda vector: pull(vector)[0], residuals)
        if self.first.forward and not boxes_in(self.programs()):  # each pass would call them again
            push = lambda vector: (jax.jvp(self.residuals, (x,), (vector,))[1],)
        weights = self._weights(residuals)
        return lambda vector: pull(weights * push(vector)[0])[0]

    def _total(self, residuals: Vector) -> Scalar:
        if self.loss == "linear":
            return 0.5 * dot(residuals, residuals)
        losses = self.terms(residuals)[0]
        # A loss that saturates must not hide an infinite residual.
        losses = jnp.where(jnp.isinf(residuals), jnp.inf, losses)
        return 0.5 * self.loss_scale**2 * jnp.sum(losses)

    def terms(self, residuals: Vector) -> Terms:
        return LOSSES[self.loss]((residuals / self.loss_scale) ** 2, jnp)

    def _slopes(self, residuals: Vector) -> Vector:
        return self.terms(residuals)[1] * residuals

    def _weights(self, residuals: Vector) -> Vector:
        _, slopes, curvatures = self.terms(residuals)
        return jnp.maximum(curvatures, LEAST_WEIGHT * slopes)
