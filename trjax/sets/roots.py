"""The root of a decreasing scalar function, with its implicit derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..control import while_loop
from ..linalg.arithmetic import Flag, Scalar, divide, epsilon
from ..tracing.closures import Closed

_MOST_ITERATIONS = 200


def decreasing_root(
    function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, wanted: Flag
) -> Scalar:
    """Newton's method from `low`, inside a bracket. Without a root, it ends at the nearer end."""
    return _root(Closed(function, low), low, high, wanted)


# In jax 0.12 `lax.custom_root` is opaque, and would keep a solve out of the kernel.
@jax.custom_jvp
def _root(function: Closed, low: Scalar, high: Scalar, wanted: Flag) -> Scalar:
    def iterate(carry: tuple) -> tuple:
        count, point, low, high, _ = carry
        value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        newton = point - divide(value, slope)
        resolution = 2 * epsilon(point) * jnp.abs(point)
        found = (value == 0) | ((slope < 0) & (jnp.abs(newton - point) <= resolution))
        found |= high - low <= resolution
        inside = (slope < 0) & (newton > low) & (newton < high)
        point = jnp.where(inside, newton, jnp.where(found, point, low + (high - low) / 2))
        return count + 1, point, low, high, ~found & (count < _MOST_ITERATIONS) & (value == value)

    return while_loop(lambda carry: carry[-1], iterate, (0, low, low, high, wanted))[1]


@_root.defjvp
def _move_root(inputs: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    function, point = inputs[0], _root(*inputs)
    slope = jax.jvp(function, (point,), (jnp.ones_like(point),))[1]
    change = jax.jvp(lambda function: function(point), (function,), (tangents[0],))[1]
    return point, -change * divide(1.0, slope)
