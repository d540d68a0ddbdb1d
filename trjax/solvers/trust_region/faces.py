"""Second-order steps on the faces of the feasible set, from the Cauchy point on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...control import loop, when
from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    distance_to_sphere,
    divide,
    dot,
    epsilon,
    norm,
    root,
    select,
)
from ...linalg.quadratic import Quadratic
from ...sets.views import BoxView, Found, OracleView, SetView, View
from ...steps.base import Request, Step
from . import constants

Solve = Callable[[Quadratic, Request], Step]


class _Position(NamedTuple):
    found: Step
    target: Vector  # projects onto the step, and so marks its face
    running: Flag


def refine(
    solve: Solve,
    quadratic: Quadratic,
    view: View,
    cauchy: Found,
    request: Request,
    direct: bool,
    fixed_work: bool = False,
    rough: Flag | bool = False,
) -> Step:
    """Minimise on the Cauchy point's face, and again on each smaller face that the step meets.

    The model never rises above its value at the Cauchy point (Lin and Moré 1999). A `direct` step
    may follow negative curvature. With `fixed_work`, a face has no backtracking, and a `rough`
    step visits only a few.
    """
    if isinstance(view, OracleView):
        return _refine_by_oracle(solve, quadratic, view, cauchy.step, request)
    assert isinstance(view, BoxView | SetView)

    def on_face(position: _Position) -> _Position:
        step, face = position.found.step, view.face(position.target)
        # Centred on the point of a flat face nearest to x, the trust region is again a ball.
        base = step - face.tangent(step) if view.flat else step
        precondition = request.precondition
        inner = request._replace(
            radius=root(request.radius**2 - dot(base, base)),
            wanted=position.running,
            shift=position.found.shift,
            precondition=precondition and (lambda v: face.tangent(precondition(face.tangent(v)))),
        )
        # The face ignores the normal, so adding it only removes a large part of the slope.
        slope = quadratic.gradient + quadratic.product(base) + (position.target - step)
        model = face.model(quadratic.curvature, slope)
        found = solve(model, inner)
        move = face.tangent(found.step) if view.flat else found.step
        if direct and not quadratic.curvature.is_convex:
            # Negative curvature leads down both ways, and a constraint may block one of them.
            def better_way() -> Vector:
                value = lambda move: quadratic(view.project(position.target + base - step + move))
                ways = (move, -move)
                # A loop compiles a set's projection only once.
                ahead, back = map(value, ways) if fixed_work else lax.map(value, jnp.stack(ways))
                return jnp.where(back < jnp.minimum(ahead, position.found.value), -move, move)

            move = when(dot(move, model.product(move)) < 0, better_way, move)
        direction, halvings = base - step + move, 0 if fixed_work else constants.MOST_HALVINGS
        return _search(quadratic, view, position, found, direction, request.radius, halvings)

    start = Step(cauchy.step, quadratic(cauchy.step), jnp.asarray(True), request.shift)
    position = _Position(start, cauchy.step + cauchy.normal, request.wanted)
    if not fixed_work or (size := len(cauchy.step)) <= constants.FEW_VARIABLES:
        faces = constants.FIXED_FACES if fixed_work else constants.MOST_FACES
        return loop(lambda position: position.running, on_face, position, faces).found
    # Each face holds another variable. If a step stops short of the last, the next Cauchy step
    # frees them again, and among many correlated variables that zigzag hardly ends.
    left = jnp.where(rough, constants.FIXED_FACES, size)
    running = lambda pair: pair[0].running & (pair[1] > 0)
    counted = lambda pair: (on_face(pair[0]), pair[1] - 1)
    return loop(running, counted, (position, left), size)[0].found


def _search(
    quadratic: Quadratic,
    view: BoxView | SetView,
    position: _Position,
    found: Step,
    direction: Vector,
    radius: Scalar,
    halvings: int,
) -> _Position:
    """Backtrack along the projection of `direction`. If that meets a limit, go on to its face."""
    step, slopes = position.found.step, jnp.abs(quadratic.gradient)
    allowance = 8 * epsilon(step) * dot(slopes, jnp.abs(step)) + view.rounding * norm(slopes)
    first, shortest, blocked = jnp.ones_like(radius), jnp.full_like(radius, 0.5**halvings), None
    if isinstance(view, BoxView):
        breakpoints = view.breakpoints(step, direction)
        first = shortest = jnp.minimum(jnp.min(breakpoints), 1)
        blocked = breakpoints <= first * (1 + epsilon(step) ** 0.5)

    def backtrack(carry: tuple[Scalar, _Position, Flag]) -> tuple[Scalar, _Position, Flag]:
        fraction = jnp.maximum(jnp.where(carry[0] < 0.5**halvings, 0, carry[0]), shortest)
        # The variables of the first breakpoint go past their bounds, so the next face holds them.
        shares = fraction if blocked is None else jnp.where(blocked, 1, fraction)
        target = position.target + shares * direction
        reached = view.project(target)
        new_face = first < 1
        if isinstance(view, SetView):
            missed = norm(reached - step - fraction * direction)
            share = epsilon(step) ** 0.5 if view.flat else constants.CURVED_MISS
            new_face = (fraction < 1) | (missed > share * norm(direction) + view.rounding)
            shrink = jnp.minimum(divide(radius, norm(reached), 1.0), 1)
            reached, new_face = shrink * reached, new_face & (shrink == 1)
        value = quadratic(reached)
        falls = value <= position.found.value + allowance
        moved = _Position(found._replace(step=reached, value=value), target, new_face)
        stayed = moved._replace(found=found._replace(step=step, value=position.found.value))
        if isinstance(view, SetView):
            stayed = stayed._replace(target=target + step - reached)
        return fraction / 2, select(falls, moved, stayed), ~falls & (fraction > shortest)

    start = (jnp.ones_like(first), position, position.running)
    return loop(lambda carry: carry[2], backtrack, start, halvings + 2)[1]


def _refine_by_oracle(
    solve: Solve, quadratic: Quadratic, view: OracleView, step: Vector, request: Request
) -> Step:
    """An oracle shows no faces. Go towards the free minimiser, then descend by its steps."""

    def go_along(step: Vector, direction: Vector) -> tuple[Vector, Scalar]:
        slope = dot(quadratic.gradient + quadratic.product(step), direction)
        curvature = dot(direction, quadratic.product(direction))
        reach = jnp.minimum(distance_to_sphere(step, direction, request.radius * 1.000001), 1)
        fraction = jnp.where(-slope < reach * curvature, divide(-slope, curvature), reach)
        fraction = jnp.where(fraction * slope + fraction**2 * curvature / 2 < 0, fraction, 0)
        return step + jnp.maximum(fraction, 0) * direction, fraction

    free = solve(quadratic, request)
    step, _ = go_along(step, view.from_step(step).restrict(free.step - step))

    def descend(carry: tuple[Vector, Scalar, Flag]) -> tuple[Vector, Scalar, Flag]:
        step, length, running = carry
        slope = quadratic.gradient + quadratic.product(step)
        direction = view.from_step(step).linear(slope, length, length, running).step
        moved, fraction = go_along(step, direction)
        length = jnp.where(fraction < 1, jnp.maximum(fraction, 0.1), 2) * norm(direction)
        return moved, length, length > constants.LEAST_ORACLE_STEP * norm(moved) + view.rounding

    start = (step, norm(step), request.wanted)
    step = loop(lambda carry: carry[2], descend, start, constants.MOST_ORACLE_CALLS)[0]
    return Step(step, quadratic(step), norm(step) < 0.9 * request.radius, free.shift)
