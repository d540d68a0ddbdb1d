"""Certified digits on NIST's 27 nonlinear regressions, with the defaults.

It runs from both official starts, and then beside peers from starts scattered around each.
"""

import argparse

import jax
import numpy as np
import optimistix
import scipy.optimize

import trjax

from .common import print_details, print_machine, print_table
from .nist_problems import MODELS, add_folder, digits, read


def measure(regression):
    residuals = lambda b: regression.residuals(b)
    for number, start in enumerate(regression.starts, 1):
        solution = trjax.least_squares(residuals, start)
        errors = np.sqrt(np.diag(trjax.covariance(residuals, solution.x)))
        found = digits(solution.x, regression.certified), digits(errors, regression.errors)
        yield (
            regression.name,
            number,
            trjax.Status(int(solution.status)).name,
            solution.steps,
            *found,
        )


def scattered(regression, random, draws):
    """How many of the starts each solver takes to 6 digits."""
    starts = np.repeat(regression.starts, draws, axis=0)
    starts *= np.exp(0.2 * random.normal(size=starts.shape))
    residuals = jax.jit(regression.residuals)
    jacobian, method = jax.jit(jax.jacfwd(residuals)), optimistix.LevenbergMarquardt(1e-12, 1e-12)
    function, tight = lambda b, _: residuals(b), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)

    def with_scipy(start):
        if not np.all(np.isfinite(residuals(start))):
            return start
        return scipy.optimize.least_squares(residuals, start, jacobian, max_nfev=1000, **tight).x

    solvers = {
        "trjax": lambda start: trjax.least_squares(residuals, start).x,
        "Optimistix": lambda start: (
            optimistix.least_squares(function, method, start, max_steps=1000, throw=False).value
        ),
        "SciPy": with_scipy,
    }
    count = lambda solve: np.sum(digits([*map(solve, starts)], regression.certified) >= 6)
    return {name: count(solve) for name, solve in solvers.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder(parser)
    parser.add_argument("--draws", type=int, default=5, help="starts around each official one")
    options = parser.parse_args()
    folder, draws = options.folder, options.draws
    print_machine()
    rows, counts, random = [], [], np.random.default_rng(0)
    for name in MODELS:
        rows += measure(read(folder, name))
        counts.append(scattered(read(folder, name), random, draws))
        jax.clear_caches()
    header = ("problem", "start", "status", "steps", "digits", "digits of standard errors")
    print_details(header, [(*row[:4], f"{row[4]:.1f}", f"{row[5]:.1f}") for row in rows])
    table = [[name, *each.values()] for name, each in zip(MODELS, counts, strict=True)]
    print_details(["scattered", *counts[0]], table)
    values, errors = (sum(row[k] >= least for row in rows) for k, least in [(4, 6), (5, 4)])
    totals = [sum(each[name] for each in counts) for name in counts[0]]
    summary = [
        ("Official: parameters to 6 digits", len(rows), values, "", ""),
        ("Official: standard errors to 4 digits", len(rows), errors, "", ""),
        ("Moved: parameters to 6 digits", 2 * draws * len(counts), *totals),
    ]
    print_table(["Starts", "Of", *counts[0]], summary)


if __name__ == "__main__":
    main()
