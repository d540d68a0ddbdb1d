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
    print_details,
    print_machine,
    print_table,
    rounded,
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
    compiled = eqx.filter_jit(solve)  # or tracing would take most of the time
    for name, case in small_problems().items():
        whole = Separable(Elements(case.objective, [np.arange(len(case.start))]))
        variants = {
            "one radius": (case._replace(objective=whole), False),
            "structured": (case, False),
            "hybrid": (case, True),
        }
        runs = {
            (label, radius): functools.partial(
                compiled, problem, StructuredTrustRegion(hybrid=hybrid, initial=radius)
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
    print_details((f"radii {RADII}", *variants, *(f"ms, {label}" for label in variants)), rows)
    means = [f"{each:.1f}" for each in means]
    header = f"{len(rows)} small problems, three first radii each", *map(str.capitalize, variants)
    print_table(header, [("Steps", *means[:3]), ("Milliseconds", *means[3:])])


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


def compare(title, case, tol):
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
        notes[label] = (f"{compiling:.1f}", rounded(memory / 2**20))
    runs["L-BFGS-B"] = with_lbfgsb(case, tol)
    results, seconds = time_in_turns(runs, 1)
    for label, (x, steps, *_) in results.items():
        value, gradient = jax.value_and_grad(case.objective)(x)
        quality = f"{value:.8g}", f"{np.max(np.abs(gradient)):.0e}"
        yield title, label, steps, *quality, f"{seconds[label]:.2f}", *notes.get(label, ("", ""))


def scale():
    rows = [*compare("A chain of 1,000,000", long_chain(1_000_000), 1e-5)]
    rows += compare("2,000 sensors", sensors()[0], 1e-2)
    header = "Problem", "Solver", "Steps", "Value", "Gradient", "Seconds", "Compile s"
    print_table((*header, "Working MB"), rows)


def main():
    parts = {"gain": gain, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    print_machine()
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
