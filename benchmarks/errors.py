"""What errors, Poisson fits and profile intervals cost, and how they compare with iminuit's."""

import argparse
import time
from typing import Any, NamedTuple

import iminuit
import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, rounded, time_in_turns


class Curve(NamedTuple):
    """`model(library, x, *parameters)` gives mean counts."""

    model: Any
    x: np.ndarray
    truth: list[float]
    start: list[float]


def spot(library, grid, photons, x, y, width, background):
    squares = (grid[0] - x) ** 2 + (grid[1] - y) ** 2
    return photons / (2 * np.pi * width**2) * library.exp(-squares / (2 * width**2)) + background


def decay(library, t, height, rate, background):
    return height * library.exp(-rate * t) + background


def line(library, t, height, centre, width, background):
    return height / (1 + ((t - centre) / width) ** 2) + background


CURVES = {
    "spot, 7 x 7": Curve(
        spot, np.indices((7, 7), float).reshape(2, -1), [200, 3.2, 2.9, 1.1, 2], [150, 3, 3, 1.4, 1]
    ),
    "decay, 64 bins": Curve(decay, np.linspace(0, 10, 64), [50, 0.7, 2], [30, 1, 1]),
    "line, 100 bins": Curve(line, np.linspace(-5, 5, 100), [40, 0.3, 0.8, 5], [30, 0, 1, 3]),
}


def with_trjax(curve):
    model = lambda x, *p: curve.model(jnp, x, *p)
    misfit = lambda p, y: model(curve.x, *p) - y

    def likelihood(p, y):
        means = model(curve.x, *p)
        return jnp.sum(means - y * jnp.log(means))

    def fit(solve, function, errors):
        def lane(y):
            solution = solve(function, curve.start, y, lower=0, errors=errors)
            return solution.x, solution.success, solution.errors

        return lane

    def by_curve_fit(loss):
        def lane(y):
            solution = trjax.curve_fit(model, curve.x, y, curve.start, loss=loss, lower=0)[2]
            return solution.x, solution.success, solution.errors

        return lane

    def intervals(y):
        x = by_curve_fit("poisson")(y)[0]
        return jnp.stack(trjax.profile(trjax.Problem(likelihood, y, lower=0), x))

    return {
        "fit": fit(trjax.least_squares, misfit, False),
        "fit with errors": fit(trjax.least_squares, misfit, True),
        "likelihood": fit(trjax.minimize, likelihood, False),
        "likelihood with errors": fit(trjax.minimize, likelihood, True),
        "linear": by_curve_fit("linear"),
        "poisson": by_curve_fit("poisson"),
        "intervals": intervals,
    }


def with_iminuit(curve, counts, clock):
    """The values and the ends, and the seconds for a fit with errors and for one with intervals."""
    values, ends, seconds = [], [], np.zeros(2)
    for y in counts:

        def likelihood(p):
            means = curve.model(np, curve.x, *p)
            return np.sum(means - y * np.log(means))  # noqa: B023

        started, minuit = clock(), iminuit.Minuit(likelihood, curve.start)
        minuit.errordef, minuit.limits = iminuit.Minuit.LIKELIHOOD, (0, None)
        values.append(np.array(minuit.migrad().values))  # which gives errors too
        fitted = clock()
        found = minuit.minos(cl=0.95).merrors.values()
        seconds += fitted - started, clock() - started
        ends.append(values[-1] + np.array([[each.lower, each.upper] for each in found]).T)
    return np.array(values), np.array(ends), seconds / len(counts)


def measure(curve, lanes, looped, rounds, clock):
    means = curve.model(np, curve.x, *curve.truth)
    counts = np.random.default_rng(0).poisson(means, (lanes, len(means))).astype(float)
    compiled = {k: compile_timed(jax.vmap(f), counts)[0] for k, f in with_trjax(curve).items()}
    data = jnp.asarray(counts)
    runs = {name: (lambda each=each: each(data)) for name, each in compiled.items()}
    results, took = time_in_turns(runs, rounds, clock)
    (x, success, errors), ends = results["poisson"], np.asarray(results["intervals"])
    values, their_ends, seconds = with_iminuit(curve, counts[:looped], clock)
    gaps = [np.abs(x[:looped] - values), np.abs(ends[:looped] - their_ends).max(axis=1)]
    return [
        f"{took['fit with errors'] / took['fit']:.2f}",
        f"{took['likelihood with errors'] / took['likelihood']:.2f}",
        f"{took['poisson'] / took['linear']:.2f}",
        rounded(seconds[0] / took["poisson"] * lanes),
        rounded(seconds[1] / took["intervals"] * lanes),
        f"{np.mean(success):.2%}; {np.mean(np.isfinite(ends)):.3%}",
        "; ".join(f"{np.max(gap / errors[:looped]):.2g}" for gap in gaps),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=20_000)
    parser.add_argument("--looped", type=int, default=200, help="the fits that iminuit does")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="as if trjax too had one core")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    clock = time.process_time if options.cpu_time else time.perf_counter
    sizes = options.lanes, options.looped, options.rounds
    header = [
        "Model",
        "Time with errors: a fit",
        "A likelihood",
        "Time of Poisson over least squares",
    ]
    header += [
        "Speed over iminuit",
        "Over MINOS",
        "Solved; ends found",
        "Largest gap: values; ends",
    ]
    print_table(header, [[name, *measure(each, *sizes, clock)] for name, each in CURVES.items()])


if __name__ == "__main__":
    main()
