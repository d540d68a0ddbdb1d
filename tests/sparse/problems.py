"""Large sparse problems whose answers are known."""

import jax.numpy as jnp
import numpy as np

SIDE = 70  # so that no narrow band holds its grid


def grid_edges(side=SIDE):
    nodes = np.arange(side * side).reshape(side, side)
    pairs = [(nodes[1:], nodes[:-1]), (nodes[:, 1:], nodes[:, :-1])]
    return np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])


def differences(x, edges, heights):
    """Zero where x is `heights` plus a constant."""
    rise = lambda y: y[edges[:, 0]] - y[edges[:, 1]]
    return jnp.sinh(rise(x)) - jnp.sinh(rise(heights))


def anchored(x, edges, heights):
    return differences(x, edges, heights), x[0] - heights[0]


TIMES = np.linspace(0, 3, 8)


def curves(fit):
    """Each has an amplitude and an offset of its own, and all share a rate."""
    return fit["own"][:, :1] * jnp.exp(-fit["rate"] * TIMES) + fit["own"][:, 1:]


def effort(path, target):
    return jnp.sum(path[:, 1] ** 2) / len(path)


def motion(path, target):
    """sinh(x)' = u, from zero to the target. The best u is sinh(target) throughout."""
    position, push = jnp.sinh(jnp.append(0.0, path[:, 0])), path[:, 1]
    return jnp.diff(position) - push / len(path), path[-1, 0] - target
