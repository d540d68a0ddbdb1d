"""Cart-pole swing-ups by trapezoidal collocation (Kelly 2017), beside IPOPT through CasADi."""

import argparse
import functools

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns

CART, LENGTH, GRAVITY, TRACK = 1.0, 0.5, 9.81, 2.0
GOAL = np.array([1, np.pi, 0, 0])
# The pole's mass, the duration and the most force. The last has too little force.
CASES = [(0.3, 2.0, 20.0), (0.3, 2.0, 10.0), (0.1, 1.5, 30.0), (1.0, 2.5, 15.0), (0.2, 3.0, 8.0)]
CASES += [(0.6, 2.0, 25.0), (0.05, 1.0, 60.0), (1.5, 4.0, 12.0), (0.4, 5.0, 6.0), (0.8, 1.8, 40.0)]
CASES += [(0.5, 3.0, 6.0)]
IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


def rates(path, mass, library):
    """A row of the path holds the position, the angle, their rates, and the force."""
    sin, cos = library.sin(path[:, 1]), library.cos(path[:, 1])
    pull, inertia = path[:, 4] + LENGTH * mass * sin * path[:, 3] ** 2, CART + mass * sin**2
    cart = (pull + mass * GRAVITY * cos * sin) / inertia
    return path[:, 2], path[:, 3], cart, -(cart * cos + GRAVITY * sin) / LENGTH


def defects(path, mass, duration, library=jnp):
    step = duration / (path.shape[0] - 1)
    pairs = enumerate(rates(path, mass, library))
    return [path[1:, k] - path[:-1, k] - step * (x[1:] + x[:-1]) / 2 for k, x in pairs]


def effort(path, mass, duration, total=jnp.sum):
    squares = path[:, 4] ** 2
    return total(squares[1:] + squares[:-1]) * duration / (path.shape[0] - 1) / 2


def start(intervals):
    return np.linspace(np.zeros(5), np.r_[GOAL, 0], intervals + 1)


def with_trjax(intervals, mass, duration, force):
    ends = lambda path, *_: (path[0, :4], path[-1, :4] - GOAL)
    limit = jnp.broadcast_to(jnp.array([TRACK, np.inf, np.inf, np.inf, force]), (intervals + 1, 5))
    limits = {"lower": -limit, "upper": limit}
    rows = [trjax.Equality(defects), trjax.Equality(ends)]
    solution = trjax.minimize(
        effort, start(intervals), (mass, duration), constraints=rows, **limits
    )
    return solution.x, solution.value, solution.steps, solution.success


def with_ipopt(intervals):
    path, data = casadi.SX.sym("path", intervals + 1, 5), casadi.SX.sym("data", 2)
    rows = [*defects(path, data[0], data[1], casadi), path[0, :4].T, path[-1, :4].T - GOAL]
    cost = effort(path, data[0], data[1], casadi.sum1)
    problem = {"x": casadi.vec(path), "p": data, "f": cost, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("swing", "ipopt", problem, IPOPT)

    def solve(mass, duration, force):
        limit = np.repeat([TRACK, np.inf, np.inf, np.inf, force], intervals + 1)
        limits = {"lbx": -limit, "ubx": limit, "lbg": 0, "ubg": 0}
        found = solver(x0=start(intervals).T.ravel(), p=[mass, duration], **limits)
        return None, float(found["f"]), solver.stats()["iter_count"], solver.stats()["success"]

    return solve


def alone(intervals):
    compiled, compiling = compile_timed(functools.partial(with_trjax, intervals), *CASES[0])
    ipopt, rows = with_ipopt(intervals), []
    for case in CASES:
        solvers = {"trjax": compiled, "IPOPT": ipopt}
        results, seconds = time_in_turns(
            {k: functools.partial(x, *case) for k, x in solvers.items()}, 3
        )
        cells = [f"{x:.5g} in {y}" + (not z) * ", failed" for _, x, y, z in results.values()]
        times = seconds["trjax"], seconds["trjax"] / seconds["IPOPT"]
        rows.append(("{:g}, {:g}, {:g}".format(*case), *cells, *(f"{each:.2g}" for each in times)))
    seconds = f"Seconds, after {compiling:.1f} of compiling"
    header = "Mass, duration, force", "Cost and steps", "IPOPT's", seconds, "Time over IPOPT's"
    print_table(header, rows)


def batch(intervals, lanes):
    masses, ipopt = np.linspace(0.1, 0.6, lanes), with_ipopt(intervals)
    solve = jax.vmap(lambda mass: with_trjax(intervals, mass, 2.0, 20.0))
    compiled, compiling = compile_timed(solve, masses)
    looped = lambda: list(zip(*(ipopt(mass, 2.0, 20.0) for mass in masses), strict=True))
    results, seconds = time_in_turns({"trjax": lambda: compiled(masses), "IPOPT": looped}, 2)
    rows = [
        (
            name,
            np.sum(solved),
            f"{np.mean(costs):.5g}",
            f"{np.mean(steps):.1f}",
            f"{seconds[name]:.2f}",
        )
        for name, (_, costs, steps, solved) in results.items()
    ]
    seconds = f"Seconds, after {compiling:.1f} of compiling"
    print_table(
        [f"{lanes} of {intervals} intervals", "Solved", "Mean cost", "Steps", seconds], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["alone", "batch"], default=["alone", "batch"]
    )
    parts = parser.parse_args().parts
    print_machine()
    if "alone" in parts:
        alone(200)
    if "batch" in parts:
        batch(50, 256)


if __name__ == "__main__":
    main()
