"""What a solver of the trust-region subproblem receives and returns."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from ..control import is_reversible
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Vector,
    all_finite,
    divide,
    epsilon,
    largest,
    norm,
)
from ..linalg.quadratic import Quadratic
from ..options import cast_options, real_array, real_scalar, require, usual_promotion
from ..parts import Part
from ..variables.outputs import describe

_ON_THE_BOUNDARY = 0.99  # the share of the radius from which a user's step counts as limited by it


class Request(NamedTuple):
    """Minimise a quadratic over the ball of `radius`."""

    radius: Scalar
    wanted: Flag  # a lane that needs no step must not keep the others' loops running
    shift: Scalar  # a guess at the multiplier of the radius
    residual: Scalar  # an iterative method may stop when the model's gradient is this short
    precondition: Operator | None = None
    entries: Vector | float = 0.0  # or when no entry of that gradient exceeds these
    # Or when its gain per iteration has fallen to this share of the average (Nash and Sofer 1990).
    fading: Scalar | float = 0.0

    @classmethod
    def within(cls, radius: Scalar, wanted: Flag) -> "Request":
        return cls(radius, wanted, jnp.zeros_like(radius), jnp.zeros_like(radius))


class Step(NamedTuple):
    step: Vector
    value: Scalar  # the model's
    interior: Flag  # the radius did not limit it
    shift: Scalar


class AbstractStep(Part):
    """The base class of steps. A [step of your own](parts.md#a-step) needs only `solve`."""

    _methods: ClassVar[tuple[str, ...]] = ("solve",)

    @abc.abstractmethod
    def solve(self, quadratic: Quadratic, radius: Scalar) -> Vector:
        """A flat vector that makes `quadratic` small, with a 2-norm of at most `radius`."""

    @usual_promotion()
    def __call__(self, matrix: Matrix | Operator, gradient: ArrayLike, radius: ArrayLike) -> Vector:
        """`solve`, for a symmetric matrix or a function that multiplies by one."""
        slope, radius = real_array(gradient, "gradient"), real_scalar(radius, "radius")
        given: Any = matrix if callable(matrix) else real_array(matrix, "matrix")
        if slope.ndim != 1 or not (callable(given) or given.shape == 2 * slope.shape):
            raise ValueError(
                "A step takes (matrix, gradient, radius), with shapes (n, n), (n,) and (), but "
                f"the first two have {np.shape(given)} and {slope.shape}."
            )
        require((radius > 0) & (radius < np.inf), "radius must be positive and finite.")
        dtype = jnp.result_type(slope, slope if callable(given) else given)
        given = given if callable(given) else jnp.asarray(given, dtype)
        quadratic = Quadratic(jnp.asarray(slope, dtype), given)
        return cast_options(self, dtype).solve(quadratic, jnp.asarray(radius, dtype))

    def _example(self, x: Vector) -> Vector:
        return self.solve(Quadratic(x, lambda vector: x * vector), x[0])


class BuiltInStep(AbstractStep):
    """A step that heeds the whole `Request`, and reports on its result."""

    _is_direct: ClassVar[bool] = False  # whether it factorises the model

    @abc.abstractmethod
    def _solve(self, quadratic: Quadratic, request: Request) -> Step: ...

    def solve(self, quadratic: Quadratic, radius: Scalar) -> Vector:
        gradient = quadratic.gradient
        if self._is_direct:
            quadratic = Quadratic(gradient, quadratic.curvature.dense(gradient))
        request = Request.within(jnp.asarray(radius, gradient.dtype), jnp.asarray(True))
        request = request._replace(residual=epsilon(gradient) ** 0.75 * norm(gradient))
        return cast_options(self, gradient.dtype)._solve(quadratic, request).step


def users_step(part: AbstractStep, quadratic: Quadratic, request: Request) -> Step:
    """That of `part.solve`, cut back to the radius; or zero if it does not lower the model."""
    name = f"{type(part).__name__}.solve"
    step = asked(part.solve, quadratic, request.radius, request.wanted, name)
    step = jnp.where(quadratic(step) < 0, step, 0)
    interior = norm(step) < _ON_THE_BOUNDARY * request.radius
    return Step(step, quadratic(step), interior, jnp.zeros_like(request.radius))


def asked(method: Any, quadratic: Quadratic, radius: Scalar, wanted: Flag, name: str) -> Vector:
    """The step from a user's `method`, within the radius; or zero if it is not finite."""
    wanted &= radius > 0
    if is_reversible():
        wanted &= all_finite(lax.stop_gradient(method(quadratic, radius)))
    # A step that is not used comes from harmless numbers, as its NaN would reach a derivative.
    harmless = Quadratic(jnp.where(wanted, quadratic.gradient, 1), quadratic.curvature)
    step = method(harmless, jnp.where(wanted, radius, 1))
    like = quadratic.gradient
    if getattr(step, "shape", None) != like.shape or jnp.iscomplexobj(step):
        raise ValueError(
            f"{name} must return a real vector of shape {like.shape}, as quadratic.gradient is, "
            f"but it returned {describe(step)}."
        )
    step = jnp.where(wanted & all_finite(step), step, 0).astype(like.dtype)
    direction = divide(step, largest(step))  # whose norm cannot overflow
    limit = divide(radius, norm(direction))
    return jnp.where(largest(step) > limit, limit * direction, step)
