"""Where the default solver's time goes, and what derivatives, uneven lanes and single calls add."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from . import batches
from .common import compile_timed, environment, print_machine, print_table, time_in_turns

TOL = 1e-6


def expansion(batch, x, data):
    """What a step needs of the user's function."""
    function = lambda x: batch.function(x, data)
    if batch.is_fit:
        return function(x), jax.jacfwd(function)(x)
    return jax.value_and_grad(function)(x), jax.hessian(function)(x)


def ready(function, *inputs):
    return functools.partial(compile_timed(function, *inputs)[0], *inputs)


def overheads(name):
    batch = batches.make(name)
    inputs = batch.starts, batch.data

    def lane(start, data):
        solution = batch.solve(start, data, tol=TOL)
        return solution.x, solution.evaluations

    total = lambda starts, data: jnp.sum(jax.vmap(lane)(starts, data)[0] ** 2)
    evaluate = lambda pair: expansion(batch, *pair)
    runs = {
        "solve": ready(jax.vmap(lane), *inputs),
        "gradient": ready(jax.value_and_grad(total, 1), *inputs),
    }
    # These take turns apart: a solve that follows one of them can take twice as long.
    floors = {
        "at once": ready(jax.vmap(evaluate), inputs),
        "in chunks": ready(lambda inputs: jax.lax.map(evaluate, inputs, batch_size=64), inputs),
    }
    results, seconds = time_in_turns(runs, 51)
    evaluations, solve = float(results["solve"][1].mean()), seconds["solve"]
    floor = evaluations * min(time_in_turns(floors, 7)[1].values())
    ratios = solve / floor, seconds["gradient"] / solve
    jax.clear_caches()
    return (
        f"`{name}`",
        f"{evaluations:.1f}",
        f"{1e3 * solve:.0f}",
        *(f"{each:.2f}" for each in ratios),
    )


def batched():
    header = "Batch", "Evaluations", "ms", "Over the floor", "With the gradient"
    print_table(header, [overheads(name) for name in batches.BATCHES])


def uneven(lanes=20_000):
    """One lane in a hundred takes 200 steps and the rest 10, beside 12 steps for every lane."""
    valley = lambda x: 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    random, rows = np.random.default_rng(0), []
    starts = random.uniform((-3, 3), (-2, 4), (lanes, 2))
    limits = {"even": np.full(lanes, 12), "uneven": np.where(random.random(lanes) < 0.01, 200, 10)}
    for route, setting in {"kernel": "1", "xla": "0"}.items():
        lane = lambda x, limit: trjax.minimize(valley, x, max_steps=limit).steps
        with environment(TRJAX_NATIVE=setting):
            solve = compile_timed(jax.vmap(lane), starts, limits["even"])[0]
        runs = {kind: functools.partial(solve, starts, limit) for kind, limit in limits.items()}
        steps, seconds = time_in_turns(runs, 9)
        even, other = (seconds[kind] / steps[kind].sum() for kind in limits)
        rows.append((route, steps["uneven"].min(), steps["uneven"].max(), f"{other / even:.2f}"))
    print_table(("Route", "Fewest steps", "Most", "Time a step, over an even batch's"), rows)


def scipy_solvers(batch):
    def fast(function):
        compiled = jax.jit(function)
        return lambda x, data: jax.tree.map(np.asarray, compiled(x, data))

    if batch.is_fit:
        residuals, jacobian = fast(batch.function), fast(jax.jacfwd(batch.function))
        fit = functools.partial(scipy.optimize.least_squares, residuals, jac=jacobian)
        return {method: functools.partial(fit, method=method) for method in ("lm", "trf")}
    both, hessian = fast(jax.value_and_grad(batch.function)), fast(jax.hessian(batch.function))
    solve = functools.partial(scipy.optimize.minimize, both, jac=True)
    options = {"gtol": TOL}
    return {
        "BFGS": functools.partial(solve, method="BFGS", options=options),
        "L-BFGS-B": functools.partial(solve, method="L-BFGS-B", options=options | {"ftol": 0}),
        "trust-exact": functools.partial(
            solve, method="trust-exact", hess=hessian, options=options
        ),
    }


def single(calls=50):
    rows = []
    for name in ("rosenbrock2", "rosenbrock8", "logistic16", "peak4"):
        batch = batches.make(name)
        pick = lambda k, batch=batch: jax.tree.map(lambda x: x[k], (batch.starts, batch.data))
        lanes = [(np.asarray(start), data) for start, data in map(pick, range(calls))]
        ours = lambda start, args, batch=batch: batch.solve(start, *args, tol=TOL)
        runs = {
            label: lambda solve=solve, lanes=lanes: [
                np.asarray(solve(start, args=(data,)).x) for start, data in lanes
            ]
            for label, solve in (scipy_solvers(batch) | {"trjax": ours}).items()
        }
        time_in_turns(runs, 1)
        seconds = time_in_turns(runs, 7)[1]
        own, best = seconds.pop("trjax"), min(seconds, key=seconds.get)
        rows.append((f"`{name}`", f"{1e3 * own / calls:.2f}", best, f"{seconds[best] / own:.2f}"))
    print_table(("One call from Python", "ms", "SciPy's fastest", "Speed over it"), rows)


def main():
    parts = {"batched": batched, "uneven": uneven, "single": single}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print_machine()
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
