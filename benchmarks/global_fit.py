"""Many curves, each with three parameters of its own, that share two rates."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax.problem.problem import pose
from trjax.problem.structure import find_structure
from trjax.variables.layout import read_start

from .common import (
    compile_timed,
    peak_gigabytes,
    print_machine,
    print_table,
    rounded,
    time_in_turns,
)

TIMES, RATES = np.linspace(0, 4, 20), np.array([0.5, 3.0])


def residuals(fit, data):
    slow, fast, delay = fit["own"].T[:, :, None]
    decays = jnp.exp(-fit["rates"][:, None] * TIMES)
    return (slow * decays[0] + fast * decays[1]) * jnp.exp(-delay * TIMES**2) - data


def make(curves):
    random = np.random.default_rng(0)
    own = random.uniform([1, 1, 0.02], [3, 3, 0.2], (curves, 3))
    data = residuals({"own": own, "rates": RATES}, 0) + 0.02 * random.normal(size=(curves, 20))
    return {"own": np.tile([1, 1, 0.1], (curves, 1)), "rates": np.array([1.0, 2.0])}, data


def analysis_seconds(start, data):
    layout, started = read_start(start).layout, time.perf_counter()
    find_structure(pose(trjax.Problem.least_squares(residuals, data), layout), layout, "fit")
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, nargs="+", default=[50, 1000, 10_000, 100_000])
    options, rows = parser.parse_args(), []
    print_machine()
    for curves in options.curves:
        start, data = make(curves)
        analysis = analysis_seconds(start, data) if 3 * curves > 300 else 0

        def solve(start, data):
            solution = trjax.least_squares(residuals, start, data)
            return solution.x, solution.steps, solution.status

        compiled, compiling = compile_timed(solve, start, data)
        results, seconds = time_in_turns({"": lambda: compiled(start, data)}, 3)  # noqa: B023
        x, steps, status = jax.device_get(results[""])
        times = (rounded(each) for each in (seconds[""], analysis, compiling, peak_gigabytes()))
        rows.append(
            (
                f"{curves:,}",
                trjax.Status(status).name,
                steps,
                "{:.3f}, {:.3f}".format(*x["rates"]),
                *times,
            )
        )
    header = "Curves", "Status", "Steps", "Rates", "s", "Analysis s", "Compile s", "Peak GB"
    print_table(header, rows)


if __name__ == "__main__":
    main()
