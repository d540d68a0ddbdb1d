"""How many standard errors an interval of a given level spans to each side."""

import jax.numpy as jnp
from jax.scipy.special import ndtri

from ..linalg.arithmetic import Scalar, first_of


def normal_quantile(level: Scalar) -> Scalar:
    return -ndtri((1 - level) / 2)


def student_quantile(level: Scalar, freedom: Scalar) -> Scalar:
    """By the expansions of Hill (1970), in his letters. They are good to five digits or more."""
    tail, n, x = 1 - level, jnp.maximum(freedom, 3), -normal_quantile(level)
    a = 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    d = ((94.5 / (b + c) - 3) / b + 1) * jnp.sqrt(a * jnp.pi / 2) * n
    y = (d * tail) ** (2 / n)
    series = 1 / (3 * (n + 2) * ((n + 6) / (n * y) - 0.089 * d - 0.822)) + 0.5 / (n + 4)
    far = (series * y - 1) * (n + 1) / (n + 2) + 1 / y
    c += jnp.where(n < 5, 0.3 * (n - 4.5) * (x + 0.6), 0)
    c += (((0.05 * d * x - 5) * x - 7) * x - 2) * x + b
    shifted = x * (1 + ((((0.4 * x**2 + 6.3) * x**2 + 36) * x**2 + 94.5) / c - x**2 - 3) / b)
    usual = jnp.sqrt(n * jnp.where(y > 0.05 + a, jnp.expm1(a * shifted**2), far))
    exact = 1 / jnp.tan(tail * jnp.pi / 2), level * jnp.sqrt(2 / (tail * (1 + level)))
    return first_of([freedom < 1.5, freedom < 2.5], exact, usual)
