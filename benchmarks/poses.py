"""3-D pose graphs of `jaxlie.SE3` through `least_squares`, beside GTSAM's Levenberg-Marquardt.

The graphs come with GTSAM (Dellaert and contributors). Both solvers get the same cost, and start
from dead reckoning. trjax is timed twice: with a `tol` that just reaches GTSAM's cost, and with its
default, which goes further.
"""

import argparse
import importlib.resources
import time
from typing import NamedTuple

import gtsam
import jax
import jaxlie
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns

GRAPHS = {"sphere2500": "sphere2500.txt", "sphere2200": "sphere_smallnoise.graph"}
PRIOR = 1e3  # the weight that holds the first pose


class Graph(NamedTuple):
    edges: np.ndarray  # pairs of poses
    moves: jaxlie.SE3  # the second in the frame of the first
    weights: np.ndarray  # of the errors in translation, and then in rotation


def read(name):
    text = (importlib.resources.files(gtsam) / "Data" / name).read_text()
    table = np.array([x.split()[1:] for x in text.splitlines() if x.startswith("EDGE3")], float)
    rotations = jaxlie.SO3.from_rpy_radians(*table[:, 5:8].T)
    moves = jaxlie.SE3.from_rotation_and_translation(rotations, table[:, 2:5])
    has_weights = table.shape[1] > 8
    weights = table[:, [8, 14, 19, 23, 26, 28]] ** 0.5 if has_weights else np.ones((len(table), 6))
    return Graph(table[:, :2].astype(int), moves, weights)


def dead_reckoning(graph):
    """Along the edges in the order of the file, which is passed over until all poses are placed."""
    poses, moves = {0: np.eye(4)}, np.asarray(graph.moves.as_matrix())
    while len(poses) <= graph.edges.max():
        for (first, second), move in zip(graph.edges, moves, strict=True):
            if first in poses and second not in poses:
                poses[second] = poses[first] @ move
            elif second in poses and first not in poses:
                poses[first] = poses[second] @ np.linalg.inv(move)
    return jaxlie.SE3.from_matrix(np.array([poses[key] for key in range(len(poses))]))


def residuals(poses, graph):
    pick = lambda indices: jax.tree.map(lambda each: each[indices], poses)
    first, second = map(pick, graph.edges.T)
    errors = (graph.moves.inverse() @ (first.inverse() @ second)).log()
    return errors * graph.weights, PRIOR * pick(0).log()


def with_gtsam(graph, start):
    """Its tangent vectors have the rotation first."""
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = lambda weights: gtsam.noiseModel.Diagonal.Sigmas(1 / np.roll(weights, 3))
    factors.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), noise([PRIOR] * 6)))
    moves = np.asarray(graph.moves.as_matrix())
    for pair, move, weights in zip(graph.edges, moves, graph.weights, strict=True):
        factors.add(gtsam.BetweenFactorPose3(*pair, gtsam.Pose3(move), noise(weights)))
    for key, pose in enumerate(np.asarray(start.as_matrix())):
        values.insert(key, gtsam.Pose3(pose))

    def solve():
        optimiser = gtsam.LevenbergMarquardtOptimizer(factors, values)
        optimiser.optimize()
        return optimiser.error(), optimiser.iterations()

    return solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=GRAPHS)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options, rows = parser.parse_args(), []
    print_machine()
    for name in options.graphs:
        rows += compare(name, time.process_time if options.cpu_time else time.perf_counter)
    header = (
        "Graph, Stops, Cost, Steps, Status, GTSAM's cost, Its steps, s, Time over its, Compile s"
    )
    print_table(header.split(", "), rows)


def compare(name, clock):
    graph = read(GRAPHS[name])
    start = dead_reckoning(graph)
    theirs = with_gtsam(graph, start)
    cost, steps = theirs()

    def solve(start, tol, max_steps):
        return trjax.least_squares(residuals, start, (graph,), tol=tol, max_steps=max_steps)

    compiled, compiling = compile_timed(solve, start, 0.0, 0)
    # The optimality of the first iterate that is as low as GTSAM's answer, to 9 digits.
    tries = (compiled(start, 0.0, limit) for limit in range(max(steps - 2, 0), 100))
    tol = 1.01 * float(next(x for x in tries if x.value <= cost * (1 + 1e-9)).optimality)
    default, _ = compile_timed(lambda start: solve(start, None, None), start)
    runs = {
        "at GTSAM's cost": lambda: compiled(start, tol, 100),
        "at tol=None": lambda: default(start),
    }
    results, seconds = time_in_turns(runs | {"GTSAM": theirs}, 3, clock)
    for label in runs:
        solution = results[label]
        ours = f"{solution.value:.9g}", solution.steps, trjax.Status(int(solution.status)).name
        times = seconds[label], seconds[label] / seconds["GTSAM"], compiling
        yield name, label, *ours, f"{cost:.9g}", steps, *(f"{each:.2g}" for each in times)


if __name__ == "__main__":
    main()
