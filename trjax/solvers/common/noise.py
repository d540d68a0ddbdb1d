"""The rounding error of a computed value."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Scalar, Vector, dot, root
from ...problem.problem import FlatProblem
from .constants import ROUNDINGS
from .point import Point
from .progress import Progress


class Noise(NamedTuple):
    careful: Scalar  # if the value is computed with care
    cancelled: Scalar  # if large terms cancel, as in x^2 - 2x + 1


def rounding_error(terms: Array, precision: float) -> Array:
    """Of a sum whose terms, without their signs, add up to `terms`."""
    return ROUNDINGS * precision * terms


def slope_limits(problem: FlatProblem) -> tuple[float, float, float]:
    """The shares of its terms at which a gradient is all error, is fine, and is close."""
    error, precision = ROUNDINGS * problem.slope_precision, problem.precision
    return error, max(error, precision ** (2 / 3)), ROUNDINGS * max(error, precision**0.5)


def residual_error(size: Vector, diagonal: Vector, precision: float) -> Scalar:
    """Squared, this is what rounding x adds to a minimum. In a fit it is the residuals' error."""
    return rounding_error(root(dot(diagonal * size, size)), precision)


def noise_at(
    point: Point, size: Vector, diagonal: Vector, progress: Progress, precision: float
) -> Noise:
    """Of the objective, at variables of `size` where the Hessian's diagonal is about `diagonal`."""
    magnitude, slope = jnp.abs(point.value), dot(jnp.abs(point.gradient), size)
    error = residual_error(size, diagonal, precision)
    careful = rounding_error(magnitude + slope, precision) + error * (root(magnitude) + error)
    reach = jnp.maximum(size, progress.extent)
    cancelling = jnp.minimum(dot(diagonal * reach, reach), jnp.abs(progress.first_value))
    return Noise(careful, careful + rounding_error(cancelling, precision))
