"""CUTEst's unconstrained and bounded problems with n <= 100, beside SciPy and IPOPT.

A point is solved if its projected gradient is at most 1e-5, or its value is within 1e-6 of the
published one. A false success is a solver's claim of success at a point that is not solved.
"""

import argparse
import functools
import time
import warnings
from typing import NamedTuple

import ipyopt
import jax
import numpy as np
import scipy.optimize

import trjax

from .common import geometric_mean, print_machine, print_table
from .cutest_problems import load

MOST_STEPS, FEW_STEPS = 3000, 30
TOL = 1e-6


class Result(NamedTuple):
    x: np.ndarray
    claimed: bool
    evaluations: int


class Derivatives:
    """A problem's jitted derivatives for the peers. They count calls and enforce a deadline."""

    def __init__(self, case):
        self._both = jax.jit(jax.value_and_grad(case.objective)).lower(case.start).compile()
        self._hessian = jax.jit(jax.hessian(case.objective)).lower(case.start).compile()
        self.restart(np.inf)

    def restart(self, seconds):
        self.calls, self.deadline = 0, time.perf_counter() + seconds

    def value(self, x):
        self.calls += 1
        return float(self._both(x)[0])

    def gradient(self, x):
        return np.array(self._both(x)[1])

    def hessian(self, x):
        return np.array(self._hessian(x))

    def check_deadline(self, intermediate_result):
        if time.perf_counter() > self.deadline:
            raise StopIteration


def with_trjax(case, derivatives, constraints=()):
    """A compiled loop has no clock, so its deadline is a limit on steps, from the time of a few."""
    seconds, bounds = (
        derivatives.deadline - time.perf_counter(),
        {"lower": case.lower, "upper": case.upper},
    )
    solve = functools.partial(
        trjax.minimize, case.objective, case.start, constraints=constraints, **bounds
    )

    def timed(steps):
        started, solution = time.perf_counter(), jax.block_until_ready(solve(max_steps=steps))
        return solution, time.perf_counter() - started

    timed(0)  # it compiles, as the peers' derivatives have
    idle, (solution, spent) = timed(0)[1], timed(FEW_STEPS)
    if solution.status == trjax.Status.MAX_STEPS:
        each = max(spent - idle, 1e-6) / FEW_STEPS
        solution, spent = timed(min(MOST_STEPS, int(seconds / each)))
        if spent - idle > seconds:
            solution = timed(int(solution.steps * seconds / (spent - idle)))[0]
    return Result(np.asarray(solution.x), bool(solution.success), int(solution.evaluations))


def with_scipy(method, case, derivatives):
    if method == "trust-exact":
        keywords = {"hess": derivatives.hessian, "options": {"gtol": TOL, "maxiter": MOST_STEPS}}
    else:
        options = {"gtol": TOL, "ftol": 0, "maxiter": MOST_STEPS}
        bounds = None if case.lower is None else scipy.optimize.Bounds(case.lower, case.upper)
        keywords = {"bounds": bounds, "options": options}
    keywords |= {"jac": derivatives.gradient, "callback": derivatives.check_deadline}
    try:
        found = scipy.optimize.minimize(derivatives.value, case.start, method=method, **keywords)
    except ValueError:  # it refuses a NaN
        return Result(case.start, False, derivatives.calls)
    return Result(found.x, found.success, derivatives.calls)


def into(function):
    """`function`, writing its result into a last argument as IPOPT expects."""

    def write(*arguments):
        arguments[-1][...] = function(*arguments[:-1])
        return arguments[-1]

    return write


