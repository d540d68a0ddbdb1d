"""The minimal surface over a grid, free and over an obstacle, and memory at a million variables."""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from .common import print_machine, print_table, rounded, time_in_turns
from .throughput import optax_lbfgs


def surface(side):
    """The area as a function of the flat interior heights, and an obstacle below them."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2, indexing="ij")
    frame = np.sin(2 * np.pi * x) + np.cos(2 * np.pi * y)
    frame[1:-1, 1:-1] = 0

    def area(interior, height=1.0):
        heights = height * frame + jnp.pad(interior.reshape(side, side), 1)
        across, along = (jnp.diff(heights, axis=axis) * (side + 1) for axis in (0, 1))
        # Two triangles in each cell.
        first = jnp.sqrt(1 + across[:, :-1] ** 2 + along[:-1] ** 2)
        return jnp.mean(first + jnp.sqrt(1 + across[:, 1:] ** 2 + along[1:] ** 2)) / 2

    return area, (0.8 - 12 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))[1:-1, 1:-1].ravel()


def compare(side, over_obstacle, rounds, patience):
    area, obstacle = surface(side)
    lower = obstacle if over_obstacle else None
    floor = -np.inf if lower is None else lower
    start, both = np.maximum(np.zeros(side**2), floor), jax.jit(jax.value_and_grad(area))
    measure = lambda x: np.max(np.abs(np.maximum(-both(x)[1], floor - np.asarray(x))))
    tol = 1e-6 * measure(start)
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(area), (x,), (v,))[1])

    def with_trjax(start):
        solution = trjax.minimize(area, start, lower=lower, tol=tol)
        return solution.x, solution.steps

    def with_scipy(**keywords):
        deadline = time.perf_counter() + patience

        def stop(intermediate_result):
            own_test = keywords["method"] == "L-BFGS-B"  # trust-ncg's is on the 2-norm
            if time.perf_counter() > deadline or (
                not own_test and measure(intermediate_result.x) <= tol
            ):
                raise StopIteration

        function = lambda x: tuple(map(np.array, both(x)))
        found = scipy.optimize.minimize(function, start, jac=True, callback=stop, **keywords)
        return found.x, found.nit

    compiled = lambda function: functools.partial(jax.jit(function).lower(start).compile(), start)
    runs = {
        "trjax": compiled(with_trjax),
        "SciPy L-BFGS-B": functools.partial(
            with_scipy,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, np.inf) if over_obstacle else None,
            options={"gtol": tol, "ftol": 0, "maxiter": 50_000, "maxfun": 100_000},
        ),
    }
    if not over_obstacle:
        product(start, start)
        runs["Optax L-BFGS"] = compiled(lambda start: optax_lbfgs(area, start, tol, 50_000))
        runs["SciPy trust-ncg"] = functools.partial(
            with_scipy,
            method="trust-ncg",
            hessp=lambda x, v: np.array(product(x, v)),
            options={"gtol": 0},
        )
    results, seconds = time_in_turns(runs, rounds)
    title = f"{side} x {side}, {'over an obstacle' if over_obstacle else 'free'}"
    for label, (x, steps) in results.items():
        times = map(rounded, (seconds[label], seconds[label] / seconds["trjax"]))
        yield title, label, steps, f"{measure(x) / tol * 1e-6:.0e}", *times


def memory(side=1000):
    """The compiler's count of working memory, as a multiple of x."""
    area, obstacle = surface(side)
    start = np.zeros(side**2)
    solve = lambda x, height, **limits: trjax.minimize(area, x, height, **limits).x
    programs = {
        "the objective's Hessian-vector product": lambda x, height: jax.jvp(
            lambda x: jax.grad(area)(x, height), (x,), (x,)
        ),
        "solve": solve,
        "solve over the obstacle": functools.partial(solve, lower=obstacle),
        "solve and derivative": jax.grad(lambda x, height: jnp.sum(solve(x, height) ** 2), 1),
    }
    rows = []
    for label, program in programs.items():
        analysis = jax.jit(program).lower(start, 1.0).compile().memory_analysis()
        rows.append((label, f"{analysis.temp_size_in_bytes / start.nbytes:.0f}"))
    print_table((f"{side**2:,} variables", "Working memory over x"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60, help="the limit on a SciPy run")
    options = parser.parse_args()
    print_machine()
    runs = (compare(options.side, x, options.rounds, options.seconds) for x in (False, True))
    header = "Surface", "Solver", "Steps", "Gradient over the first", "Seconds", "Over trjax's"
    print_table(header, [row for each in runs for row in each])
    memory()


if __name__ == "__main__":
    main()
