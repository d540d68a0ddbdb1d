"""Batches of small problems: a function of (x, data), and a start and data for each lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Batch(NamedTuple):
    function: Callable
    starts: Any
    data: Any
    is_fit: bool = False

    def objective(self, x, data):
        output = self.function(x, data)
        return 0.5 * jnp.sum(output**2) if self.is_fit else output


def rosenbrock(size, random, lanes=4096):
    def function(x, a):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)

    return Batch(function, random.uniform(-2, 2, (lanes, size)), random.uniform(0.8, 1.1, lanes))


def logistic(random, lanes=512):
    def function(weights, data):
        features, labels = data
        return jnp.mean(jax.nn.softplus(-labels * (features @ weights))) + 5e-4 * weights @ weights

    scales = np.geomspace(1, 10, 16)
    features = random.normal(size=(lanes, 128, 16)) * scales
    truth = random.normal(size=(lanes, 16, 1)) / scales[:, None] / 2
    labels = np.sign((features @ truth)[..., 0] + random.logistic(size=(lanes, 128)))
    return Batch(function, np.zeros((lanes, 16)), (features, labels))


def peak(random, lanes=4096):
    times = np.linspace(-4, 4, 64)

    def function(p, measured):
        return p[0] * jnp.exp(-0.5 * ((times - p[1]) / p[2]) ** 2) + p[3] - measured

    truth = random.uniform((1, -1, 0.4, 0), (5, 1, 1.2, 1), (lanes, 4))
    measured = jax.vmap(function, (0, None))(truth, 0.0) + 0.05 * random.normal(size=(lanes, 64))
    return Batch(function, np.tile([2.0, 0.0, 1.0, 0.5], (lanes, 1)), measured, is_fit=True)


BATCHES = {
    "rosenbrock2": lambda random: rosenbrock(2, random),
    "rosenbrock8": lambda random: rosenbrock(8, random),
    "logistic16": logistic,
    "peak4": peak,
}


def make(name, seed=0):
    batch = BATCHES[name](np.random.default_rng(seed))
    starts, data = jax.tree.map(jnp.asarray, (batch.starts, batch.data))
    return batch._replace(starts=starts, data=data)
