"""The root of a decreasing scalar function, with its implicit derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .arithmetic import Flag, Scalar, divide, epsilon

_MOST_ITERATIONS = 200


def decreasing_root(
    function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, wanted: Flag
) -> Scalar:
    """Newton's method from `low`, inside a bracket. Without a root, it ends at the nearer end."""

    def solve(function: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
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
            return (
                count + 1,
                point,
                low,
                high,
                ~found & (count < _MOST_ITERATIONS) & (value == value),
            )

        carry = (0, start, start, lax.stop_gradient(high), wanted)
        return lax.while_loop(lambda carry: carry[-1], iterate, carry)[1]

    tangent_solve = lambda linear, right: right * divide(1.0, linear(jnp.ones_like(right)))
    return lax.custom_root(function, lax.stop_gradient(low), solve, tangent_solve)
