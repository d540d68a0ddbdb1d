"""The 14 systems of equations of Moré, Garbow and Hillstrom (1981), at MINPACK's sizes."""

import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return jnp.array([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x):
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def wood(x):
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return jnp.array(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x):
    turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
    turn = jnp.where(turn < -0.25, turn + 1, turn)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def watson(x):
    """The gradient of Watson's sum of squares."""
    t, k = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    powers, slopes = t**k, k * t ** (k - 1.0)
    value, last = powers @ x, x[1] - x[0] ** 2 - 1
    gradient = (slopes @ x - value**2 - 1) @ (slopes - 2 * value[:, None] * powers)
    return gradient + (k == 0) * x[0] * (1 - 2 * last) + (k == 1) * last


def chebyquad(x):
    before, now, rows = jnp.ones_like(x), 2 * x - 1, []
    for k in range(1, len(x) + 1):
        rows.append(jnp.mean(now) + (0 if k % 2 else 1 / (k * k - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return jnp.array(rows)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1)


def grid(size):
    return np.arange(1, size + 1) / (size + 1)


def boundary_value(x):
    t, padded = grid(len(x)), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = grid(len(x))
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trigonometric(x):
    k = np.arange(1, len(x) + 1)
    return len(x) - jnp.sum(jnp.cos(x)) + k * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    k = np.arange(1, len(x) + 1)
    total = jnp.sum(k * (x - 1))
    return x - 1 + k * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    offset = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    band = (offset != 0) & (offset >= -1) & (offset <= 5)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(size)) for size in (6, 9)),
    *((chebyquad, grid(size)) for size in (5, 6, 7, 8, 9)),  # with 8 there is no root
    *((brown_almost_linear, np.full(size, 0.5)) for size in (10, 30, 40)),
    (boundary_value, grid(10) * (grid(10) - 1)),
    *((integral_equation, grid(size) * (grid(size) - 1)) for size in (1, 10)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def starts(usual):
    """1, 10 and 100 times the usual start. As in MINPACK, the factor replaces a start of zero."""
    usual = np.asarray(usual, float)
    return np.array([usual, *(k * (usual if usual.any() else usual + 1) for k in (10, 100))])
