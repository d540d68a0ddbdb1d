"""How often a bounded fit from a poor start finds the best fit, beside SciPy's `trf`.

A fit counts if its cost is within 0.1% of that which SciPy reaches from the true parameters.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from .common import print_details, print_machine, print_table

MOST_STEPS = 300
TIMES, WAVELENGTHS = np.linspace(0, 10, 200), np.linspace(500, 700, 150)
DOSES = np.geomspace(1e-3, 1e3, 24)


class Family(NamedTuple):
    model: Callable  # of the parameters and the library of arrays
    truth: tuple  # the range from which each parameter is drawn
    noise: float
    upper: list  # each fit runs with these bounds, and with only the lower ones
    lower: list
    starts: dict


def gaussians(p, library):
    return p[:3] @ library.exp(-(((TIMES - p[3:6, None]) / p[6:, None]) ** 2) / 2)


def lorentzians(p, library):
    return p[:2] @ (1 / (1 + ((WAVELENGTHS - p[2:4, None]) / p[4:6, None]) ** 2)) + p[6]


def decays(p, library):
    return p[:2] @ library.exp(-2 * TIMES[::3] * p[2:4, None]) + p[4]


def hill(p, library):
    return p[3] + p[0] / (1 + (p[1] / DOSES) ** p[2])


def three(height, centres, width):
    return [*[height] * 3, *centres, *[width] * 3]


FAMILIES = {
    "three Gaussians": Family(
        gaussians,
        (three(1, (2.2, 4.7, 7.2), 0.2), three(5, (2.8, 5.3, 7.8), 0.7)),
        0.05,
        three(20, (10, 10, 10), 5),
        three(0, (0, 0, 0), 0.01),
        {
            "faint": three(0.01, (2, 5, 8), 0.1),
            "no height": three(0, (2, 5, 8), 0.2),
            "off centre": three(1, (1.5, 5.5, 8.5), 0.1),
            "faint, far off": three(0.1, (1, 4, 9), 0.3),
            "huge": three(10, (2, 4, 6), 1.5),
            "crowded": three(5, (4, 5, 6), 0.3),
        },
    ),
    "two Lorentzians": Family(
        lorentzians,
        ([300, 300, 560, 620, 3, 3, 20], [3000, 3000, 580, 640, 12, 12, 100]),
        20,
        [1e4, 1e4, 700, 700, 100, 100, 1e3],
        [0, 0, 500, 500, 0.1, 0.1, 0],
        {
            "faint": [1, 1, 550, 650, 1, 1, 1],
            "wide": [100, 100, 540, 660, 30, 30, 0],
            "huge": [5e3, 5e3, 590, 610, 5, 5, 500],
        },
    ),
    "two decays": Family(
        decays,
        ([1, 1, 1, 0.1, 0], [5, 5, 3, 0.4, 1]),
        0.02,
        [100, 100, 50, 50, 10],
        [0] * 5,
        {"faint": [0.01, 0.01, 5, 0.01, 0.01], "huge": [50, 50, 10, 5, 5]},
    ),
    "Hill's curve": Family(
        hill,
        ([50, 0.03, 0.7, 0], [100, 30, 2.5, 10]),
        2,
        [500, 1e4, 10, 100],
        [0, 1e-6, 0.1, 0],
        {"ones": [1, 1, 1, 1], "far": [10, 500, 3, 50]},
    ),
}


def measure(family, random, count):
    truth = random.uniform(*family.truth, (count, len(family.lower)))
    data = np.array([family.model(p, np) for p in truth])
    data += family.noise * random.normal(size=data.shape)
    jacobian = jax.jit(jax.jacfwd(lambda p: family.model(p, jnp)))

    def theirs(y, start, lower, upper):
        residuals, options = lambda p: family.model(p, np) - y, {"max_nfev": MOST_STEPS}
        slopes = lambda p: np.asarray(jacobian(p))
        return scipy.optimize.least_squares(
            residuals, start, slopes, (lower, upper), **options
        ).cost

    def ours(y, start, lower, upper):
        residuals, limits = lambda p: family.model(p, jnp) - y, {"lower": lower, "upper": upper}
        return trjax.least_squares(residuals, start, **limits, max_steps=MOST_STEPS).value

    batch, lower = jax.jit(jax.vmap(ours, (0, None, None, None))), np.array(family.lower, float)
    uppers = np.array(family.upper, float), np.full_like(lower, np.inf)
    best = 1.001 * np.array(
        [theirs(*pair, lower, uppers[0]) for pair in zip(data, truth, strict=True)]
    )
    for name, start in family.starts.items():
        counts = []
        for upper in uppers:
            inputs = np.array(start, float), lower, upper
            costs = batch(data, *inputs), np.array([theirs(y, *inputs) for y in data])
            counts += [int(np.sum(each <= best)) for each in costs]
        yield name, *counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=60, help="for each start")
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args()
    print_machine()
    random = np.random.default_rng(options.seed)
    rows = [
        (name, *row)
        for name, each in FAMILIES.items()
        for row in measure(each, random, options.fits)
    ]
    header = "In a box: trjax", "SciPy's `trf`", "Lower bounds only: trjax", "`trf`"
    print_details(("Model", "Start", *header), rows)
    counts = {name: np.array([row[2:] for row in rows if row[0] == name]) for name in FAMILIES}
    totals = [(name, options.fits * len(x), *x.sum(axis=0)) for name, x in counts.items()]
    print_table(("Best fits found", "Of", *header), totals)


if __name__ == "__main__":
    main()
