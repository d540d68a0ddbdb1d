"""What each safeguard is worth: CUTEst from scattered starts, and NIST, with it turned off.

A problem is compiled once, with a traced number that says which safeguard is off. Points are
judged as in the benchmarks `cutest`, `constrained` and `nist`.
"""

import argparse
import contextlib
import functools
import timeit
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax.linalg.arithmetic import select
from trjax.models import damping
from trjax.options import LARGEST_DENSE_DEFAULT
from trjax.solvers.common import convergence, scaling
from trjax.solvers.sqp import barrier, units
from trjax.solvers.sqp.primal_dual import funnel, phases, proposals
from trjax.solvers.trust_region import safeguards

from . import constrained, cutest, nist_problems
from .common import geometric_mean, print_machine, print_table
from .cutest_problems import load


def keeping(position):
    return lambda *arguments: arguments[position]


def never(*arguments):
    return jnp.asarray(False)


# For each solver: where each of its safeguards is, and what takes its place.
SAFEGUARDS = {
    "default": [
        (safeguards, "through_noise", lambda *arguments: arguments[-2:]),
        (convergence, "has_settled", lambda *arguments: jnp.asarray(True)),
        (safeguards, "last_shrinks", keeping(0)),
        (safeguards, "periodic_expansion", keeping(0)),
        (safeguards, "cautious_start", keeping(0)),
        (safeguards, "near_start", jnp.maximum),
        (
            scaling,
            "fitted_scale",
            lambda _, local, run, *__: scaling.uniform_scale(local, run.extent),
        ),
        (scaling, "mixed_with_sizes", keeping(0)),
        (scaling, "starts_too_small", never),
        (scaling, "decayed", keeping(0)),
    ],
    "large": [(damping, "of_overshoots", keeping(1))],
    "bfgs": [(safeguards, "with_restart", lambda *arguments: arguments)],
    "sqp": [
        (phases, "is_blocked", never),
        (barrier.Barrier, "reset", keeping(1)),
        (funnel, "rise_from_curvature", lambda state, _: 0 * state.funnel),
        (proposals, "runs_away", never),
        (proposals, "next_damping", lambda state, *_: 0 * state.damping),
        (units, "with_lower_unit", keeping(0)),
        (units, "with_higher_unit", keeping(0)),
        (units, "with_better_sizes", keeping(0)),
    ],
}
SOLVERS = {
    "default": trjax.TrustRegion(),
    "large": trjax.TrustRegion(step=trjax.steps.CG()),
    "bfgs": trjax.TrustRegion(model=trjax.models.BFGS()),
    "sqp": trjax.SQP(),
}
LABELS = {"default": "`TrustRegion`", "large": "`CG`", "bfgs": "`BFGS`", "sqp": "`SQP`"}


@contextlib.contextmanager
def turned_off(entries, number):
    """While tracing, entry `number` is off, counted from one."""

    def switched(off, original, instead):
        return lambda *arguments: select(off, instead(*arguments), original(*arguments))

    with contextlib.ExitStack() as stack:
        for index, (owner, name, instead) in enumerate(entries, 1):
            replacement = switched(number == index, getattr(owner, name), instead)
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield


def run(entries, solve, starts, is_solved):
    """Whether each run is solved, and its steps, with a row for each entry after one for none."""

    @jax.jit
    def once(number, start):
        with turned_off(entries, number):
            solution = solve(start, diff="none")
        return solution.x, solution.steps

    runs = [[once(number, start) for start in starts] for number in range(len(entries) + 1)]
    jax.clear_caches()
    return [[(is_solved(np.asarray(x)), steps) for x, steps in row] for row in runs]


def on_cutest(name, options):
    for kind in ["constrained"] if name == "sqp" else ["unconstrained", "bounded"]:
        for case in load(kind, options.problems):
            random, keywords = np.random.default_rng(0), {"solver": SOLVERS[name]}
            if name == "sqp":
                judge = functools.partial(constrained.is_solved, case, constrained.Program(case))
                keywords["constraints"] = constrained.constraints_of(case)
            else:
                derivatives = cutest.Derivatives(case)
                hessian = functools.partial(derivatives.hessian, case.start)
                if timeit.timeit(hessian, number=1) * cutest.MOST_STEPS > options.seconds:
                    continue
                judge = functools.partial(cutest.is_solved, case, derivatives)
            keywords |= {"lower": case.lower, "upper": case.upper, "max_steps": cutest.MOST_STEPS}
            moved = [cutest.scatter(case, random).start for _ in range(options.scattered)]
            solve = functools.partial(trjax.minimize, case.objective, **keywords)
            yield run(SAFEGUARDS[name], solve, [case.start, *moved], judge)


def on_large(name, options):
    """The matrix-free problems whose gradients take at most 0.3 ms, from their standard starts."""
    for kind in ("unconstrained", "bounded"):
        for case in load(kind, options.problems, largest=10_000):
            if len(case.start) <= LARGEST_DENSE_DEFAULT:
                continue
            gradient = jax.jit(jax.grad(case.objective))
            if (
                timeit.repeat(lambda g=gradient, x=case.start: np.asarray(g(x)), number=1)[-1]
                > 3e-4
            ):
                continue
            keywords = {"lower": case.lower, "upper": case.upper, "tol": 1e-5, "max_steps": 200}
            keywords["solver"] = SOLVERS[name]
            solve = functools.partial(trjax.minimize, case.objective, **keywords)
            judge = functools.partial(is_stationary, case, gradient)
            yield run(SAFEGUARDS[name], solve, [case.start], judge)


def is_stationary(case, gradient, x):
    gaps = (-np.inf, np.inf) if case.lower is None else (case.lower - x, case.upper - x)
    return np.max(np.abs(np.clip(-gradient(x), *gaps))) <= 1e-5


def on_nist(name, options):
    for problem in nist_problems.MODELS:
        regression = nist_problems.read(options.folder, problem)
        starts = np.repeat(regression.starts, 2 * options.scattered, axis=0)
        starts *= np.exp(0.2 * np.random.default_rng(0).normal(size=starts.shape))
        solve = functools.partial(trjax.least_squares, regression.residuals, solver=SOLVERS[name])
        judge = lambda x, answer=regression.certified: nist_problems.digits(x, answer) >= 6
        yield run(SAFEGUARDS[name], solve, [*regression.starts, *starts], judge)


def outcome(results):
    """Its title, and a cell for each entry."""
    solved, steps = np.moveaxis(np.array(list(results), int), (-1, 1), (0, 1))
    cells = []
    for without, its_steps in zip(solved[1:], steps[1:], strict=True):
        both = (solved[0] & without) > 0
        change = geometric_mean((1 + its_steps[both]) / (1 + steps[0][both]))
        cells.append(f"{np.sum(solved[0] > without)}; {np.sum(solved[0] < without)}; {change:.2f}")
    return f"{solved[0].sum()} of {solved[0].size} runs solved", cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    nist_problems.add_folder(parser)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    cutest.add_arguments(parser)
    parser.set_defaults(scattered=3)
    options = parser.parse_args()
    print_machine()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for name in options.solvers:
            sets = {"Large CUTEst": on_large} if name == "large" else {"CUTEst": on_cutest}
            sets |= {"NIST": on_nist} if name == "default" else {}
            titles, columns = zip(*(outcome(x(name, options)) for x in sets.values()), strict=True)
            header = f"Off, in {LABELS[name]}", *map("{}: {}".format, sets, titles)
            functions = [f"`{function}`" for _, function, _ in SAFEGUARDS[name]]
            print_table(header, zip(functions, *columns, strict=True))


if __name__ == "__main__":
    main()
