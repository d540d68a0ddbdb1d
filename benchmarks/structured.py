"""One radius for each element, beside one radius for all and L-BFGS-B."""

import argparse
import functools

import equinox as eqx
import jax
import numpy as np
import scipy.optimize

import trjax
from trjax import Elements, Separable, StructuredTrustRegion, TrustRegion

from .common import (
    compile_timed,
    geometric_mean,
    peak_gigabytes,
    print_machine,
    print_table,
    time_in_turns,
)
from .structured_problems import long_chain, sensors, small_problems

RADII = (0.3, 1.0, 3.0)


def solve(case, solver, tol=1e-6, max_steps=1000):
    limits = {"lower": case.lower, "upper": case.upper, "max_steps": max_steps}
    solution = trjax.minimize(case.objective, case.start, solver=solver, tol=tol, **limits)
    return solution.x, solution.steps, solution.success


def gain():
    """For one radius, the same solver gets the whole sum as one element."""
    steps, times, rows = [], [], []
    for name, case in small_problems().items():
        whole = Separable(Elements(case.objective, [np.arange(len(case.start))]))
        variants = {
            "one radius": (case._replace(objective=whole), False),
            "structured": (case, False),
            "hybrid": (case, True),
        }
        runs = {
            (label, radius): functools.partial(
                solve, problem, StructuredTrustRegion(hybrid=hybrid, initial=radius)
            )
            for label, (problem, hybrid) in variants.items()
            for radius in RADII
        }
        time_in_turns(runs, rounds=1)  # to compile
        results, seconds = time_in_turns(runs, rounds=7)
        assert all(result[2] for result in results.values()), f"{name} was not solved"
        steps.append(np.reshape([result[1] for result in results.values()], (3, -1)))
        times.append(1e3 * np.reshape(list(seconds.values()), (3, -1)))
        counts = ("/".join(map(str, each)) for each in steps[-1])
        rows.append((name, *counts, *(f"{each:.1f}" for each in times[-1].mean(axis=1))))
    means = [
        geometric_mean(np.ravel(each))
        for table in (steps, times)
        for each in np.swapaxes(table, 0, 1)
    ]
    rows.append(("geometric mean", *(f"{each:.1f}" for each in means)))
    print_table((f"first radii {RADII}", *variants, *(f"ms, {label}" for label in variants)), rows)
    print(f"Structured takes {means[1] / means[0]:.2f} of one radius's steps.\n")


def with_lbfgsb(case, tol):
    both = jax.jit(lambda objective, x: jax.value_and_grad(objective)(x), static_argnums=0)
    both(case.objective, case.start)

    def function(x):
        value, gradient = both(case.objective, x.reshape(case.start.shape))
        return float(value), np.array(gradient).ravel()

    def run():
        options = {"gtol": tol, "ftol": 0, "maxiter": 20_000, "maxfun": 50_000}
        found = scipy.optimize.minimize(
            function, case.start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return found.x.reshape(case.start.shape), found.nit

    return run


def compare(title, case, tol, truth=None, rounds=3):
    runs, notes = {}, {}
    for solver in (StructuredTrustRegion(), TrustRegion()):
        # The data are arguments, or the compiler would spend its time folding them.
        arrays, rest = eqx.partition(case, eqx.is_array)
        function = lambda arrays, rest=rest, solver=solver: solve(
            eqx.combine(arrays, rest), solver, tol
        )
        compiled, compiling = compile_timed(function, arrays)
        label, memory = type(solver).__name__, compiled.memory_analysis().temp_size_in_bytes
        runs[label] = functools.partial(compiled, arrays)
        jax.block_until_ready(runs[label]())
        notes[label] = (f"{compiling:.1f}", f"{memory / 2**20:.0f}", f"{peak_gigabytes():.2f}")
    runs["L-BFGS-B"] = with_lbfgsb(case, tol)
    results, seconds = time_in_turns(runs, rounds)
    rows = []
    for label, (x, steps, *_) in results.items():
        value, gradient = jax.value_and_grad(case.objective)(x)
        error = "" if truth is None else f"{np.median(np.linalg.norm(x - truth, axis=1)):.1e}"
        quality = (f"{value:.8g}", f"{np.max(np.abs(gradient)):.0e}", error)
        times = (f"{seconds[label]:.2f}", f"{1e3 * seconds[label] / steps:.1f}")
        rows.append((label, steps, *quality, *times, *notes.get(label, ("",) * 3)))
    header = ("steps", "value", "gradient", "median error", "seconds", "ms/step", "compile s")
    print_table((title, *header, "working MB", "peak GB so far"), rows)


def scale():
    for elements in (100_000, 1_000_000):
        compare(f"{elements:,} elements", long_chain(elements), 1e-5)


def network():
    case, truth = sensors()
    compare("2,000 sensors", case, 1e-2, truth, rounds=1)


def main():
    parts = {"scale": scale, "gain": gain, "sensors": network}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    print_machine()
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
