"""Planar pose graphs through `least_squares`, beside GTSAM's Levenberg-Marquardt.

The graphs come with GTSAM (Dellaert and contributors): Victoria Park was recorded by Guivant and
Nebot, the two city graphs were made by Kaess, and the Manhattan worlds by Grisetti and Olson.
"""

import argparse
import importlib.resources
from typing import NamedTuple

import gtsam
import jax.numpy as jnp
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns

GRAPHS = {
    "victoria": ("victoriaPark_reduced_1k.g2o", 1000),
    "trees": ("cityTrees_reduced_1k.g2o", 1000),
    "manhattan": ("w10000.graph", 1000),
    "manhattan10k": ("w10000.graph", 10_000),
}


class Graph(NamedTuple):
    edges: np.ndarray  # pairs of poses
    moves: np.ndarray  # x, y and angle of the second in the frame of the first
    weights: np.ndarray
    sightings: np.ndarray  # pairs of a pose and a landmark
    offsets: np.ndarray
    sharpness: np.ndarray


def read(name, poses):
    text = (importlib.resources.files(gtsam) / "Data" / name).read_text()
    lines = [line.split() for line in text.splitlines()]
    table = lambda *tags: np.array([x[1:] for x in lines if x and x[0] in tags], float)
    edges, seen = table("EDGE_SE2", "EDGE2"), table("LANDMARK2").reshape(-1, 7)
    diagonal = [5, 7, 8] if name.endswith(".graph") else [5, 8, 10]
    names = np.unique(edges[:, :2])[:poses]
    edges, seen = edges[np.isin(edges[:, :2], names).all(1)], seen[np.isin(seen[:, 0], names)]
    sightings = np.c_[names.searchsorted(seen[:, 0]), np.unique(seen[:, 1], return_inverse=True)[1]]
    relations = names.searchsorted(edges[:, :2]), edges[:, 2:5], edges[:, diagonal] ** 0.5
    return Graph(*relations, sightings, seen[:, 2:4], seen[:, [4, 6]] ** 0.5)


def dead_reckoning(graph):
    poses = {0: gtsam.Pose2()}
    for (first, second), move in zip(graph.edges, graph.moves, strict=True):
        if abs(first - second) == 1 and max(first, second) not in poses:
            move = gtsam.Pose2(*move)
            move = move if first < second else move.inverse()
            poses[max(first, second)] = poses[min(first, second)].compose(move)
    pairs = zip(graph.sightings[::-1], graph.offsets[::-1], strict=True)
    landmarks = {mark: poses[pose].transformFrom(offset) for (pose, mark), offset in pairs}
    return {
        "poses": np.array([[x.x(), x.y(), x.theta()] for _, x in sorted(poses.items())]),
        "landmarks": np.reshape([x for _, x in sorted(landmarks.items())], (-1, 2)),
    }


def seen_from(poses, points):
    (dx, dy), cos, sin = (points - poses[:, :2]).T, jnp.cos(poses[:, 2]), jnp.sin(poses[:, 2])
    return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx], axis=1)


def residuals(world, graph):
    poses, (first, second) = world["poses"], graph.edges.T
    turn = poses[second, 2] - poses[first, 2] - graph.moves[:, 2]
    shift = seen_from(graph.moves, seen_from(poses[first], poses[second, :2]))
    errors = jnp.column_stack([shift, jnp.arctan2(jnp.sin(turn), jnp.cos(turn))]) * graph.weights
    if not len(graph.sightings):
        return errors, 1e3 * poses[0]
    offsets = seen_from(poses[graph.sightings[:, 0]], world["landmarks"][graph.sightings[:, 1]])
    return errors, 1e3 * poses[0], (offsets - graph.offsets) * graph.sharpness


def with_gtsam(graph, start):
    """Its factor for a sighting is a bearing and a range, so its costs differ a little."""
    factors, values, count = gtsam.NonlinearFactorGraph(), gtsam.Values(), len(start["poses"])
    noise = lambda weights: gtsam.noiseModel.Diagonal.Sigmas(1 / np.asarray(weights, float))
    factors.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), noise([1e3] * 3)))
    for pair, move, weights in zip(*graph[:3], strict=True):
        factors.add(gtsam.BetweenFactorPose2(*pair, gtsam.Pose2(*move), noise(weights)))
    for (pose, mark), offset, weights in zip(*graph[3:], strict=True):
        bearing, distance = gtsam.Rot2(np.arctan2(*offset[::-1])), np.hypot(*offset)
        weights = noise([weights[0] * distance, weights[0]])
        factors.add(gtsam.BearingRangeFactor2D(pose, count + mark, bearing, distance, weights))
    for key, pose in enumerate(start["poses"]):
        values.insert(key, gtsam.Pose2(*pose))
    for key, point in enumerate(start["landmarks"], count):
        values.insert(key, point)

    def solve():
        optimiser = gtsam.LevenbergMarquardtOptimizer(factors, values)
        optimiser.optimize()
        return optimiser.error(), optimiser.iterations()

    return solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=GRAPHS)
    options, rows = parser.parse_args(), []
    print_machine()
    for name in options.graphs:
        graph = read(*GRAPHS[name])
        start = dead_reckoning(graph)
        solve = lambda start, graph=graph: trjax.least_squares(residuals, start, (graph,))
        compiled, compiling = compile_timed(solve, start)
        runs = {"trjax": lambda: compiled(start), "GTSAM": with_gtsam(graph, start)}  # noqa: B023
        results, seconds = time_in_turns(runs, 3)
        solution, (cost, steps) = results.values()
        ours = f"{solution.value:.6g}", solution.steps, trjax.Status(int(solution.status)).name
        times = seconds["trjax"], seconds["trjax"] / seconds["GTSAM"], compiling
        rows.append((name, *ours, f"{cost:.6g}", steps, *(f"{each:.2g}" for each in times)))
    header = "Graph, Cost, Steps, Status, GTSAM's cost, Its steps, s, Time over its, Compile s"
    print_table(header.split(", "), rows)


if __name__ == "__main__":
    main()
