"""A batch of Hock and Schittkowski's problem 71, beside loops of SLSQP and IPOPT."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, rounded, time_in_turns
from .constrained import Program, constraints_of, with_ipopt, with_slsqp
from .cutest_problems import Case

CASE = Case(
    "HS71",
    lambda x, sides: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    np.array([1.0, 5, 5, 1]),
    np.full(4, 1.0),
    np.full(4, 5.0),
    None,
    lambda x, sides: jnp.sum(x**2, keepdims=True) - sides[1],
    lambda x, sides: jnp.prod(x, keepdims=True) - sides[0],
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print_machine()
    sides = np.random.default_rng(0).uniform((20, 35), (30, 45), (options.lanes, 2))
    program, runs, compile_seconds = Program(CASE, sides[0]), {}, {}

    def with_trjax(tol):
        def lane(sides):
            limits = {"lower": CASE.lower, "upper": CASE.upper, "constraints": constraints_of(CASE)}
            solution = trjax.minimize(CASE.objective, CASE.start, sides, tol=tol, **limits)
            return solution.x, solution.evaluations

        compiled, compile_seconds[f"trjax, tol={tol}"] = compile_timed(jax.vmap(lane), sides)
        runs[f"trjax, tol={tol}"] = lambda: compiled(sides)

    def in_a_loop(solve):
        results = []
        for each in sides:
            program.restart(np.inf, each)
            results.append(solve(CASE, program))
        return [each.x for each in results], [each.evaluations for each in results]

    with_trjax(1e-6), with_trjax(None)
    runs["SLSQP"] = lambda: in_a_loop(lambda *inputs: with_slsqp(*inputs, accuracy=1e-9))
    runs["IPOPT"] = lambda: in_a_loop(with_ipopt)
    results, seconds = time_in_turns(runs, options.rounds)

    def is_solved(x, sides):
        program.restart(np.inf, sides)
        return max(program.errors(x)) <= 1e-6

    rows, fastest = [], min(seconds["SLSQP"], seconds["IPOPT"])
    for label, (points, evaluations) in results.items():
        solved = sum(map(is_solved, np.asarray(points), sides))
        rates = (rounded(each / seconds[label]) for each in (len(sides), fastest))
        compiling = f"{compile_seconds[label]:.1f}" if label in compile_seconds else ""
        rows.append((label, solved, f"{np.mean(evaluations):.1f}", *rates, compiling))
    header = ("Solved", "Evaluations", "Solves a second", "Over the faster loop", "Compile s")
    print_table((f"{len(sides)} lanes", *header), rows)


if __name__ == "__main__":
    main()
