"""Table 4.1 of Dai and Xu (2003): the usual radius rule (weight 1) against theirs (weight 0.9).

The problems are from Moré, Garbow and Hillstrom (1981). The paper gives no dimensions. Where a
problem leaves its dimension free, it is a guess: the one whose count fits the paper's table best.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import print_machine, print_table


def biggs(x):
    t = 0.1 * np.arange(1, 14)
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return [x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y]


def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001]


def penalty_1(x):
    return [1e-5**0.5 * (x - 1), x @ x - 0.25]


def penalty_2(x):
    grown = jnp.exp(x / 10)
    small = jnp.stack([jnp.sum(grown) - np.exp(0.2) - np.exp(0.1), grown[1] - np.exp(-0.1)])
    return [x[0] - 0.2, 1e-5**0.5 * small, 2 * x[0] ** 2 + x[1] ** 2 - 1]


def brown_badly_scaled(x):
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integral = lambda degree: 0 if degree % 2 else 1 / (1 - degree**2)
    return [jnp.mean(each) - integral(degree) for degree, each in enumerate(polynomials)][1:]


# The number, the residuals, the start, and the paper's iterations at weights 1 and 0.9.
PROBLEMS = [
    (2, biggs, [1, 2, 1, 1, 1, 1], 43, 39),
    (4, powell_badly_scaled, [0, 1], 208, 99),
    (8, penalty_1, range(1, 9), 100, 87),
    (9, penalty_2, [0.5, 0.5], 11, 10),
    (10, brown_badly_scaled, [1, 1], 38, 35),
    (15, powell_singular, [3, -1, 0, 1] * 2, 59, 83),
    (17, wood, [-3, -1, -3, -1], 55, 45),
    (18, chebyquad, np.arange(1, 10) / 10, 32, 59),
]
GUESSED = (8, 9, 15, 18)


def iterations(residuals, starts):
    """The steps for each weight and start. A run that fails counts as its limit."""

    def run(weight, start):
        rule = trjax.radius.Recursive(weight, shrink=0.5, grow=4.0)
        solver = trjax.TrustRegion(trjax.models.BFGS(), radius=rule, textbook=True)
        function = lambda x: sum(jnp.sum(each**2) for each in residuals(x))
        solution = trjax.minimize(function, start, solver=solver, tol=1e-6, max_steps=1000)
        return jnp.where(solution.success, solution.steps, 1000)

    return np.asarray(jax.vmap(jax.vmap(run, (None, 0)), (0, None))(jnp.array([1, 0.9]), starts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="starts moved by 0.1%%")
    draws, random = parser.parse_args().draws, np.random.default_rng(0)
    print_machine()
    labels, table, totals = [], [], 0
    for number, residuals, start, *paper in PROBLEMS:
        start = np.array(start, float)
        moved = start * (1 + 1e-3 * random.normal(size=(draws, len(start))))
        steps = iterations(residuals, np.vstack([start, moved]))
        note = " (guessed)" if number in GUESSED else ""
        labels.append(
            f"{residuals.__name__.replace('_', ' ').capitalize()}, n = {len(start)}{note}"
        )
        table.append([*paper, *steps[:, 0], *steps[:, 1:].mean(1)])
        totals += steps[:, 1:]
    table.append(np.sum(table, axis=0))
    columns = [f"{kind} {weight}" for kind in ("Paper", "trjax", "Moved") for weight in (1.0, 0.9)]
    rows = zip([*labels, "Total"], table, strict=True)
    print_table(("Problem", *columns), [(name, *(f"{n:.0f}" for n in row)) for name, row in rows])
    gains = totals[0] - totals[1]
    error = np.std(gains, ddof=1) / draws**0.5
    print(f"From moved starts, weight 0.9 saves {gains.mean():.1f} +- {error:.1f} steps in total.")


if __name__ == "__main__":
    main()
