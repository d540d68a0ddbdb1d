"""Two variables under many inequalities: the lowest point of a regular polygon, (0, -1)."""

import functools

import jax
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns


def lowest(sides, radius):
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    rows = lambda x: x[0] * np.cos(angles) + x[1] * np.sin(angles) + radius
    inside = trjax.Inequality(rows, lower=0)
    solution = trjax.minimize(lambda x: x[1], np.array([0.8, 0.5]), constraints=inside)
    return solution.success & (abs(solution.value + radius) < 1e-9), solution.steps


def main():
    print_machine()
    rows = []
    for sides, lanes in [(100, 1), (1000, 1), (10_000, 1), (100_000, 1), (500, 1024)]:
        solve, radii = functools.partial(lowest, sides), np.linspace(1, 2, lanes)
        solve, radii = (jax.vmap(solve), radii) if lanes > 1 else (solve, radii[0])
        compiled, compiling = compile_timed(solve, radii)
        results, seconds = time_in_turns({"": functools.partial(compiled, radii)}, 3)
        solved, steps = results[""]
        times = f"{seconds['']:.2g}", f"{compiling:.1f}"
        rows.append((f"{sides:,}", lanes, np.sum(solved), f"{np.mean(steps):.0f}", *times))
    print_table(("Inequalities", "Lanes", "Solved", "Steps", "Seconds", "Compile s"), rows)


if __name__ == "__main__":
    main()
