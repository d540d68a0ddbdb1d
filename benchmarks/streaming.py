"""Ten million small fits through `trjax.batch`."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import peak_gigabytes, print_machine, print_table, time_in_turns

TIMES = np.linspace(0, 3, 8)


def decay(p, measured):
    return p[0] * jnp.exp(-p[1] * TIMES) - measured


def fit(measured):
    solution = trjax.least_squares(decay, jnp.ones(2), measured)
    return solution.x, solution.success


def curves(lanes):
    random, data = np.random.default_rng(0), np.empty((lanes, len(TIMES)))
    for part in np.array_split(data, 200):
        heights, rates = random.uniform(0.5, 2, (2, len(part), 1))
        part[:] = heights * np.exp(-rates * TIMES) + 0.01 * random.normal(size=part.shape)
    return data


def stream(lanes, chunk_size):
    data, small = curves(lanes), jax.jit(jax.vmap(fit))
    batched = trjax.batch(fit, chunk_size=chunk_size)
    reference = lambda: 4096 / time_in_turns({"": lambda: small(data[:4096])}, 21)[1][""]
    before, started = reference(), time.perf_counter()
    x, success = batched(data)
    rate, base = lanes / (time.perf_counter() - started), (before + reference()) / 2
    beyond = peak_gigabytes() - (data.nbytes + x.nbytes + success.nbytes) / 2**30
    row = [
        f"{lanes:,}",
        f"{np.sum(success):,}",
        f"{rate:,.0f}",
        f"{rate / base:.2f}",
        f"{beyond:.2f}",
    ]
    header = ["Fits", "Solved", "A second", "Over the rate of 4,096", "GB beyond the data"]
    print_table(header, [row])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=10_000_000)
    parser.add_argument("--chunk-size", type=int, default=65_536)
    options = parser.parse_args()
    print_machine()
    stream(options.lanes, options.chunk_size)


if __name__ == "__main__":
    main()
