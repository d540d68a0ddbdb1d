"""A step within every element's region."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...cauchy import Armijo, InexactArmijo
from ...linalg.arithmetic import Flag, Scalar, Vector, huge, norm
from ...linalg.control import when
from ...linalg.probing import jacobi
from ...options import cast_options
from ...problem.partitioned import Entries
from ...problem.problem import FlatProblem
from ...sets import Oracle
from ...sets.bounds import Bounds
from ...sets.intersection import Group
from ...sets.region import Region
from ...sets.views import view_from
from ...steps import CG
from ...steps.base import Request
from ..trust_region.faces import refine
from ..trust_region.stopping import Survey
from .elements import Models
from .rules import PerElement


class Regions:
    """Element i keeps each of its variables j within radii[i] * shape[j, i].

    So together they make a box. For 2-norm regions it is the box inscribed in each.
    """

    def __init__(self, models: Models, scale: Vector, scaling: bool, euclidean: bool) -> None:
        def shape(scales: Entries) -> Entries:
            ratios = jnp.min(scales, axis=0) / scales if scaling else jnp.ones_like(scales)
            return ratios / len(scales) ** 0.5 if euclidean else ratios

        self.models, self.like, self.shapes = models, scale, [*map(shape, models.gather(scale))]

    def lengths(self, step: Vector) -> PerElement:
        pairs = zip(self.models.gather(jnp.abs(step)), self.shapes, strict=True)
        return jnp.concatenate([jnp.max(moves / shape, axis=0) for moves, shape in pairs])

    def widths(self, radii: PerElement) -> Vector:
        parts = jnp.split(
            radii, np.cumsum([shape.shape[1] for shape in self.shapes[:-1]], dtype=int)
        )
        widths = jnp.full_like(self.like, jnp.max(radii))
        for group, part, shape in zip(self.models.groups, parts, self.shapes, strict=False):
            widths = group.scatter(widths, part * shape, "min")
        if self.models.penalty is not None:
            widths = jnp.minimum(widths, parts[-1] * self.shapes[-1][:, 0])
        return widths


class Proposal(NamedTuple):
    x: Vector
    step: Vector  # before rounding
    predicted: Scalar
    interior: Flag


def within_box(problem: FlatProblem, survey: Survey, widths: Vector, request: Request) -> Proposal:
    """A Cauchy point on the whole box, and then conjugate gradients on its faces."""
    x, scale, region = survey.point.x, survey.scale, _region(problem, survey.point.x)
    widths = jnp.minimum(widths, huge(x) ** 0.4 / scale)
    if isinstance(region.body, Oracle):  # it knows only balls
        radius = jnp.min(scale * widths)
    else:
        body = region.body and Group(region.body.members, bounded=True)
        region = Region(region.bounds.meet(Bounds(x - widths, x + widths)), body)
        radius = 1.01 * norm(scale * widths)
    view, quadratic = view_from(region, x, scale), survey.local.quadratic.scaled(scale)
    request = request._replace(radius=radius, precondition=jacobi(survey.local.diagonal, scale))
    start = _search(region, x)._search(
        quadratic, view, survey.descent / scale, radius, request.wanted
    )
    found = refine(CG(), quadratic, view, start, request)
    step = found.step / scale
    interior = found.interior & jnp.all(jnp.abs(step) < 0.99 * widths)
    return Proposal(view.point(found.step), step, -found.value, interior)


def with_enough_decrease(
    problem: FlatProblem,
    survey: Survey,
    proposal: Proposal,
    smallest: Scalar,
    curvature: Scalar,
    kappa: Scalar,
    noise: Scalar,
    weak: bool,
) -> Proposal:
    """`proposal` if it meets the paper's (2.36), or else the smallest radius's Cauchy step."""
    (x, _, gradient), ones = survey.point, jnp.ones_like(survey.scale)
    descent = problem.descent(x, gradient, ones)
    slope, reach = norm(descent), smallest if weak else jnp.maximum(smallest, norm(proposal.step))
    needed = kappa * slope * jnp.minimum(jnp.minimum(slope / (1 + curvature), reach), 1)

    def cauchy() -> Proposal:
        region, quadratic = _region(problem, x), survey.local.quadratic
        view = view_from(region, x, ones)
        step = _search(region, x)._search(quadratic, view, descent, smallest, short).step
        return Proposal(view.point(step), step, -quadratic(step), ~short)

    short = proposal.predicted + noise < needed
    return when(short, cauchy, proposal)


def _region(problem: FlatProblem, x: Vector) -> Region:
    return problem.region or Region(Bounds.absent(x), None)


def _search(region: Region, x: Vector) -> Armijo | InexactArmijo:
    return cast_options(InexactArmijo() if isinstance(region.body, Oracle) else Armijo(), x.dtype)
