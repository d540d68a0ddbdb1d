"""Seconds to trace and compile a batch with constraints, over Optimistix's BFGS without them."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import trjax

from .common import compile_timed, print_machine, print_table
from .throughput import with_optimistix


def valley(x, floor):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (floor - x[:-1]) ** 2)


def constraints(size):
    rows = np.random.default_rng(0).normal(size=(size - 2, size))
    sphere = trjax.Equality(lambda x, floor: x @ x - floor)
    product = trjax.Inequality(lambda x, floor: jnp.prod(x), upper=0.01)
    return {
        "none": {},
        "bounds": {"lower": 0.0, "upper": 0.5},
        "simplex": {"constraints": trjax.sets.Simplex()},
        "polyhedron": {"lower": -1.0, "constraints": trjax.sets.Polyhedron(rows, upper=1.0)},
        "equality": {"constraints": sphere},
        "equality, inequality and bounds": {"lower": 0.0, "constraints": [sphere, product]},
    }


def seconds(solve, size, rounds):
    def once():
        jax.clear_caches()
        return compile_timed(jax.vmap(solve), np.zeros((1024, size)), np.ones(1024))[1]

    return min(once() for _ in range(rounds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 8, 16])
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    print_machine()
    peer = lambda *inputs: with_optimistix(optimistix.BFGS, optimistix.minimise, valley, *inputs)
    columns = []
    for size in options.sizes:
        unit, column = seconds(peer, size, options.rounds), []
        for keywords in constraints(size).values():
            solve = lambda *inputs, keywords=keywords: trjax.minimize(valley, *inputs, **keywords).x
            taken = seconds(solve, size, options.rounds)
            column.append(f"{taken:.1f} s, {taken / unit:.1f} times")
        columns.append(column)
    header = ("constraints", *(f"n = {size}" for size in options.sizes))
    print_table(header, zip(constraints(4), *columns, strict=True))


if __name__ == "__main__":
    main()
