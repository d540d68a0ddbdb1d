"""Seconds to trace and compile: what a notebook waits for, and a batch with constraints."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import trjax

from . import qp_layer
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


def least_seconds(rounds, function, *inputs):
    def once():
        jax.clear_caches()
        return compile_timed(function, *inputs)[1]

    return min(once() for _ in range(rounds))


def seconds(solve, size, rounds):
    return least_seconds(rounds, jax.vmap(solve), np.zeros((1024, size)), np.ones(1024))


def in_a_notebook(lanes=64):
    """For each case: trjax's function, the peer's, and their inputs."""
    random = np.random.default_rng(0)
    layer = lambda z, data: jnp.tanh(data[0] @ z + data[1]) - z
    fit = optimistix.LevenbergMarquardt, optimistix.least_squares

    def training(solve):
        forward = lambda weights, u: solve(jnp.zeros_like(u), (weights, u))
        return jax.grad(lambda *inputs: jnp.sum(jax.vmap(forward, (None, 0))(*inputs) ** 2))

    def logistic(w, data):
        return jnp.mean(jax.nn.softplus(data @ w)) + 1e-2 * w @ w

    return {
        "the gradient of an equilibrium layer of 32 variables; Optimistix": (
            training(lambda z, data: trjax.least_squares(layer, z, (data,)).x),
            training(lambda z, data: with_optimistix(*fit, layer, z, data)),
            (random.normal(size=(32, 32)) / 16, random.normal(size=(lanes, 32))),
        ),
        "the gradient of a quadratic program of 10 variables; qpax": (
            qp_layer.layer(qp_layer.with_trjax),
            qp_layer.layer(qp_layer.with_qpax),
            qp_layer.make(lanes, 10, 8)[0],
        ),
        "one solve of a new objective of 30 variables; Optimistix": (
            lambda w, data: trjax.minimize(logistic, w, (data,)),
            lambda *inputs: with_optimistix(
                optimistix.BFGS, optimistix.minimise, logistic, *inputs
            ),
            (np.zeros(30), random.normal(size=(200, 30))),
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[4, 8, 16])
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    print_machine()
    rows = []
    for name, (*functions, inputs) in in_a_notebook().items():
        ours, theirs = (least_seconds(options.rounds, each, *inputs) for each in functions)
        rows.append((name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}"))
    print_table(("Case; peer", "trjax", "The peer", "Ratio"), rows)
    peer = lambda *inputs: with_optimistix(optimistix.BFGS, optimistix.minimise, valley, *inputs)
    columns = []
    for size in options.sizes:
        unit, column = seconds(peer, size, options.rounds), []
        for keywords in constraints(size).values():
            solve = lambda *inputs, keywords=keywords: trjax.minimize(valley, *inputs, **keywords).x
            taken = seconds(solve, size, options.rounds)
            column.append(f"{taken:.1f} ({taken / unit:.1f})")
        columns.append(column)
    header = ("Constraints", *(f"n = {size}" for size in options.sizes))
    print_table(header, zip(constraints(4), *columns, strict=True))


if __name__ == "__main__":
    main()
