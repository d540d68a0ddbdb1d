"""What the searches for a generalised Cauchy point share."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector, divide, dot, largest, norm
from ..linalg.quadratic import Quadratic
from ..options import cast_options
from ..parts import Part
from ..sets.bounds import Bounds
from ..sets.region import Region
from ..sets.views import BoxView, Found, View
from ..steps.base import asked

# Halvings or doublings of a search before it settles for its best step.
MOST_TRIALS = 60


class AbstractCauchy(Part):
    """The base class of searches. [Your own](parts.md#a-cauchy-search) needs only `search`."""

    _methods: ClassVar[tuple[str, ...]] = ("search",)

    @abc.abstractmethod
    def search(self, quadratic: Quadratic, feasible: View, radius: Scalar) -> Vector:
        """A feasible step within `radius`, which gives a share of the best decrease."""

    def _example(self, x: Vector) -> Vector:
        box = BoxView(Region(Bounds(-x, x), None), x, x)
        return self.search(Quadratic(x, lambda vector: x * vector), box, x[0])


class BuiltInCauchy(AbstractCauchy):
    """A search that also finds the constraints' force, and rests in a lane that needs no step."""

    @abc.abstractmethod
    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        """`descent` is the projection of minus the gradient."""

    def search(self, quadratic: Quadratic, feasible: View, radius: Scalar) -> Vector:
        descent, own = feasible.project(-quadratic.gradient), cast_options(self, radius.dtype)
        return own._search(quadratic, feasible, descent, radius, jnp.asarray(True)).step


def users_search(
    part: AbstractCauchy,
    quadratic: Quadratic,
    view: View,
    descent: Vector,
    radius: Scalar,
    wanted: Flag,
) -> Found:
    """The step of `part.search`, cut back and projected; or zero if it does not lower the model."""
    search = lambda quadratic, radius: part.search(quadratic, view, radius)
    step = view.project(asked(search, quadratic, radius, wanted, f"{type(part).__name__}.search"))
    step = jnp.where(quadratic(step) < 0, step, 0)
    normal = view.normal_at(step, quadratic.gradient + quadratic.product(step))
    return Found(step, normal, jnp.ones((), jnp.int32))


class TwoSided(BuiltInCauchy):
    """A step is long if it keeps under `decrease` of its slope, and short if over `curvature`."""

    decrease: Any = 0.1
    curvature: Any = 0.9

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        ordered = (self.decrease > 0) & (self.decrease < self.curvature) & (self.curvature < 1)
        yield ordered, "0 < decrease < curvature < 1"

    def _classify(self, quadratic: Quadratic, view: View, step: Vector) -> tuple[Flag, Flag]:
        """Whether the step is long, and whether it is short."""
        value, slope = quadratic(step), dot(quadratic.gradient, step)
        long = is_long(quadratic, view, value, self.decrease * slope)
        return long, value < self.curvature * slope


def is_long(quadratic: Quadratic, view: View, value: Scalar, promise: Scalar) -> Flag:
    """Whether the model's `value` misses `promise` by more than rounding. NaN counts as long."""
    return ~(value <= promise + view.rounding * norm(quadratic.gradient))


def is_outside(view: View, step: Vector, radius: Scalar) -> Flag:
    return norm(step) > radius * (1 + 16 * jnp.finfo(step.dtype).eps) + view.rounding


def nowhere(quadratic: Quadratic) -> Found:
    zeros = jnp.zeros_like(quadratic.gradient)
    return Found(zeros, zeros, jnp.zeros((), jnp.int32))


def natural_parameter(quadratic: Quadratic, direction: Vector, radius: Scalar) -> Scalar:
    """The multiple of a steepest-descent `direction` that reaches the minimum or the radius."""
    size = largest(direction)
    direction = divide(direction, size)
    curvature = divide(dot(direction, quadratic.product(direction)), dot(direction, direction))
    reach = divide(radius, size * norm(direction), otherwise=1.0)
    return jnp.where(curvature * reach > 1, divide(1.0, curvature), reach)
