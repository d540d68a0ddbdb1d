"""The exact generalised Cauchy point on a box (Conn, Gould and Toint 1988)."""

from typing import NamedTuple

import jax.numpy as jnp

from ..control import loop
from ..linalg.arithmetic import Flag, Scalar, Vector, distance_to_sphere, divide, dot, largest
from ..linalg.quadratic import Quadratic
from ..sets.views import Found, View
from .base import BuiltInCauchy, nowhere


class _Path(NamedTuple):
    parameter: Scalar
    slope: Vector  # the model's gradient there
    found: Found
    running: Flag


class Breakpoints(BuiltInCauchy):
    """The first minimiser of the model along the projected gradient path, for bounds only.

    It takes one product with the Hessian for each bound that the path meets.
    """

    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        downhill = -divide(quadratic.gradient, largest(quadratic.gradient))
        breakpoints = view.breakpoints(0 * downhill, downhill)

        def next_piece(last: _Path) -> _Path:
            moving = breakpoints > last.parameter
            direction = jnp.where(moving, downhill, 0)
            image = quadratic.product(direction)
            slope, curvature = dot(last.slope, direction), dot(direction, image)
            reach = distance_to_sphere(last.found.step, direction, radius)
            length = jnp.where(-slope < reach * curvature, divide(-slope, curvature), reach)
            length = jnp.where(slope < 0, length, 0)
            breakpoint = jnp.min(jnp.where(moving, breakpoints, jnp.inf))
            passes = last.parameter + length >= breakpoint
            parameter = jnp.where(passes, breakpoint, last.parameter + length)
            held = breakpoints <= parameter
            step = jnp.where(downhill > 0, view.above, view.below)
            step = view.project(jnp.where(held, step, parameter * downhill))
            found = Found(step, jnp.where(held, -quadratic.gradient, 0), last.found.calls + 1)
            return _Path(
                parameter, last.slope + (parameter - last.parameter) * image, found, passes
            )

        start = _Path(0 * radius, quadratic.gradient, nowhere(quadratic), wanted)
        return loop(lambda last: last.running, next_piece, start, len(downhill) + 1).found
