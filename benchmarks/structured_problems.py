"""Sums of elements: ten small problems, a long chain, and a sensor network."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.spatial

from trjax import Elements, Separable


class Case(NamedTuple):
    objective: Separable
    start: np.ndarray
    lower: Any = None
    upper: Any = None


def valley(pair, data):
    weight, unit = data
    u, v = pair / unit
    return weight * (v - u**2) ** 2 + (1 - u) ** 2


def valleys(indices, weight=100.0, unit=1.0):
    return Elements(
        valley, indices, tuple(np.broadcast_to(each, len(indices)) for each in (weight, unit))
    )


def neighbours(size, first=0):
    return np.arange(first, size - 1)[:, None] + np.arange(2)


def pairs(count):
    return np.arange(2 * count).reshape(-1, 2)


def spring(pair, target):
    return 1e-6 * ((pair[0] - pair[1]) ** 2 + (pair[1] - target) ** 2)


def engval(pair):
    return (pair[0] ** 2 + pair[1] ** 2) ** 2 - 4 * pair[0] + 3


def huber(pair, target):
    return jnp.sqrt(1 + (pair[0] - target) ** 2) + 1e-3 * jnp.sqrt(1 + (pair[0] - pair[1]) ** 2)


def small_problems():
    usual, units = np.tile([-1.2, 1.0], 10), np.logspace(-2, 2, 10)
    sizes = np.repeat(units, 2)
    chain = Case(Separable(valleys(neighbours(20))), usual)
    springs = Elements(spring, neighbours(30, 2), 1000 * np.arange(3, 30) / 29)
    mixed = Case(Separable(valleys(pairs(1), 1e4), springs), np.r_[-1.2, 1, np.zeros(28)])
    scaled = Case(Separable(valleys(pairs(10), unit=units)), sizes * usual)
    return {
        "chain": chain,
        "chain-b": chain._replace(lower=-1.5, upper=np.tile([0.9, 2], 10)),
        "quad+1": mixed,
        "quad+1-b": mixed._replace(upper=np.r_[0.5, np.inf, np.full(28, 800)]),
        "scaled": scaled,
        "scaled-b": scaled._replace(lower=-2 * sizes, upper=np.tile([0.8, 2], 10) * sizes),
        "stiff": Case(Separable(valleys(pairs(10), np.logspace(1, 4, 10))), usual),
        "blocks": Case(Separable(valleys(pairs(20))), np.random.default_rng(0).uniform(-3, 3, 40)),
        "engval": Case(Separable(Elements(engval, neighbours(30))), np.full(30, 2.0)),
        "huber": Case(
            Separable(Elements(huber, neighbours(20), np.logspace(0, 3, 19))), np.zeros(20)
        ),
    }


def long_chain(elements):
    """CUTEst's ENGVAL1."""
    return Case(Separable(Elements(engval, neighbours(elements + 1))), np.full(elements + 1, 2.0))


def _misfit(difference, distance):
    """A soft L1 loss, in units of the noise."""
    return jnp.sqrt(1 + ((jnp.linalg.norm(difference) - distance) / 1e-3) ** 2) - 1


def _between_sensors(points, distance):
    return _misfit(points[0] - points[1], distance)


def _to_anchor(point, data):
    return _misfit(point - data[0], data[1])


def sensors(count=2000, anchors=20, nearest=10):
    """Distances to the nearest neighbours, 5% of them outliers. Also the true positions."""
    random = np.random.default_rng(0)
    truth, fixed = random.uniform(size=(count, 2)), random.uniform(size=(anchors, 2))
    tree = scipy.spatial.KDTree(truth)
    others = tree.query(truth, nearest + 1)[1][:, 1:]
    edges = np.stack([np.repeat(np.arange(count), nearest), others.ravel()], axis=1)
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    heard, places = tree.query(fixed, nearest)[1].ravel(), np.repeat(fixed, nearest, axis=0)

    def measured(differences):
        noise = np.where(random.uniform(size=len(differences)) < 0.05, 1e-2, 1e-3)
        return np.abs(np.linalg.norm(differences, axis=1) + noise * random.normal(size=len(noise)))

    objective = Separable(
        Elements(_between_sensors, edges, measured(truth[edges[:, 0]] - truth[edges[:, 1]])),
        Elements(_to_anchor, heard, (places, measured(truth[heard] - places))),
    )
    return Case(objective, truth + 0.01 * random.normal(size=truth.shape)), truth
