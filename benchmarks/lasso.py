"""A batch of lassos with their hypergradients, beside JAXopt's proximal gradient.

The hypergradient is that of a validation error by the logarithm of the penalty's weight. Errors are
against the closed form on scikit-learn's support. trjax has its defaults. JAXopt runs with its own
(acceleration and a line search), and with a step size of 1 / L that it is given free, with and
without acceleration. Each gets the loosest `tol` that gives every answer to `--accuracy`, unless it
runs out of iterations first, which its error then shows.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.linear_model import Lasso

import trjax

from .common import compile_timed, print_details, print_machine, print_table, rounded, time_in_turns

MOST_ITERATIONS = {True: 2000, False: 20_000}  # with a line search, which can stall, and without
PEERS = {"JAXopt": (True, True), "1 / L": (False, True), "1 / L, unaccelerated": (False, False)}
# Lanes, observations, variables, the correlation of neighbouring columns, and whether the lanes
# share one design matrix.
CASES = [
    (1024, 50, 10, 0.5, False),
    (256, 100, 30, 0.5, False),
    (256, 100, 30, 0.9, True),
    (64, 40, 80, 0.5, False),
]


def make(lanes, rows, size, correlation, shared):
    """The weights run from 1% to 50% of the one at which the answer is zero."""
    random = np.random.default_rng(0)
    mixing = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)))
    design = random.normal(size=(1 if shared else lanes, 2 * rows, size)) @ mixing.T / rows**0.5
    truth = random.normal(size=(lanes, size)) * (random.random((lanes, size)) < 0.25)
    targets = np.matvec(design, truth) + 0.3 * random.normal(size=(lanes, 2 * rows)) / rows**0.5
    largest = np.abs(np.vecmat(targets[:, :rows], design[:, :rows])).max(axis=1)
    logs = np.log(largest * np.geomspace(0.01, 0.5, lanes))
    design = design[0] if shared else design
    return logs, design[..., :rows, :], targets[:, :rows], design[..., rows:, :], targets[:, rows:]


def exact(log, design, target, held_out, expected):
    weight = np.exp(log)
    model = Lasso(weight / len(target), fit_intercept=False, tol=1e-13, max_iter=10**6)
    signs = np.sign(model.fit(design, target).coef_)
    columns, x, slope = design[:, signs != 0], 0 * signs, 0 * signs
    slope[signs != 0] = -weight * np.linalg.solve(columns.T @ columns, signs[signs != 0])
    x[signs != 0] = np.linalg.lstsq(columns, target)[0]
    return x + slope, (held_out @ (x + slope) - expected) @ held_out @ slope


def with_trjax(weight, design, target, step, tol):
    solution = trjax.least_squares(lambda x: design @ x - target, 0 * design[0], l1=weight)
    return solution.x, solution.steps


def with_jaxopt(searches, accelerates, weight, design, target, step, tol):
    cost = lambda x, design, target: jnp.sum((design @ x - target) ** 2) / 2
    options = {"acceleration": accelerates, "maxiter": MOST_ITERATIONS[searches]}
    options |= {} if searches else {"stepsize": lambda _: step}
    solver = jaxopt.ProximalGradient(cost, jaxopt.prox.prox_lasso, tol=tol, **options)
    x, state = solver.run(0 * design[0], weight, design, target)
    return x, state.iter_num


def layer(solve, axes):
    def error(log, design, target, held_out, expected, step, tol):
        x, steps = solve(jnp.exp(log), design, target, step, tol)
        return jnp.sum((held_out @ x - expected) ** 2) / 2, (x, steps)

    return jax.vmap(jax.grad(error, has_aux=True), (*axes, None))


def errors(result, answers, slopes):
    """The worst lane's, as shares of its answer and of the typical hypergradient."""
    of_x = np.abs(result[1][0] - answers).max(axis=1) / np.abs(answers).max(axis=1)
    return of_x.max(), np.max(np.abs(result[0] - slopes) / (np.abs(slopes) + np.abs(slopes).mean()))


def compare(case, accuracy, clock):
    data, axis = make(*case), None if case[-1] else 0
    lane = lambda k: (each if case[-1] and n in (1, 3) else each[k] for n, each in enumerate(data))
    answers, slopes = map(np.array, zip(*(exact(*lane(k)) for k in range(case[0])), strict=True))
    data = jax.device_put((*data, np.linalg.norm(data[1], 2, axis=(-2, -1)) ** -2))
    build = lambda solve: compile_timed(layer(solve, (0, axis, 0, axis, 0, axis)), *data, 0.0)
    built = {"trjax": build(with_trjax)}
    runs = {"trjax": functools.partial(built["trjax"][0], *data, 0.0)}
    for name, options in PEERS.items():
        built[name] = build(functools.partial(with_jaxopt, *options))
        for tol in accuracy * 10.0 ** -np.arange(0, 7, 0.5):
            runs[name] = functools.partial(built[name][0], *data, tol)
            result = runs[name]()
            is_right = errors(result, answers, slopes)[0] <= accuracy
            if is_right or result[1][1].max() == MOST_ITERATIONS[options[0]]:
                break
    results, seconds = time_in_turns(runs, 3, clock)
    rows, gains = [], []
    for name, result in results.items():
        worst = (f"{each:.0e}" for each in errors(result, answers, slopes))
        times = f"{seconds[name]:.4f}", f"{seconds[name] / seconds['trjax']:.1f}"
        rows.append((name, result[1][1].max(), *worst, *times, f"{built[name][1]:.1f}"))
        is_short = errors(result, answers, slopes)[0] > accuracy
        gains.append(rounded(seconds[name] / seconds["trjax"]) + ", unfinished" * int(is_short))
    header = case, "most steps", "error of x", "of the hypergradient", "s", "over trjax"
    print_details((*header, "compile s"), rows)
    return *case[:-1], *gains[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--accuracy", type=float, default=1e-6)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    print_machine()
    clock = time.process_time if options.cpu_time else time.perf_counter
    header = "Lanes", "Rows", "Variables", "Correlation", *(f"Over {name}" for name in PEERS)
    print_table(header, [compare(CASES[k], options.accuracy, clock) for k in options.cases])


if __name__ == "__main__":
    main()
