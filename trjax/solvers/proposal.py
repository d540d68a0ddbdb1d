"""The trial step of the trust-region method."""

from typing import NamedTuple

import jax.numpy as jnp

from ..cauchy.base import AbstractCauchy
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, largest, norm, root
from ..problem.problem import FlatProblem
from ..sets.region import BoxView
from ..steps.base import AbstractStep, Request
from .faces import refine
from .state import Point
from .stopping import Noise, Survey
from .metric import T


class Proposal(NamedTuple):
    """A trial point, and what is needed to judge it."""

    x: Vector
    predicted: Scalar  # the model's decrease
    length: Scalar  # in the norm of the trust region
    shift: Scalar
    noise: Noise  # at the point that it starts from

    @classmethod
    def staying(cls, x: Vector) -> "Proposal":
        zero = jnp.zeros_like(x, shape=())
        return cls(x, zero, zero, zero, Noise(zero, zero))


def descent_at(problem: FlatProblem, x: Vector, gradient: Vector, scale: Vector) -> Vector:
    """Minus the gradient, less what the constraints hold back within a natural step."""
    return -gradient if problem.bounds is None else problem.bounds.descent(x, gradient, scale**2)


def optimality_at(problem: FlatProblem, point: Point) -> Scalar:
    """The infinity norm of P(x - g) - x."""
    return largest(descent_at(problem, point.x, point.gradient, jnp.ones_like(point.x)))


def first_radius(survey: Survey) -> Scalar:
    """The longer of x and the step that the model's diagonal alone would take."""
    scale = survey.scale
    radius = jnp.maximum(T["r0"] * norm(scale * survey.point.x), T["g0"] * norm(survey.descent / scale))
    radius = jnp.where(radius > 0, radius, root(jnp.abs(survey.point.value)))
    return jnp.where(radius > 0, radius / jnp.min(scale), 1)


def enough_residual(survey: Survey, first_value: Scalar, tol: Scalar) -> Scalar:
    """Iterative steps are loose far from the answer and ever tighter near it, but not past `tol`."""
    slope = norm(survey.descent / survey.scale)
    fallen = root(first_value - survey.point.value)
    forcing = jnp.minimum(
        root(divide(slope, slope + fallen)),
        # A run that starts near the answer has not fallen far.
        30 * root(divide(slope, norm(survey.terms() / survey.scale), 1.0)),
    )
    return slope * jnp.clip(forcing, jnp.minimum(0.3 * divide(tol, survey.optimality), 0.1), 0.1)


def propose(
    step: AbstractStep,
    cauchy: AbstractCauchy,
    problem: FlatProblem,
    survey: Survey,
    request: Request,
    noise: Noise,
) -> tuple[Proposal, Flag]:
    """The next trial, and whether it is interior. `request` is in the scaled variables."""
    x, scale = survey.point.x, survey.scale
    quadratic = survey.local.quadratic.in_units(1 / scale)
    if problem.bounds is None:
        found = step.solve(quadratic, request)
        trial = x + found.step / scale
    else:
        view = BoxView(problem.bounds, x, scale)
        start = cauchy.search(quadratic, view, request.radius, request.wanted)
        found = refine(step, quadratic, view, start, request)
        trial = view.point(found.step)
    length = norm(found.step) / jnp.min(scale)
    return Proposal(trial, -quadratic(found.step), length, found.shift, noise), found.interior
