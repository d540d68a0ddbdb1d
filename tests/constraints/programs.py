"""Many nonlinear programs as one, with four variables and three rows, so that each compiles once.

Unused variables are fixed, and unused rows have no limits. HS: Hock and Schittkowski (1981).
"""

import jax
import jax.numpy as jnp
import numpy as np

import trjax

INF = np.inf

# The objective, and then the rows.
FUNCTIONS = {
    "hs71": lambda a, b, c, d, p: (
        a * d * (a + b + c) + p * c,
        a * b * c * d,
        a**2 + b**2 + c**2 + d**2,
    ),
    "hs43": lambda a, b, c, d, p: (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * p * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d,
        2 * p * a**2 + b**2 + c**2 + 2 * a - b - d,
    ),
    "hs39": lambda a, b, c, d, p: (-p * a, b - a**3 - c**2, a**2 - b - d**2),
    "hs7": lambda a, b, c, d, p: (jnp.log(1 + a**2) - b, (1 + a**2) ** 2 + p * b**2),
    "hs6": lambda a, b, c, d, p: ((p - a) ** 2, 10 * (b - a**2)),
    "lines": lambda a, b, c, d, p: ((a - p) ** 2 + b**2, a + b, a + b, a - b),
    "log": lambda a, b, c, d, p: (a + b, jnp.log(a) + jnp.log(b)),
    "ring": lambda a, b, c, d, p: (a + p * b, a**2 + b**2),
    "ray": lambda a, b, c, d, p: (-a, a - b),
}


def _both(x, data):
    def padded(function):
        return lambda *inputs: jnp.pad(jnp.stack(function(*inputs)), (0, 4))[:4]

    branches = [padded(function) for function in FUNCTIONS.values()]
    outside = jnp.any((x < data["lower"]) | (x > data["upper"]))
    return jax.lax.switch(data["kind"], branches, *x, data["p"]) * data["factors"], outside


def objective(x, data):
    """Outside the bounds it is -1e30, which no solver resists."""
    values, outside = _both(x, data)
    return values[0] - jnp.where(outside, 1e30, 0)


def rows(x, data):
    return _both(x, data)[0][1:]


def program(name, start, limits, p=1.0, lower=-INF, upper=INF, factors=(1, 1, 1, 1)):
    pad = lambda values: np.pad(np.broadcast_to(values, len(start)) * 1.0, (0, 4 - len(start)))
    factors = np.array(factors, float)
    limits = np.array([*limits, *[(-INF, INF)] * (3 - len(limits))], float).T * factors[1:]
    return {
        "kind": np.int32(list(FUNCTIONS).index(name)),
        "start": pad(start),
        "lower": pad(lower),
        "upper": pad(upper),
        "limits": limits,
        "p": np.float64(p),
        "factors": factors,
    }


def problem_of(data):
    constraint = trjax.Inequality(rows, lower=data["limits"][0], upper=data["limits"][1])
    limits = {"lower": data["lower"], "upper": data["upper"]}
    return trjax.Problem(objective, (data,), constraints=constraint, **limits)


def solve(solver, data, **keywords):
    return trjax.solve(problem_of(data), data["start"], solver, **keywords)


def hs71(**keywords):
    return program("hs71", (1, 5, 5, 1), [(25, INF), (40, 40)], lower=1, upper=5, **keywords)


HS71_ANSWER = (1, 4.7429996, 3.8211500, 1.3794083)
HS43 = program("hs43", (0, 0, 0, 0), [(-INF, 8), (-INF, 10), (-INF, 5)])
HS39 = program("hs39", (2, 2, 2, 2), [(0, 0), (0, 0)])
HS7 = program("hs7", (2, 2), [(4, 4)])
REPEATED = program("lines", (3, -1), [(1, 1), (1, 1)], p=0)
