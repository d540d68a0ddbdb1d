"""The trial step of the trust-region method."""

from typing import NamedTuple

import jax.numpy as jnp

from ..cauchy.base import AbstractCauchy
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, largest, norm, root
from ..problem.problem import FlatProblem
from ..sets.views import view_from
from ..steps.base import AbstractStep, Request, Step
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


def first_radius(survey: Survey) -> Scalar:
    """The longer of x and the step that the model's diagonal alone would take."""
    scale = survey.scale
    radius = jnp.maximum(T["r0"] * norm(scale * survey.point.x), T["g0"] * norm(survey.descent / scale))
    radius = jnp.where(radius > 0, radius, root(jnp.abs(survey.point.value)))
    return jnp.where(radius > 0, radius / jnp.min(scale), 1)


def enough_residual(survey: Survey, first_value: Scalar, tol: Scalar, trusted: bool) -> Scalar:
    """Iterative steps are loose far from the answer and ever tighter near it, but not past `tol`."""
    slope = norm(survey.descent / survey.scale)
    forcing = root(divide(slope, slope + root(first_value - survey.point.value)))
    if trusted:  # a run that starts near the answer has not fallen far
        near = divide(slope, norm(survey.terms() / survey.scale), 1.0)
        forcing = jnp.minimum(forcing, 30 * root(near))
    return slope * jnp.clip(forcing, jnp.minimum(0.3 * divide(tol, survey.optimality), 0.1), 0.1)


def propose(
    step: AbstractStep,
    cauchy: AbstractCauchy,
    problem: FlatProblem,
    survey: Survey,
    request: Request,
    noise: Noise,
) -> tuple[Proposal, Step]:
    """The next trial, and the step to it. `request` is in the scaled variables."""
    x, scale = survey.point.x, survey.scale
    quadratic = survey.local.quadratic.in_units(1 / scale)
    preconditioner = getattr(step, "preconditioner", None)
    if preconditioner is not None:
        request = request._replace(precondition=lambda v: scale * preconditioner(x, scale * v))
    if problem.region is None:
        found = step.solve(quadratic, request)
        trial = x + found.step / scale
    else:
        view = view_from(problem.region, x, scale)
        start = cauchy.search(quadratic, view, request.radius, request.wanted)
        found = refine(step, quadratic, view, start, request)
        trial = view.point(found.step)
    length = norm(found.step) / jnp.min(scale)
    proposal = Proposal(trial, -quadratic(found.step), length, found.shift, noise)
    return proposal, found._replace(step=found.step / scale)
