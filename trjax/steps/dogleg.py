"""Powell's dogleg (1970)."""

from typing import ClassVar

import jax.numpy as jnp

from ..control import when
from ..linalg.arithmetic import distance_to_sphere, divide, dot, largest, norm, root
from ..linalg.quadratic import Quadratic
from .base import BuiltInStep, Request, Step
from .exact import Exact


class Dogleg(BuiltInStep):
    """Goes from the steepest-descent minimiser towards the Newton step, with one factorisation.

    A model that is not positive definite has no such path, and gets `Exact`'s step.
    """

    _is_direct: ClassVar[bool] = True

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        unit = divide(1.0, root(quadratic.curvature.bounds()[1]))
        scaled = quadratic.curvature.scaled(unit)
        # In a convex model, a variable without curvature has no slope either, and stays.
        idle = (scaled.bounds()[1] == 0) & scaled.is_convex
        factor = scaled.factorise(idle.astype(unit.dtype))
        radius = request.radius
        newton = -divide(unit * factor.solve(unit * quadratic.gradient), radius)
        # In units of the radius.
        gradient = divide(quadratic.gradient, largest(quadratic.gradient))
        curvature = divide(dot(gradient, quadratic.product(gradient)), dot(gradient, gradient))
        slope = divide(largest(quadratic.gradient), radius) * norm(gradient)
        length = jnp.where(slope < curvature, divide(slope, curvature), 1)
        corner = -length * divide(gradient, norm(gradient))
        interior = norm(newton) <= 1
        leg = divide(newton - corner, largest(newton - corner))
        edge = corner + jnp.where(length < 1, distance_to_sphere(corner, leg, 1.0), 0) * leg
        step = radius * jnp.where(interior, newton, edge)
        found = Step(step, quadratic(step), interior, jnp.zeros_like(radius))
        exact = Exact(jnp.full_like(radius, 0.1))
        fails = request.wanted & ~factor.definite
        return when(fails, lambda: exact._solve(quadratic, request._replace(wanted=fails)), found)
