"""The trial step of the trust-region method."""

import os
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector, divide, dot, largest, norm, root
from ..models.base import Local
from ..problem.problem import FlatProblem
from ..sets.region import BoxView
from ..status import Status
from ..steps.base import Request
from .faces import refine
from .state import Point
from .stopping import Noise

R0 = float(os.environ.get("R0", 1))
G0 = float(os.environ.get("G0", 1))


class Proposal(NamedTuple):
    """A trial point, and what is needed to judge it."""

    x: Vector
    predicted: Scalar  # the model's decrease
    length: Scalar  # in the norm of the trust region
    interior: Flag
    shift: Scalar
    noise: Scalar  # the fields `value` and `cancelled` of the Noise at the current point
    cancelled: Scalar

    @classmethod
    def staying(cls, x: Vector) -> "Proposal":
        zero = jnp.zeros_like(x, shape=())
        return cls(x, zero, zero, zero == 0, zero, zero, zero)


def descent_at(problem: FlatProblem, x: Vector, gradient: Vector, scale: Vector) -> Vector:
    """Minus the gradient, less what the constraints hold back within a natural step."""
    return -gradient if problem.bounds is None else problem.bounds.descent(x, gradient, scale**2)


def optimality_at(problem: FlatProblem, point: Point) -> Scalar:
    """The infinity norm of P(x - g) - x."""
    return largest(descent_at(problem, point.x, point.gradient, jnp.ones_like(point.x)))


def first_radius(problem: FlatProblem, point: Point, scale: Vector) -> Scalar:
    """The longer of x and the step that the model's diagonal alone would take."""
    descent = descent_at(problem, point.x, point.gradient, scale)
    radius = jnp.maximum(R0 * norm(scale * point.x), G0 * norm(descent / scale))
    radius = jnp.where(radius > 0, radius, root(jnp.abs(point.value)))
    return jnp.where(radius > 0, radius / jnp.min(scale), 1)


def propose(
    solver: Any,
    problem: FlatProblem,
    state: Any,
    local: Local,
    noise: Noise,
    descent: Vector,
    scale: Vector,
    radius: Scalar,
    optimality: Scalar,
) -> tuple[Proposal, Flag]:
    """The next trial, and whether it follows clearly negative curvature."""
    x, shortest = state.point.x, jnp.min(scale)
    quadratic = local.quadratic.in_units(1 / scale)
    seeks_saddles = quadratic.matrix is not None and not solver._model.is_secant
    wanted = (state.status == Status.RUNNING) & (seeks_saddles | (optimality > state.tol))
    slope = norm(descent / scale)
    # Solve loosely far from the answer and ever more tightly near it, but never past `tol`.
    fallen = jnp.maximum(state.journey.first_value - state.point.value, 0)
    forcing = jnp.minimum(
        root(divide(slope, slope + root(fallen))),
        30 * root(divide(slope, norm(noise.terms / scale), 1.0)),
    )
    forcing = jnp.maximum(jnp.minimum(forcing, 0.1), 0.3 * divide(state.tol, optimality))
    request = Request(radius * shortest, wanted, state.shift, forcing * slope)
    if problem.bounds is None:
        found = solver._step.solve(quadratic, request)
        trial = x + found.step / scale
    else:
        view = BoxView(problem.bounds, x, scale)
        cauchy = solver._cauchy.search(quadratic, view, request.radius, wanted)
        found = refine(solver._step, quadratic, view, cauchy, request)
        trial = view.point(found.step)
    step = found.step
    curvature, square = dot(step, quadratic.product(step)), dot(step, step)
    curved = jnp.asarray(False)
    if seeks_saddles:
        sizes = local.magnitude(jnp.abs(step) / scale)
        curved = curvature < -(problem.precision**0.5) * dot(jnp.abs(step) / scale, sizes)
    proposal = Proposal(
        trial,
        -dot(quadratic.gradient, step) - curvature / 2,
        root(square) / shortest,
        found.interior,
        found.shift,
        noise.value,
        noise.cancelled,
    )
    return proposal, curved
