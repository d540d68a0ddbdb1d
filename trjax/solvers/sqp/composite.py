"""The composite step of Byrd and Omojokun: towards the constraints, then along them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...cauchy import Armijo
from ...control import when
from ...linalg.arithmetic import (
    Flag,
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
from ...linalg.curvature import Explicit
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


class Normal(NamedTuple):
    """Make ||residual + matrix @ v|| small, within the box and the radius."""

    residual: Vector
    matrix: Any
    space: RowSpace
    curvature: Callable[[], Explicit]  # of half its square
    box: Bounds
    radius: Scalar


def normal_step(problem: Normal, wanted: Flag, in_full: Flag) -> tuple[Vector, Scalar]:
    """The step, and the change of half the squared residual.

    Usually that is Newton's step. The bounded problem is solved only `in_full`, or where the
    radius, the box or the rank gets in Newton's way.
    """
    residual, matrix, space, curvature, box, radius = problem
    newton = -space.least_norm(residual)
    newton *= jnp.minimum(room(box, 0 * newton, newton), divide(radius, norm(newton), 1.0))
    image = times(matrix, newton)
    cheap = (newton, dot(image, residual + image / 2))
    suffices = norm(residual + image) <= constants.NEWTON_SUFFICES * norm(residual)
    wanted &= in_full | ~suffices

    def within_box() -> tuple[Vector, Scalar]:
        quadratic = Quadratic(gradient := times(matrix.T, residual), curvature())
        search, exact = cast_options((Armijo(), Exact(constants.NORMAL_TOLERANCE)), radius.dtype)
        view = BoxView(Region(box, None), jnp.zeros_like(gradient), jnp.ones_like(gradient))
        start = search._search(quadratic, view, view.project(-gradient), radius, wanted)
        request = Request.within(radius, wanted)
        found = refine(exact._solve, quadratic, view, start, request, direct=True)
        return select(in_full | (found.value < cheap[1]), found[:2], cheap)

    return when(wanted, within_box, cheap)


def exact_normal_step(problem: Normal, wanted: Flag, in_full: Flag) -> tuple[Vector, Scalar]:
    """The shortest of the minimisers, where there is no box."""
    residual, matrix, space, *_, radius = problem
    square, spanned = times(matrix.T, matrix), times(space.basis.T, space.basis)
    square += largest(square) * (jnp.eye(len(square), dtype=square.dtype) - spanned)
    quadratic = Quadratic(times(matrix.T, residual), square)
    return cast_options(Exact(), radius.dtype)._solve(quadratic, Request.within(radius, wanted))[:2]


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
    found = exact._solve(reduced, Request.within(left, wanted))
    step = space.null_part(found.step)
    outside = norm(normal + step) > (1 + constants.LEAST_SHARE) * radius
    share = jnp.where(outside, distance_to_sphere(normal, step, radius), 1)
    share = jnp.minimum(share, room(box, normal, step))
    step = jnp.where(reduced(share * step) <= 0, share * step, 0)
    return step, wanted & found.interior & (share > constants.UNCUT)
