"""The trial step of the trust-region method."""

from typing import NamedTuple

import jax.numpy as jnp

from ..cauchy.base import AbstractCauchy
from ..linalg.arithmetic import Scalar, Vector, divide, norm, root
from ..problem.problem import FlatProblem
from ..sets.views import view_from
from ..steps.base import AbstractStep, Request, Step
from .faces import refine
from .stopping import Noise, Survey


class Proposal(NamedTuple):
    """A trial point, and what is needed to judge it."""

    x: Vector
    predicted: Scalar  # the model's decrease
    length: Scalar  # in the norm of the trust region
    shift: Scalar
    slope: Scalar  # the scaled length of the descent at the point that it starts from
    noise: Noise  # there too

    @classmethod
    def staying(cls, x: Vector) -> "Proposal":
        zero = jnp.zeros_like(x, shape=())
        return cls(x, zero, zero, zero, zero, Noise(zero, zero))


def first_radius(survey: Survey) -> Scalar:
    """The longer of x and the step that the model's diagonal alone would take."""
    scale = survey.scale
    radius = jnp.maximum(norm(scale * survey.point.x), norm(survey.descent / scale))
    radius = jnp.where(radius > 0, radius, root(jnp.abs(survey.point.value)))
    return jnp.where(radius > 0, radius / jnp.min(scale), 1)


def enough_residual(survey: Survey, first_value: Scalar, tol: Scalar, trusted: bool) -> Scalar:
    """Iterative steps are loose far from the answer and ever tighter near it, but not past `tol`."""
    slope = norm(survey.descent / survey.scale)
    if not trusted:  # a secant model's products cost no derivatives
        return 1e-4 * slope
    forcing = root(divide(slope, slope + root(first_value - survey.point.value)))
    # A run that starts near the answer has not fallen far.
    forcing = jnp.minimum(
        forcing, 30 * root(divide(slope, norm(survey.terms() / survey.scale), 1.0))
    )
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
    quadratic = survey.local.quadratic.scaled(scale)
    descent = survey.descent / scale
    preconditioner = getattr(step, "preconditioner", None)
    if preconditioner is not None:
        request = request._replace(precondition=lambda v: scale * preconditioner(x, scale * v))
    if problem.region is None:
        found = step.solve(quadratic, request)
        trial = x + found.step / scale
    else:
        view = view_from(problem.region, x, scale)
        start = cauchy.search(quadratic, view, descent, request.radius, request.wanted)
        found = refine(step, quadratic, view, start, request)
        trial = view.point(found.step)
    length = norm(found.step) / jnp.min(scale)
    proposal = Proposal(trial, -found.value, length, found.shift, norm(descent), noise)
    return proposal, found._replace(step=found.step / scale)
