"""Solves a second under jit(vmap(...)), beside the other JAX libraries, at equal accuracy."""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import optax
import optimistix

import trjax

from . import batches
from .common import compile_timed, geometric_mean, print_machine, print_table, time_in_turns

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

TOL = 1e-6
MOST_STEPS = 1000


def with_trjax(batch, start, data, tol):
    solve = trjax.least_squares if batch.is_fit else trjax.minimize
    return solve(batch.function, start, (data,), tol=tol).x


def with_optimistix_bfgs(batch, start, data):
    solver, function = optimistix.BFGS(1e-8, 1e-8), lambda x, data: batch.objective(x, data)
    return optimistix.minimise(
        function, solver, start, data, max_steps=MOST_STEPS, throw=False
    ).value


def with_optimistix_lm(batch, start, data):
    solver, limits = optimistix.LevenbergMarquardt(1e-8, 1e-8), {"max_steps": MOST_STEPS}
    return optimistix.least_squares(
        batch.function, solver, start, data, throw=False, **limits
    ).value


def with_jaxopt_lm(batch, start, data):
    options = {"solver": "cholesky", "materialize_jac": True, "tol": TOL, "maxiter": MOST_STEPS}
    return jaxopt.LevenbergMarquardt(batch.function, **options).run(start, data).params


def optax_lbfgs(function, start, tol, most_steps=MOST_STEPS):
    """The point and the step count of L-BFGS, run until the gradient is within `tol`."""
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(function)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=function)
        return optax.apply_updates(x, updates), state

    def running(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < most_steps) & (jnp.max(jnp.abs(grad)) > tol))

    x, state = jax.lax.while_loop(running, step, (start, optimiser.init(start)))
    return x, optax.tree.get(state, "count")


def with_optax(batch, start, data):
    return optax_lbfgs(lambda x: batch.objective(x, data), start, TOL)[0]


OURS = {
    "trjax, tol=1e-6": functools.partial(with_trjax, tol=TOL),
    "trjax, tol=None": functools.partial(with_trjax, tol=None),
}
PEERS = {"Optimistix BFGS": with_optimistix_bfgs, "Optax L-BFGS": with_optax}
FITTING_PEERS = {"Optimistix LM": with_optimistix_lm, "JAXopt LM": with_jaxopt_lm}


def measure(name, rounds):
    """Print the batch's table, and return each trjax row's ratio to the best peer."""
    batch = batches.make(name)
    inputs, runs, compile_seconds = (batch.starts, batch.data), {}, {}
    for label, solve in (PEERS | (FITTING_PEERS if batch.is_fit else {}) | OURS).items():
        lanes = jax.vmap(functools.partial(solve, batch))
        compiled, compile_seconds[label] = compile_timed(lanes, *inputs)
        runs[label] = functools.partial(compiled, *inputs)
    answers, seconds = time_in_turns(runs, rounds)
    gradients = jax.jit(jax.vmap(jax.grad(batch.objective)))
    counts = {
        label: int(jnp.sum(jnp.max(jnp.abs(gradients(x, batch.data)), axis=1) <= TOL))
        for label, x in answers.items()
    }
    rates = {label: counts[label] / seconds[label] for label in runs}
    best = max(rate for label, rate in rates.items() if label not in OURS)
    print_table(
        (name, "lanes that count", "solves/s", "over best peer", "compile s"),
        [
            (
                label,
                f"{counts[label] / len(batch.starts):.1%}",
                f"{rates[label]:,.0f}",
                f"{rates[label] / best:.2f}",
                f"{compile_seconds[label]:.1f}",
            )
            for label in runs
        ],
    )
    return {label: rates[label] / best for label in OURS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", choices=batches.BATCHES, default=batches.BATCHES)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print_machine()
    ratios = [measure(name, options.rounds) for name in options.batches]
    for label in OURS:
        print(f"{label}: geometric mean {geometric_mean(each[label] for each in ratios):.2f}")


if __name__ == "__main__":
    main()
