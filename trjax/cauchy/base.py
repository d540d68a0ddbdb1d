"""What the searches for a generalised Cauchy point share."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector, divide, dot, largest, norm
from ..linalg.quadratic import Quadratic
from ..options import Checked
from ..sets.views import Found, View

# Halvings or doublings of a search before it settles for its best step.
MOST_TRIALS = 60


class AbstractCauchy(Checked):
    """A search for a feasible step within the radius that gives a share of the best decrease."""

    _needs_projection: ClassVar[bool] = True
    _is_flat: ClassVar[bool] = False  # whether its work has a small, fixed bound

    @abc.abstractmethod
    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        """`descent` is the projection of minus the gradient."""


class TwoSided(AbstractCauchy):
    """A step is long if it keeps under `decrease` of its slope, and short if over `curvature`."""

    decrease: Any = 0.1
    curvature: Any = 0.9

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        ordered = (self.decrease > 0) & (self.decrease < self.curvature) & (self.curvature < 1)
        yield ordered, "0 < decrease < curvature < 1"

    def _classify(self, quadratic: Quadratic, view: View, step: Vector) -> tuple[Flag, Flag]:
        """Whether the step is long, and whether it is short."""
        value, slope = quadratic(step), dot(quadratic.gradient, step)
        return is_long(
            quadratic, view, value, self.decrease * slope
        ), value < self.curvature * slope


def is_long(quadratic: Quadratic, view: View, value: Scalar, promise: Scalar) -> Flag:
    """Whether the model's `value` misses `promise` by more than rounding. NaN counts as long."""
    return ~(value <= promise + view.rounding * norm(quadratic.gradient))


def is_outside(view: View, step: Vector, radius: Scalar) -> Flag:
    return norm(step) > radius * (1 + 16 * jnp.finfo(step.dtype).eps) + view.rounding


def nowhere(quadratic: Quadratic) -> Found:
    return Found(
        jnp.zeros_like(quadratic.gradient), 0 * quadratic.gradient, jnp.zeros((), jnp.int32)
    )


def natural_parameter(quadratic: Quadratic, direction: Vector, radius: Scalar) -> Scalar:
    """The multiple of a steepest-descent `direction` that reaches the minimum or the radius."""
    size = largest(direction)
    direction = divide(direction, size)
    curvature = divide(dot(direction, quadratic.product(direction)), dot(direction, direction))
    reach = divide(radius, size * norm(direction), otherwise=1.0)
    return jnp.where(curvature * reach > 1, divide(1.0, curvature), reach)
