"""A batch of lassos with their hypergradients, beside JAXopt's proximal gradient.

The hypergradient is that of a validation error by the logarithm of the penalty's weight. Errors
are against the closed form on scikit-learn's support. JAXopt gets the loosest `tol` at which every
lane's answer and hypergradient are right to ACCURACY, and trjax its defaults.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.linear_model import Lasso

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns

ACCURACY = 1e-6
# Lanes, observations, variables, the correlation of neighbouring columns, and whether the lanes
# share one design matrix.
CASES = [
    (1024, 50, 10, 0.5, False),
    (512, 100, 30, 0.5, False),
    (512, 100, 30, 0.9, True),
    (128, 40, 80, 0.5, False),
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


def with_trjax(weight, design, target, tol):
    return trjax.least_squares(lambda x: design @ x - target, 0 * design[0], l1=weight).x


def with_jaxopt(weight, design, target, tol):
    cost = lambda x, design, target: jnp.sum((design @ x - target) ** 2) / 2
    solver = jaxopt.ProximalGradient(cost, jaxopt.prox.prox_lasso, tol=tol, maxiter=20_000)
    return solver.run(0 * design[0], weight, design, target).params


def layer(solve, shared):
    def error(log, design, target, held_out, expected, tol):
        x = solve(jnp.exp(log), design, target, tol)
        return jnp.sum((held_out @ x - expected) ** 2) / 2, x

    axis = None if shared else 0
    return jax.vmap(jax.grad(error, has_aux=True), (0, axis, 0, axis, 0, None))


def errors(result, answers, slopes):
    """The worst lane's, as shares of its answer and of the typical hypergradient."""
    of_x = np.abs(result[1] - answers).max(axis=1) / np.abs(answers).max(axis=1)
    return of_x.max(), np.max(np.abs(result[0] - slopes) / (np.abs(slopes) + np.abs(slopes).mean()))


def compare(case, clock):
    data, shared = make(*case), case[-1]
    lane = lambda k: [each if shared and n in (1, 3) else each[k] for n, each in enumerate(data)]
    truth = [np.array(each) for each in zip(*map(exact, *zip(*map(lane, range(case[0])), strict=True)), strict=True)]
    data = jax.device_put(data)
    ours, compiling = compile_timed(layer(with_trjax, shared), *data, 0.0)
    theirs, their_compiling = compile_timed(layer(with_jaxopt, shared), *data, 0.0)
    for tol in 10.0 ** -np.arange(6, 12):
        if errors(theirs(*data, tol), *truth)[0] <= ACCURACY:
            break
    runs = {"trjax": lambda: ours(*data, 0.0), "JAXopt": lambda: theirs(*data, tol)}
    results, seconds = time_in_turns(runs, 3, clock)
    cells = [
        "{:.3f} ({:.0e}, {:.0e})".format(seconds[name], *errors(results[name], *truth))
        for name in runs
    ]
    ratio = f"{seconds['JAXopt'] / seconds['trjax']:.1f}"
    return *case, *cells, f"{tol:.0e}", ratio, f"{compiling:.1f}, {their_compiling:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    print_machine()
    clock = time.process_time if options.cpu_time else time.perf_counter
    header = "lanes", "rows", "variables", "correlation", "shared design"
    header += "trjax: s (errors of x, of the hypergradient)", "JAXopt", "its tol", "ratio"
    print_table((*header, "compile s"), [compare(CASES[k], clock) for k in options.cases])


if __name__ == "__main__":
    main()
