"""A physics-informed network for u'' = -(3 pi)^2 sin(3 pi x) on [0, 1]: loss against wall time."""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import trjax

from .common import compile_timed, print_machine, print_table

POINTS, WAVE = np.linspace(0, 1, 64), 3 * np.pi
# Each with the steps that it takes between two looks at the clock.
OPTIMISERS = {
    "trjax": (trjax.optax.trust_region, 20),
    "Adam": (lambda: optax.adam(optax.exponential_decay(1e-2, 20_000, 0.3)), 500),
    "L-BFGS": (optax.lbfgs, 200),
}


def train(name, width, seconds, rounds=10**6, seed=0):
    """Rows of seconds and loss, and the largest error of the final solution."""
    network = eqx.nn.MLP("scalar", "scalar", width, 2, jnp.tanh, key=jax.random.key(seed))
    params, static = eqx.partition(network, eqx.is_array)
    solution = lambda params: lambda x: x * (1 - x) * eqx.combine(params, static)(4 * x - 2)

    def loss(params):
        bends = jax.vmap(jax.grad(jax.grad(solution(params))))(POINTS)
        return jnp.mean((bends / WAVE**2 + jnp.sin(WAVE * POINTS)) ** 2)

    make, length = OPTIMISERS[name]
    optimiser = optax.with_extra_args_support(make())
    value_and_grad = optax.value_and_grad_from_state(loss)
    if name == "Adam":
        value_and_grad = lambda params, state: jax.value_and_grad(loss)(params)

    def turn(_, carry):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    carry, measure = (params, optimiser.init(params)), jax.jit(loss)
    advance = compile_timed(lambda carry: jax.lax.fori_loop(0, length, turn, carry), carry)[0]
    curve = [(0.0, float(measure(params)))]
    while curve[-1][0] < seconds and len(curve) <= rounds:
        started = time.perf_counter()
        carry = jax.block_until_ready(advance(carry))
        curve.append((curve[-1][0] + time.perf_counter() - started, float(measure(carry[0]))))
    return np.array(curve), np.max(
        np.abs(jax.vmap(solution(carry[0]))(POINTS) - np.sin(WAVE * POINTS))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    seconds = parser.parse_args().seconds
    print_machine()
    marks, rows = seconds * np.array([0.03, 0.1, 0.3, 1]), []
    for name in OPTIMISERS:
        runs = [train(name, 16, seconds, seed=seed) for seed in range(3)]
        losses = [[curve[curve[:, 0] <= mark, 1].min() for mark in marks] for curve, _ in runs]
        figures = [*np.median(losses, axis=0), np.median([error for _, error in runs])]
        rows.append([name, *(f"{each:.0e}" for each in figures)])
    print_table(
        ["Median of 3 seeds", *(f"Loss by {x:g} s" for x in marks), "Error of the solution"], rows
    )


if __name__ == "__main__":
    main()
