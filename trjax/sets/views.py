"""The feasible region as a step sees it: from the current point, in scaled variables."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..control import loop
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Vector,
    divide,
    dot,
    epsilon,
    largest,
    norm,
    times,
)
from ..linalg.curvature import Curvature
from ..linalg.quadratic import Quadratic
from .bounds import clip
from .custom import Oracle
from .intersection import rows_of
from .region import Region


class Face(NamedTuple):
    """The moves that keep a step on its face of the region."""

    tangent: Operator  # the derivative of the projection
    model: Callable[[Curvature, Vector], Quadratic]  # from the full model's, and its slope


class Found(NamedTuple):
    """A feasible step."""

    step: Vector
    normal: Vector  # step + normal projects onto step; it estimates the constraints' force
    calls: Int[Array, ""]  # projections, or calls of the oracle, that finding it took


class View(abc.ABC):
    """The feasible steps from the current point, in the variables of the quadratic model.

    Attributes:
        below: the least step that the bounds allow for each variable.
        above: the largest.
    """

    flat: bool = True  # its faces are

    def __init__(self, region: Region, x: Vector, scale: Vector) -> None:
        self.region, self.x, self.scale = region, x, scale  # a step is scale * (point - x)
        self.below, self.above = region.bounds.gaps(x, scale)
        # The error of a projected step.
        self.rounding = 4 * epsilon(x) * norm(scale * x)

    @abc.abstractmethod
    def project(self, step: Vector) -> Vector:
        """The nearest feasible step."""

    @abc.abstractmethod
    def restrict(self, step: Vector) -> Vector:
        """The longest feasible multiple of `step`, up to `step` itself."""

    def point(self, step: Vector) -> Vector:
        """The point that a feasible step reaches: exactly on a bound, if it reaches one."""
        bounds = self.region.bounds
        point = jnp.where(step <= self.below, bounds.lower, bounds.clip(self.x + step / self.scale))
        return jnp.where(step >= self.above, bounds.upper, point)

    def breakpoints(self, step: Vector, direction: Vector) -> Vector:
        """For each variable, the multiple of `direction` that takes it from `step` to a bound."""
        limit = jnp.where(direction > 0, self.above, self.below)
        reaches = jnp.isfinite(limit) & (direction != 0)
        return jnp.where(reaches, divide(jnp.where(reaches, limit, 0) - step, direction), jnp.inf)

    def normal_at(self, step: Vector, slope: Vector) -> Vector:
        """An estimate of the constraints' force at a feasible step, where the model has `slope`."""
        reached = self.project(step - slope)
        return jnp.where(
            (reached == step) | (self.region.body is not None), step - slope - reached, 0
        )

    def along_path(self, gradient: Vector, parameter: Scalar) -> Found:
        step = self.project(-parameter * gradient)
        return Found(step, -gradient - divide(step, parameter), jnp.ones((), jnp.int32))

    def linear(self, gradient: Vector, length: Scalar, accuracy: Scalar, wanted: Flag) -> Found:
        """A step within `length` that has the share `accuracy` of the least `gradient . step`.

        Each point of the projected gradient path is the exact answer at its own length.
        """

        def lengthen(carry: tuple[Scalar, Found, Flag]) -> tuple[Scalar, Found, Flag]:
            parameter, last, _ = carry
            found = self.along_path(gradient, parameter)._replace(calls=last.calls + 1)
            reach = norm(found.step)
            # No feasible step of that length gains more than this, by the normal's definition.
            slope = -dot(gradient, found.step)
            best = slope + divide(reach * (length - reach), parameter)
            short = (slope < accuracy * best) & (reach > self.rounding)
            # The path's length over its parameter never grows, so this stays within `length`.
            return parameter * divide(length, reach, 1.0), found, short

        start = Found(0 * gradient, 0 * gradient, jnp.zeros((), jnp.int32))
        carry = (divide(length, norm(gradient)), start, wanted)
        return loop(lambda carry: carry[2], lengthen, carry, 30)[1]


