"""The shape of the trust region: an ellipsoid that makes the variables' units irrelevant."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.arithmetic import Scalar, Vector, divide, dot, epsilon, largest, root, tiny
from ...models.base import AbstractModel, Local
from ...models.newton import GaussNewton

_DEAD_ZONE = math.log(10)  # differences of scale within this factor of the typical one are ignored
# The weight of the variables' sizes beside the diagonal, and the least factor by which a scale may
# fall in a step. A column of a Jacobian vanishes on a plateau, where its variable would run away,
# so Gauss-Newton trusts its diagonal less.
_USUAL, _GAUSS_NEWTON = (0.5, 0.8), (0.75, 0.95)


def next_scale(
    previous: Vector,
    local: Local,
    extent: Vector,
    shaped: bool,
    coupled: bool,
    model: AbstractModel | None = None,
) -> Vector:
    """Positive factors d such that the model, in the variables d * x, has curvature near one.

    The Hessian's diagonal and the sizes of the variables each reveal units, and each can mislead.
    Their geometric mean, used only where it is far from typical, solved the most problems.
    """
    dense = local.quadratic.matrix is not None
    weight, decay = _GAUSS_NEWTON if dense and isinstance(model, GaussNewton) else _USUAL
    known = local.diagonal > tiny(extent) ** 0.75
    # With no curvature at all, make the natural step as long as x.
    slope = largest(local.quadratic.gradient)
    guess = divide(slope, largest(extent), slope)
    guess = jnp.where(guess > tiny(extent) ** 0.75, guess, 1)
    logs = jnp.log(jnp.where(known, local.diagonal, guess)) / 2
    typical = _mean(logs, known, logs[0])
    if not shaped:
        return jnp.full_like(extent, jnp.exp(jnp.max(jnp.where(known, logs, typical))))
    logs = jnp.where(known, logs, typical)
    # A projection leaves variables at accidental sizes, and spreads errors according to the scale.
    if dense and not coupled:
        # A variable that is zero to rounding has no size.
        effects = root(local.diagonal) * extent
        sized = (extent > 0) & ~(known & (effects < epsilon(extent) * jnp.max(effects)))
        from_size = -jnp.log(jnp.where(sized, extent, 1))
        from_size += _mean(logs - from_size, known & sized, _mean(logs - from_size, sized, typical))
        mixed = (1 - weight) * logs + weight * from_size
        logs = jnp.where(sized, jnp.where(known, mixed, from_size), logs)
    elif model is not None and model._is_secant and not dense:
        # In its own diagonal's units it is a low-rank change of the identity.
        return jnp.exp(logs)
    return jnp.maximum(
        jnp.exp(logs - jnp.clip(logs - typical, -_DEAD_ZONE, _DEAD_ZONE)), decay * previous
    )


def _mean(values: Vector, counted: Bool[Array, " n"], otherwise: Scalar) -> Scalar:
    count = jnp.sum(counted, dtype=values.dtype)
    return divide(jnp.sum(jnp.where(counted, values, 0)), count, otherwise)


def carry_radius(radius: Scalar, step: Vector, old: Vector, new: Vector) -> Scalar:
    """The radius that keeps the region's reach along `step` when its scale changes."""
    direction = divide(step, largest(step))
    before, after = divide(old, jnp.min(old)) * direction, new / jnp.min(new) * direction
    size = jnp.maximum(largest(before), largest(after))
    before, after = divide(before, size), divide(after, size)
    return radius * root(divide(dot(after, after), dot(before, before), 1.0))


def stiffen(scale: Vector, gradient: Vector, size: Vector) -> Vector:
    """Keep the natural step no longer than x: the projection of a distant point is inexact."""
    return scale * jnp.sqrt(
        jnp.maximum(divide(largest(gradient / scale), largest(scale * size)), 1)
    )
