"""The composite step of Byrd and Omojokun: towards the constraints, then along them."""

from collections.abc import Callable

import jax.numpy as jnp

from ...cauchy import Armijo
from ...control import when
from ...linalg.arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    distance_to_sphere,
    divide,
    dot,
    largest,
    norm,
    root,
    select,
    times,
)
from ...linalg.quadratic import Quadratic
from ...linalg.row_space import RowSpace
from ...options import cast_options
from ...sets.bounds import Bounds
from ...sets.region import Region
from ...sets.views import BoxView
from ...steps import Exact
from ...steps.base import Request
from ..trust_region.faces import refine
from . import constants


def room(box: Bounds, start: Vector, direction: Vector) -> Scalar:
    """The largest multiple of `direction`, up to one, that stays in the box."""
    limit = jnp.where(direction > 0, box.upper, box.lower)
    reaches = jnp.isfinite(limit) & (direction != 0)
    shares = divide(jnp.where(reaches, limit, 0) - start, direction)
    return jnp.maximum(jnp.min(jnp.where(reaches, shares, 1), initial=1), 0)


def normal_step(
    residual: Vector,
    matrix: Matrix,
    space: RowSpace,
    box: Bounds,
    radius: Scalar,
    wanted: Flag,
    restoring: Flag,
    squares: Callable[[Vector], Quadratic],
) -> tuple[Vector, Scalar]:
    """A step that lowers ||residual + matrix @ v||, and the change of half its square.

    Usually that is Newton's step. Only where the radius, the box or the rank gets in its way is
    the bounded problem solved, on the model that `squares` makes from a slope. While `restoring`,
    it always is.
    """
    newton = -space.least_norm(residual)
    newton *= jnp.minimum(room(box, 0 * newton, newton), divide(radius, norm(newton), 1.0))
    image = times(matrix, newton)
    cheap = (newton, dot(image, residual + image / 2))
    suffices = norm(residual + image) <= constants.NEWTON_SUFFICES * norm(residual)

    def in_full() -> tuple[Vector, Scalar]:
        quadratic = squares(times(matrix.T, residual))
        found = _within_box(quadratic, box, radius, wanted & (restoring | ~suffices))
        return select(restoring | (found[1] < cheap[1]), found, cheap)

    return when(wanted & (restoring | ~suffices), in_full, cheap)


def exact_normal_step(
    residual: Vector, matrix: Matrix, space: RowSpace, radius: Scalar, wanted: Flag
) -> Vector:
    """The shortest of the steps within the radius that minimise ||residual + matrix @ v||."""
    square, spanned = times(matrix.T, matrix), times(space.basis.T, space.basis)
    square += largest(square) * (jnp.eye(len(square), dtype=square.dtype) - spanned)
    quadratic = Quadratic.dense(times(matrix.T, residual), square)
    request = Request(radius, wanted, 0 * radius, 0 * radius)
    return cast_options(Exact(), radius.dtype)._solve(quadratic, request).step


def _within_box(
    quadratic: Quadratic, box: Bounds, radius: Scalar, wanted: Flag
) -> tuple[Vector, Scalar]:
    gradient = quadratic.gradient
    search, exact = cast_options((Armijo(), Exact(constants.NORMAL_TOLERANCE)), gradient.dtype)
    view = BoxView(Region(box, None), jnp.zeros_like(gradient), jnp.ones_like(gradient))
    start = search._search(quadratic, view, view.project(-gradient), radius, wanted)
    found = refine(exact, quadratic, view, start, Request(radius, wanted, 0 * radius, 0 * radius))
    return found.step, found.value


def tangential_step(
    reduced: Quadratic,
    space: RowSpace,
    normal: Vector,
    box: Bounds,
    radius: Scalar,
    wanted: Flag,
    tolerance: float,
) -> tuple[Vector, Flag]:
    """A step from `normal` in the null space, and whether nothing limited it."""
    exact = cast_options(Exact(tolerance), normal.dtype)
    left = root(radius**2 - dot(normal, normal))
    found = exact._solve(reduced, Request(left, wanted, 0 * radius, 0 * radius))
    step = space.null_part(found.step)
    outside = norm(normal + step) > (1 + constants.LEAST_SHARE) * radius
    share = jnp.where(outside, distance_to_sphere(normal, step, radius), 1)
    share = jnp.minimum(share, room(box, normal, step))
    step = jnp.where(reduced(share * step) <= 0, share * step, 0)
    return step, wanted & found.interior & (share > constants.UNCUT)
