"""Powell's (1970) dogleg, within bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...linalg.arithmetic import (
    Scalar,
    Vector,
    distance_to_sphere,
    divide,
    dot,
    finite_part,
    huge,
    largest,
    norm,
    select,
)
from ...linalg.probing import signs
from ...problem.problem import FlatProblem
from .constants import FIRST_RADIUS
from .linear import Linear
from .state import Newton


class Proposal(NamedTuple):
    step: Vector
    promise: Scalar  # the share of the merit that the model loses
    room: Scalar  # the radius, over the step's length
    radius: Scalar


def dogleg(
    problem: FlatProblem, x: Vector, residuals: Vector, linear: Linear, last: Newton
) -> Proposal:
    # The residuals are brought to size one, as their squares could underflow.
    size = lax.stop_gradient(largest(linear.weights * residuals))
    unit, scale, inverse = divide(1.0, size), linear.scale, linear.inverse
    residuals = unit * linear.weights * residuals
    product = lambda step: linear.weights * linear.product(inverse * step)
    length = lambda step: norm(jnp.minimum(jnp.abs(unit * scale * step), huge(x) ** 0.4))
    radius = jnp.where(last.room > 0, last.room * length(last.step), 0)
    radius = jnp.where(radius > 0, radius, FIRST_RADIUS * length(linear.sizes))
    radius = jnp.where(radius > 0, radius, FIRST_RADIUS)

    descent, inside = -inverse * linear.transposed(linear.weights * residuals), lambda step: step
    if problem.region is not None:
        below, above = problem.region.bounds.gaps(x, unit * scale)
        descent = jnp.where(jnp.where(descent > 0, above <= 0, below >= 0), 0, descent)
        inside = lambda step: jnp.clip(step, below, above)
    slope = largest(descent)
    descent *= divide(1.0, slope)
    image = product(descent)
    best = divide(-dot(image, residuals), dot(image, image))
    cauchy = jnp.minimum(best, divide(radius, norm(descent))) * descent
    # With no slope at all, as for x^2 - 2 at zero, any direction may lead down.
    blind = signs(0, x) * jnp.where(last.idle % 2 == 0, radius, -radius) / len(x) ** 0.5
    cauchy = jnp.where(slope > 0, cauchy, blind)

    newton = finite_part(unit * scale * linear.step)
    leg = newton - cauchy
    far = largest(leg)
    along = distance_to_sphere(cauchy, leg * divide(1.0, far), radius)
    bent = inside(jnp.where(along >= far, newton, cauchy + divide(along, far) * leg))

    def with_promise(step: Vector) -> tuple[Vector, Scalar]:
        image = product(step)
        return step, divide(-dot(image, 2 * residuals + image), dot(residuals, residuals))

    # Bounds, or a singular Jacobian, can spoil the second leg.
    bold, safe = with_promise(bent), with_promise(inside(cauchy))
    step, promise = select(bold[1] > jnp.maximum(safe[1], 0) / 2, bold, safe)
    return Proposal(size * inverse * step, promise, divide(radius, norm(step), 1.0), size * radius)
