"""Second-order steps on the faces of the feasible set, from the Cauchy point on."""

from typing import NamedTuple

import jax.numpy as jnp

from ..cauchy.base import CauchyPoint
from ..linalg.arithmetic import Flag, Scalar, Vector, dot, epsilon, root, select
from ..linalg.control import loop
from ..linalg.quadratic import Quadratic
from ..sets.region import BoxView
from ..steps.base import AbstractStep, Request, Step

_MOST_FACES = 10
_MOST_HALVINGS = 12


class _Position(NamedTuple):
    found: Step
    value: Scalar
    target: Vector  # projects onto the step, and so marks its face
    running: Flag


def refine(
    solver: AbstractStep, quadratic: Quadratic, view: BoxView, cauchy: CauchyPoint, request: Request
) -> Step:
    """Minimise on the Cauchy point's face, and again on each smaller face that the step meets.

    The model never rises above its value at the Cauchy point (Lin and Moré 1999).
    """

    def on_face(position: _Position) -> _Position:
        step, face = position.found.step, view.face(position.target)
        # Centred on the point of the face nearest to x, the trust region is again a ball.
        base = step - face.tangent(step)
        radius = root(request.radius**2 - dot(base, base))
        precondition = request.precondition
        inner = request._replace(
            radius=radius,
            wanted=position.running,
            shift=position.found.shift,
            precondition=precondition and (lambda v: face.tangent(precondition(face.tangent(v)))),
        )
        found = solver.solve(face.restrict(quadratic, base), inner)
        move = face.tangent(found.step)
        if quadratic.matrix is not None:
            # Negative curvature leads down both ways, and a bound may block one of them.
            mirrored = quadratic(view.project(base - move)) < quadratic(view.project(base + move))
            move = jnp.where(mirrored & (dot(move, quadratic.product(move)) < 0), -move, move)
        return _search(quadratic, view, position, found, base + move - step)

    start = Step(cauchy.step, jnp.asarray(True), request.shift)
    position = _Position(start, quadratic(cauchy.step), cauchy.target, request.wanted)
    return loop(lambda position: position.running, on_face, position, _MOST_FACES).found


def _search(
    quadratic: Quadratic, view: BoxView, position: _Position, found: Step, direction: Vector
) -> _Position:
    """Backtrack along the projection of `direction`, but not to before its first bend."""
    step = position.found.step
    bend = view.first_breakpoint(step, direction)
    # Just past the bend, so that the next face holds the bound that makes it.
    shortest = jnp.minimum(jnp.minimum(bend, 1) * (1 + 1e-3) + 64 * epsilon(step), 1)
    allowance = 8 * epsilon(step) * dot(jnp.abs(quadratic.gradient), jnp.abs(step))

    def backtrack(carry: tuple[Scalar, _Position, Flag]) -> tuple[Scalar, _Position, Flag]:
        fraction, _, _ = carry
        fraction = jnp.where(fraction < 0.5**_MOST_HALVINGS, 0, fraction)
        fraction = jnp.maximum(fraction, shortest)
        reached = view.project(step + fraction * direction)
        value = quadratic(reached)
        falls = value <= position.value + allowance
        target = position.target + fraction * direction
        moved = _Position(found._replace(step=reached), value, target, bend < 1)
        stayed = moved._replace(found=found._replace(step=step), value=position.value)
        return fraction / 2, select(falls, moved, stayed), ~falls & (fraction > shortest)

    start = (jnp.ones_like(bend), position, position.running)
    return loop(lambda carry: carry[2], backtrack, start, _MOST_HALVINGS + 2)[1]