def with_ipopt(case, derivatives):
    size, none = len(case.start), np.zeros(0)
    triangle = np.tril_indices(size)

    problem = ipyopt.Problem(
        size,
        np.full(size, -np.inf) if case.lower is None else case.lower,
        np.full(size, np.inf) if case.upper is None else case.upper,
        0,
        none,
        none,
        (np.zeros(0, int), np.zeros(0, int)),
        triangle,
        derivatives.value,
        into(derivatives.gradient),
        into(lambda x: none),
        into(lambda x: none),
        into(lambda x, multipliers, factor: factor * derivatives.hessian(x)[triangle]),
    )
    seconds = derivatives.deadline - time.perf_counter()
    problem.set(print_level=0, sb="yes", max_iter=MOST_STEPS, max_cpu_time=seconds)
    # Its default test is on a scaled problem, and would stop short of the judge's.
    problem.set(dual_inf_tol=TOL, compl_inf_tol=1e-12, acceptable_iter=0)
    x, _, status = problem.solve(case.start.copy())
    x = x if case.lower is None else np.clip(x, case.lower, case.upper)
    return Result(x, status == 0, derivatives.calls)


def is_solved(case, derivatives, x):
    value, descent = derivatives.value(x), -derivatives.gradient(x)
    if case.lower is not None:
        descent = np.clip(descent, case.lower - x, case.upper - x)
    if np.isfinite(value) and np.max(np.abs(descent)) <= 1e-5:
        return True
    return case.published is not None and abs(value - case.published) <= 1e-6 * max(1, abs(value))


def measure(kind, options):
    solvers = {"trjax": with_trjax, "IPOPT": with_ipopt}
    for method in ("trust-exact", "L-BFGS-B")[kind == "bounded" :]:
        solvers[method] = lambda *inputs, method=method: with_scipy(method, *inputs)
    compare(kind, solvers, Derivatives, is_solved, options)


def scatter(case, random):
    """The case from a start moved by about a fifth, within its bounds."""
    noise = 0.2 * random.normal(size=len(case.start))
    start = np.where(case.start == 0, noise, case.start * np.exp(noise))
    return case._replace(start=start if case.lower is None else start.clip(case.lower, case.upper))


def compare(kind, solvers, differentiate, judge, options):
    """Print a line for each run, and then the totals. The first solver is trjax."""
    standard, scattered = [], []
    solvers = {"trjax": solvers["trjax"]} if options.alone else solvers
    for case in load(kind, options.problems):
        derivatives, random = differentiate(case), np.random.default_rng(0)
        for number in range(1 + options.scattered):
            moved, records, cells = scatter(case, random) if number else case, [], []
            for label, solve in solvers.items():
                derivatives.restart(options.seconds)
                result = solve(moved, derivatives)
                solved = judge(case, derivatives, result.x)
                records.append((solved, result.claimed and not solved, result.evaluations))
                verdict = "solved" if solved else "FALSE" if result.claimed else "failed"
                cells.append(f"{label} {verdict} {result.evaluations:<5}")
            print(f"{case.name:11}", number, *cells, flush=True)
            (scattered if number else standard).append(records)
        jax.clear_caches()
    columns = {f"{len(standard)} {kind}": solvers, **totals(standard)}
    if scattered:
        columns |= {f"Moved: {name.lower()}": each for name, each in totals(scattered).items()}
    print()
    print_table(columns, zip(*columns.values(), strict=True))


def totals(records):
    """Evaluations are a geometric mean over the runs that all solve."""
    solved, false, evaluations = np.moveaxis(np.array(records), -1, 0)
    means = [f"{geometric_mean(column):.1f}" for column in evaluations[np.all(solved, axis=1)].T]
    return {"Solved": solved.sum(0), "False": false.sum(0), "Evaluations": means}


def add_arguments(parser):
    parser.add_argument("--problems", nargs="+", help="only these, by name")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    parser.add_argument("--seconds", type=float, default=10, help="each solver's time for a run")
    parser.add_argument("--scattered", type=int, default=0, help="more starts for each problem")


def main():
    kinds = ["unconstrained", "bounded"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    add_arguments(parser)
    options = parser.parse_args()
    print_machine()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for kind in options.kinds:
            measure(kind, options)


if __name__ == "__main__":
    main()
