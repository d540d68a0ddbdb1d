"""A seeded sample of CUTEst's problems of 100 to 12,000 variables plus constraints, beside IPOPT.

A point is solved if it violates nothing by more than 1e-6, and with the solver's own multipliers
has a KKT error of at most 1e-5 beyond the gradient's rounding. A status is false if it claims
success at any other point, or that a problem which some solver solves is infeasible or unbounded.
"""

import argparse
import functools
import time
import warnings
from typing import NamedTuple

import ipyopt
import jax
import numpy as np
import scipy.sparse

import trjax

from .common import geometric_mean, print_machine, print_table
from .constrained import constraints_of
from .cutest import MOST_STEPS, TOL, into
from .cutest_problems import load, names_between
from .sparse_derivatives import SparseProgram

KINDS = ("unconstrained", "bounded", "constrained")
SIZES = 100, 12_000
ROUNDINGS = 100 * np.finfo(float).eps


class Result(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray
    claim: str  # "solved", "no answer" or "unfinished"
    steps: int
    seconds: float
    compiling: float = 0.0


def with_trjax(case, program, seconds):
    """A compiled loop has no clock, so the limit on its steps grows until the time is used."""
    limits = {"lower": case.lower, "upper": case.upper, "constraints": constraints_of(case)}
    solve = functools.partial(trjax.minimize, case.objective, case.start, **limits)
    started = time.perf_counter()
    compiled = jax.jit(lambda steps: solve(max_steps=steps)).lower(0).compile()
    compiling, steps = time.perf_counter() - started, 20
    while True:
        started, solution = time.perf_counter(), jax.block_until_ready(compiled(steps))
        spent = time.perf_counter() - started
        if (
            solution.status != trjax.Status.MAX_STEPS
            or spent > seconds / 1.5
            or steps == MOST_STEPS
        ):
            break
        steps = min(int(steps * min(seconds / spent, 4)), MOST_STEPS)  # later steps may cost more
    is_lost = int(solution.status) in (trjax.Status.INFEASIBLE, trjax.Status.UNBOUNDED)
    claim = "solved" if solution.success else "no answer" if is_lost else "unfinished"
    multipliers = np.concatenate([np.zeros(0), *solution.multipliers])
    return Result(np.asarray(solution.x), multipliers, claim, int(solution.steps), spent, compiling)


def with_ipopt(case, program, seconds):
    is_exact, size, count = program.hessian is not None, len(case.start), len(program.lower)
    steps = []
    problem = ipyopt.Problem(
        size,
        *program.bounds,
        count,
        program.lower,
        program.upper,
        program.jacobian_places,
        program.hessian_places if is_exact else (np.zeros(0, int), np.zeros(0, int)),
        lambda x: float(program.value(x)),
        into(program.gradient),
        into(program.rows),
        into(program.jacobian),
        *([into(program.hessian)] if is_exact else []),
        intermediate_callback=lambda *_: steps.append(None) or True,
    )
    problem.set(print_level=0, sb="yes", max_iter=MOST_STEPS, max_cpu_time=float(seconds))
    # Its default test is on a scaled and relaxed problem, and would stop short of the judge's.
    problem.set(dual_inf_tol=TOL, constr_viol_tol=TOL / 10, compl_inf_tol=1e-9, acceptable_iter=0)
    problem.set(bound_relax_factor=1e-10)
    multipliers, started = np.zeros(count), time.perf_counter()
    x, _, status = problem.solve(case.start.copy(), mult_g=multipliers)
    claim = {0: "solved", 2: "no answer", 4: "no answer"}.get(status, "unfinished")
    return Result(x, multipliers, claim, len(steps) - 1, time.perf_counter() - started)


def is_solved(program, x, multipliers):
    shape, rows = (len(multipliers), len(x)), np.asarray(program.rows(x))
    jacobian = scipy.sparse.csr_array((program.jacobian(x), program.jacobian_places), shape)
    slope = np.asarray(program.gradient(x)) + jacobian.T @ multipliers
    terms = abs(jacobian).T @ np.abs(multipliers)
    if program.hessian is not None:
        entries = np.abs(program.hessian(x, multipliers, 1.0))
        triangle = scipy.sparse.csr_array((entries, program.hessian_places), (len(x), len(x)))
        terms += (triangle + triangle.T) @ np.abs(x)
    slope = np.sign(slope) * np.maximum(np.abs(slope) - ROUNDINGS * terms, 0)
    z, forces = np.r_[x, rows], np.r_[-slope, multipliers]
    below, above = (
        np.r_[program.bounds[0], program.lower] - z,
        np.r_[program.bounds[1], program.upper] - z,
    )
    # A limit that does not hold must have no multiplier, or their product must be small.
    gaps = np.abs(np.where(forces > 0, above, below))
    errors = np.abs(forces) * np.minimum(np.maximum(gaps - 1e-6, 0), 1)
    is_feasible = np.all(below <= 1e-6) and np.all(above >= -1e-6)
    return bool(is_feasible and np.all(errors <= 1e-5) and np.isfinite(program.value(x)))


def sample(count, seed):
    pairs = [(kind, name) for kind in KINDS for name in names_between(kind, *SIZES)]
    return [pairs[place] for place in np.random.default_rng(seed).permutation(len(pairs))[:count]]


def summarise(records):
    """A record has the kind, and for each solver: solved, false, and seconds."""
    rows = []
    for kind in (*KINDS, "all"):
        found = np.array([each[1:] for each in records if kind in (each[0], "all")], float)
        if len(found):
            solved, false, seconds = np.moveaxis(found, -1, 0)
            ratios = (seconds[:, 0] / seconds[:, 1])[solved.all(axis=1)]
            counts = ("{:.0f}; {:.0f}".format(*each.sum(axis=0)) for each in (solved, false))
            rows.append((kind, len(found), *counts, f"{geometric_mean(ratios):.2f}"))
    header = "Class", "Problems", "Solved: trjax; IPOPT", "False statuses", "Time over IPOPT's"
    print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--seconds", type=float, default=20, help="each solver's time for a problem"
    )
    parser.add_argument("--problems", nargs="+", help="these, by name, in place of the sample")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    print_machine()
    names, records = options.problems or [x for _, x in sample(options.count, options.seed)], []
    for kind in KINDS:
        for case in load(kind, names, SIZES[1], most_equations=np.inf):
            program = SparseProgram(case)
            results = [solve(case, program, options.seconds) for solve in (with_trjax, with_ipopt)]
            right = [is_solved(program, *each[:2]) for each in results]
            cells, record = [], [kind]
            for each, is_right in zip(results, right, strict=True):
                false = {"solved": not is_right, "no answer": any(right)}.get(each.claim, False)
                record.append((is_right and each.seconds <= options.seconds, false, each.seconds))
                verdict = "FALSE" if false else "solved" if record[-1][0] else "failed"
                cells.append(f"{verdict:6} {each.steps:5} steps {each.seconds:7.3f} s")
            print(
                f"{case.name:11}",
                *cells,
                f"compiling {results[0].compiling:.1f} s",
                sep=" | ",
                flush=True,
            )
            records.append(record)
            jax.clear_caches()
    print()
    summarise(records)


if __name__ == "__main__":
    main()