class BoxView(View):
    def __init__(self, region: Region, x: Vector, scale: Vector) -> None:
        super().__init__(region, x, scale)
        self.rounding = jnp.zeros_like(x, shape=())

    def project(self, step: Vector) -> Vector:
        return clip(step, self.below, self.above)

    def restrict(self, step: Vector) -> Vector:
        return self.project(step * jnp.minimum(jnp.min(self.breakpoints(0 * step, step)), 1))

    def face(self, target: Vector) -> Face:
        inside = (target >= self.below) & (target <= self.above) & (self.below < self.above)
        free = inside.astype(target.dtype)
        model = lambda curvature, slope: Quadratic(free * slope, curvature.restricted(free))
        return Face(lambda vector: free * vector, model)


class SetView(View):
    def __init__(self, region: Region, x: Vector, scale: Vector) -> None:
        super().__init__(region, x, scale)
        assert region.body is not None
        self.flat = region.body._is_polyhedral
        self.has_bounds = getattr(region.body, "bounded", False)

    def rows(self) -> tuple[Matrix, Vector, Vector]:
        """A matrix, and the limits on its product with a step. The set's conditions are linear."""
        matrix, lower, upper = rows_of(self.region.body, self.x)
        values, matrix = times(matrix, self.x), matrix / self.scale
        rows = matrix, lower - values, upper - values
        if not self.has_bounds:
            return rows
        box = jnp.eye(len(self.x), dtype=self.x.dtype), self.below, self.above
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, box)

    def project(self, step: Vector) -> Vector:
        point = self.x + step / self.scale
        nearest = self.region.nearest(point, self.scale**2).x
        return jnp.where(nearest == point, step, self.scale * (nearest - self.x))

    def point(self, step: Vector) -> Vector:
        point = self.region.project(super().point(step))
        # Should a projection fail, the trial is x itself, and is rejected.
        return jnp.where(self.region.contains(point), point, self.x)

    def restrict(self, step: Vector) -> Vector:
        def bisect(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
            low, high, middle = carry
            inside = self.region.contains(self.x + middle * step / self.scale, share=0.1)
            low, high = jnp.where(inside, middle, low), jnp.where(inside, high, middle)
            return low, high, (low + high) / 2

        high = jnp.minimum(jnp.min(self.breakpoints(0 * step, step)), 1)
        return step * loop(lambda carry: carry[0] < carry[1], bisect, (0 * high, high, high), 30)[0]

    def face(self, target: Vector) -> Face:
        """With J the projection's derivative, a move u of `target` moves the step by J u."""
        derivative = jax.linearize(
            lambda y: self.region.nearest(y, self.scale**2).x, self.x + target / self.scale
        )[1]

        def tangent(vector: Vector) -> Vector:
            image = self.scale * derivative(vector / self.scale)
            return jnp.where(jnp.isfinite(image), image, 0)

        model = lambda curvature, slope: Quadratic(*curvature.on_face(tangent, slope, self.flat))
        return Face(tangent, model)


class OracleView(View):
    """The scale is the same for all variables."""

    def __init__(self, region: Region, x: Vector, scale: Vector) -> None:
        super().__init__(region, x, scale)
        assert isinstance(region.body, Oracle)
        self.oracle = region.body

    def from_step(self, step: Vector) -> "OracleView":
        return OracleView(self.region, self.point(step), self.scale)

    def project(self, step: Vector) -> Vector:
        raise TypeError("An oracle has no projection.")

    def restrict(self, step: Vector) -> Vector:
        step *= jnp.minimum(jnp.min(self.breakpoints(0 * step, step)), 1)
        return jnp.where(
            largest(step) > 0, self.scale * self.oracle._restrict(self.x, step / self.scale), 0
        )

    def linear(self, gradient: Vector, length: Scalar, accuracy: Scalar, wanted: Flag) -> Found:
        step = self.scale * self.oracle._linear(
            self.x, self.scale * gradient, length / self.scale[0]
        )
        usable = wanted & (dot(gradient, step) < 0)
        return Found(jnp.where(usable, step, 0), 0 * gradient, jnp.ones((), jnp.int32))


def view_from(region: Region, x: Vector, scale: Vector) -> View:
    if region.body is None:
        return BoxView(region, x, scale)
    return (OracleView if isinstance(region.body, Oracle) else SetView)(region, x, scale)
