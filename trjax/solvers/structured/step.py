"""A step within every element's region."""

import jax.numpy as jnp

from ...cauchy import Armijo, InexactArmijo
from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, huge, norm, select
from ...linalg.probing import jacobi
from ...linalg.quadratic import Quadratic
from ...options import cast_options
from ...problem.problem import FlatProblem
from ...sets import Oracle
from ...sets.bounds import Bounds
from ...sets.intersection import Group
from ...sets.region import Region
from ...sets.views import view_from
from ...steps import CG
from ...steps.base import Request, Step
from ..common.iterate import Iterate
from ..trust_region.faces import refine
from .constants import EDGE, WIDEST
from .regions import Regions
from .rules import PerElement


def within_regions(
    problem: FlatProblem, iterate: Iterate, regions: Regions, radii: PerElement, request: Request
) -> tuple[Step, Vector]:
    """The step and the point that it reaches.

    A Cauchy point on the whole box around the regions, and then conjugate gradients on its faces.
    """
    x, scale, region = iterate.point.x, iterate.scale, _region(problem, iterate.point.x)
    widths = jnp.minimum(regions.widths(radii), huge(x) ** WIDEST / scale)
    if isinstance(region.body, Oracle):  # it knows only balls
        radius = jnp.min(scale * widths)
    else:
        body = region.body and Group(region.body.members, bounded=True)
        region = Region(region.bounds.meet(Bounds(x - widths, x + widths)), body)
        radius = (1 + EDGE) * norm(scale * widths)
    view, quadratic = view_from(region, x, scale), iterate.local.quadratic.scaled(scale)
    request = request._replace(radius=radius, precondition=jacobi(iterate.local.diagonal, scale))
    descent = iterate.descent / scale
    start = _search(region, x)._search(quadratic, view, descent, radius, request.wanted)
    found = refine(CG()._solve, quadratic, view, start, request, direct=False)
    step, value = found.step, found.value
    if regions.euclidean:
        step, value = _retracted(quadratic, step, *regions.shares(step / scale, radii), problem)
    inside = regions.lengths(step / scale) < (1 - EDGE) * radii
    interior = (
        found.interior & jnp.all(inside) & jnp.all(jnp.abs(step) < (1 - EDGE) * scale * widths)
    )
    return Step(step / scale, value, interior, found.shift), view.point(step)


def _retracted(
    quadratic: Quadratic, step: Vector, each: Vector, whole: Scalar, problem: FlatProblem
) -> tuple[Vector, Scalar]:
    """`step`, brought within the 2-norm regions, whose intersection has no cheap projection."""
    shortened = whole * step, quadratic(whole * step)
    if problem.is_coupled:  # only a shorter step is sure to stay in the set
        return shortened
    retracted = each * step, quadratic(each * step)
    return select(retracted[1] < shortened[1], retracted, shortened)


def with_enough_decrease(
    problem: FlatProblem,
    iterate: Iterate,
    found: tuple[Step, Vector],
    smallest: Scalar,
    curvature: Scalar,
    kappa: Scalar,
    wanted: Flag,
    weak: bool,
) -> tuple[Step, Vector]:
    """What was `found` if it meets (2.36), or else the smallest radius's Cauchy step."""
    (x, _, gradient), ones = iterate.point, jnp.ones_like(iterate.scale)
    descent = problem.descent(x, gradient, ones)
    slope, reach = norm(descent), smallest if weak else jnp.maximum(smallest, norm(found[0].step))
    needed = kappa * slope * jnp.minimum(jnp.minimum(slope / (1 + curvature), reach), 1)

    def cauchy() -> tuple[Step, Vector]:
        region, quadratic = _region(problem, x), iterate.local.quadratic
        view = view_from(region, x, ones)
        step = _search(region, x)._search(quadratic, view, descent, smallest, short).step
        return Step(step, quadratic(step), ~short, found[0].shift), view.point(step)

    short = wanted & (iterate.noise.careful - found[0].value < needed)
    return when(short, cauchy, found)


def _region(problem: FlatProblem, x: Vector) -> Region:
    return problem.region or Region(Bounds.absent(x), None)


def _search(region: Region, x: Vector) -> Armijo | InexactArmijo:
    return cast_options(InexactArmijo() if isinstance(region.body, Oracle) else Armijo(), x.dtype)
