"""A hanging chain of rigid links, through the matrix-free augmented Lagrangian."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from .common import compile_timed, peak_gigabytes, print_machine, print_table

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=10_000)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--start", choices=STARTS, default="arc")
    options = parser.parse_args()
    print_machine()
    links = options.variables // 2 + 1
    start = STARTS[options.start](np.linspace(0, 1, links + 1)[1:-1])
    keywords = {"constraints": trjax.Equality(strains), "max_steps": options.steps}
    solve = lambda start: trjax.minimize(energy, start, tol=options.tol, **keywords)
    compiled, compiling = compile_timed(solve, start)
    started = time.perf_counter()
    solution = jax.block_until_ready(compiled(start))
    figures = {
        "status": trjax.Status(int(solution.status)).name,
        "steps": solution.steps,
        "seconds": f"{time.perf_counter() - started:.1f}",
        "compile s": f"{compiling:.1f}",
        "violation": f"{solution.violation:.0e}",
        "error of x": f"{np.max(np.abs(solution.x - exact_joints(links))):.0e}",
        "working memory over x": compiled.memory_analysis().temp_size_in_bytes // start.nbytes,
        "peak GB": f"{peak_gigabytes():.2f}",
    }
    print_table(list(figures), [figures.values()])


if __name__ == "__main__":
    main()
