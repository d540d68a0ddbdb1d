"""A hanging chain of rigid links, beside IPOPT through CasADi."""

import argparse
import functools

import casadi
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from .cart_pole import IPOPT
from .common import compile_timed, print_machine, print_table, time_in_turns

LENGTH = 1.5  # between supports at (0, 0) and (1, 0)


def energy(joints):
    return jnp.sum(joints[:, 1]) * LENGTH / (len(joints) + 1)


def strains(joints):
    points = jnp.concatenate([jnp.zeros((1, 2)), joints, jnp.array([[1.0, 0.0]])])
    return jnp.sum(jnp.diff(points, axis=0) ** 2, axis=1) * ((len(joints) + 1) / LENGTH) ** 2 - 1


def exact_joints(links):
    """Each link's slope is the weight between it and the middle, over the horizontal tension."""

    def moves(tension):
        angles = np.arctan((np.arange(links) - (links - 1) / 2) / links / tension)
        return LENGTH / links * np.stack([np.cos(angles), np.sin(angles)], axis=1)

    tension = scipy.optimize.brentq(lambda each: moves(each)[:, 0].sum() - 1, 0.01, 10, xtol=1e-15)
    return np.cumsum(moves(tension), axis=0)[:-1]


def arc(along):
    half = scipy.optimize.brentq(lambda angle: angle / np.sin(angle) - LENGTH, 0.1, 3)
    angles, radius = half * (2 * along - 1), 0.5 / np.sin(half)
    return np.stack([0.5 + radius * np.sin(angles), radius * (np.cos(half) - np.cos(angles))], 1)


def parabola(along):
    """Some links are far too long, and others slack."""
    return np.stack([along, -2 * along * (1 - along)], axis=1)


STARTS = {"arc": arc, "parabola": parabola}


def with_ipopt(links):
    joints = casadi.SX.sym("joints", links - 1, 2)
    points = casadi.vertcat(casadi.DM([[0, 0]]), joints, casadi.DM([[1, 0]]))
    rows = casadi.sum2(casadi.diff(points) ** 2) * (links / LENGTH) ** 2 - 1
    problem = {"x": casadi.vec(joints), "f": casadi.sum1(joints[:, 1]) * LENGTH / links, "g": rows}
    solver = casadi.nlpsol("chain", "ipopt", problem, IPOPT)

    def solve(start):
        x = solver(x0=start.T.ravel(), lbg=0, ubg=0)["x"].full().reshape(2, -1).T
        return x, solver.stats()["iter_count"], solver.stats()["success"]

    return solve


def with_trjax(start):
    solution = trjax.minimize(energy, start, constraints=trjax.Equality(strains))
    return solution.x, solution.steps, solution.success


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=10_000)
    links, rows = parser.parse_args().variables // 2 + 1, []
    print_machine()
    along = np.linspace(0, 1, links + 1)[1:-1]
    compiled, compiling = compile_timed(with_trjax, arc(along))
    solvers = {"trjax": compiled, "IPOPT": with_ipopt(links)}
    for start, shape in STARTS.items():
        runs = {name: functools.partial(each, shape(along)) for name, each in solvers.items()}
        results, seconds = time_in_turns(runs, 3)
        for name, (x, steps, solved) in results.items():
            error = np.max(np.abs(x - exact_joints(links)))
            rows.append((start, name, solved, steps, f"{error:.0e}", f"{seconds[name]:.3f}"))
    seconds = f"Seconds, after {compiling:.1f} of compiling"
    print_table(["Start", "Solver", "Success", "Steps", "Error of x", seconds], rows)


if __name__ == "__main__":
    main()
