"""Batches of small problems: a function of (x, data), and a start and data for each lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trjax


class Batch(NamedTuple):
    function: Callable
    starts: Any
    data: Any
    is_fit: bool = False
    lower: Any = None
    upper: Any = None

    def objective(self, x, data):
        output = self.function(x, data)
        return 0.5 * jnp.sum(output**2) if self.is_fit else output

    def solve(self, start, data, **options):
        solve = trjax.least_squares if self.is_fit else trjax.minimize
        return solve(self.function, start, (data,), lower=self.lower, upper=self.upper, **options)

    def optimality(self, x, data):
        """The projected gradient's largest entry, computed in float64 whatever the solver used."""
        x, data = _cast((x, data), float)
        # An adaptive integrator's loop has no reverse mode.
        descent = -(jax.jacfwd if len(x) <= 4 else jax.grad)(self.objective)(x, data)
        if self.lower is not None:
            descent = jnp.clip(descent, self.lower - x, self.upper - x)
        return jnp.max(jnp.abs(descent))


def rosenbrock(size, random, lanes=4096):
    def function(x, a):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)

    return Batch(function, random.uniform(-2, 2, (lanes, size)), random.uniform(0.8, 1.1, lanes))


def logistic(random, lanes=512, size=16, points=128):
    def function(weights, data):
        features, labels = data
        return jnp.mean(jax.nn.softplus(-labels * (features @ weights))) + 5e-4 * weights @ weights

    scales = np.geomspace(1, 10, size)
    features = random.normal(size=(lanes, points, size)) * scales
    truth = random.normal(size=(lanes, size, 1)) / scales[:, None] * (2 / size**0.5)
    labels = np.sign((features @ truth)[..., 0] + random.logistic(size=(lanes, points)))
    return Batch(function, np.zeros((lanes, size)), (features, labels))


def peak(random, lanes=4096):
    def function(p, measured):
        times = jnp.linspace(-4, 4, 64, dtype=p.dtype)
        return p[0] * jnp.exp(-0.5 * ((times - p[1]) / p[2]) ** 2) + p[3] - measured

    truth = random.uniform((1, -1, 0.4, 0), (5, 1, 1.2, 1), (lanes, 4))
    measured = jax.vmap(function, (0, None))(truth, 0.0) + 0.05 * random.normal(size=(lanes, 64))
    return Batch(function, np.tile([2.0, 0.0, 1.0, 0.5], (lanes, 1)), measured, is_fit=True)


def diffusion(random, lanes=4096):
    """Diffusion MRI: two decays in each voxel (the IVIM model). Some end on a bound."""
    weightings = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 500, 600, 800, 1e3])

    def function(p, measured):
        b = jnp.asarray(weightings / 1000, p.dtype)
        return p[0] * (p[1] * jnp.exp(-b * p[2]) + (1 - p[1]) * jnp.exp(-b * p[3])) - measured

    truth = random.uniform((0.8, 0.05, 10, 0.5), (1.2, 0.3, 60, 2), (lanes, 4))
    measured = jax.vmap(function, (0, None))(truth, 0.0) + 0.01 * random.normal(size=(lanes, 16))
    starts = np.tile([1.0, 0.1, 20.0, 1.0], (lanes, 1))
    return Batch(function, starts, measured, True, [0.0, 0.0, 5.0, 0.0], [2.0, 0.5, 80.0, 3.0])


def volatility(random, lanes=1024, days=250):
    """Finance: the likelihood of GARCH(1, 1), a recursion over a year of daily returns."""

    def function(p, returns):
        persistence, share = jax.nn.sigmoid(p[1]), jax.nn.sigmoid(p[2])

        def day(variance, today):
            mixed = share * today**2 + (1 - share) * variance
            return (1 - persistence) * jnp.exp(p[0]) + persistence * mixed, variance

        variances = jax.lax.scan(day, jnp.exp(p[0]), returns)[1]
        return jnp.mean(jnp.log(variances) + returns**2 / variances) + 1e-3 * jnp.sum(p**2)

    returns, variance = np.empty((lanes, days)), np.ones(lanes)
    for day in range(days):
        returns[:, day] = np.sqrt(variance) * random.normal(size=lanes)
        variance = 0.1 + 0.15 * returns[:, day] ** 2 + 0.75 * variance
    return Batch(function, np.tile([0.0, 1.0, -1.0], (lanes, 1)), returns)


def arm(random, lanes=4096):
    """Robotics: a planar arm of 7 links reaches for a target. Step counts are very uneven."""

    def function(joints, target):
        angles = jnp.cumsum(joints)
        hand = jnp.stack([jnp.sum(jnp.cos(angles)), jnp.sum(jnp.sin(angles))])
        return jnp.sum((hand - target) ** 2) + 1e-4 * jnp.sum(joints**2)

    return Batch(function, random.uniform(-1, 1, (lanes, 7)), random.normal(0, 5, (lanes, 2)))


def cluster(random, lanes=512):
    """Chemistry: 8 atoms under a Morse potential relax from a shaken cube."""
    first, second = np.array(np.triu_indices(8, 1), np.int32)

    def function(x, stiffness):
        atoms = x.reshape(8, 3)
        distances = jnp.sqrt(jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1))
        return jnp.sum((1 - jnp.exp(stiffness * (1 - distances))) ** 2)

    cube = np.indices((2, 2, 2)).reshape(3, 8).T.ravel()
    return Batch(
        function, cube + 0.15 * random.normal(size=(lanes, 24)), random.uniform(3, 6, lanes)
    )


BATCHES = {
    "rosenbrock2": lambda random: rosenbrock(2, random),
    "rosenbrock8": lambda random: rosenbrock(8, random),
    "logistic16": logistic,
    "peak4": peak,
    "diffusion4": diffusion,
    "volatility3": volatility,
    "arm7": arm,
    "cluster24": cluster,
}
# No part of a mean over the batches.
LARGER = {
    "logistic64": lambda random: logistic(random, 128, 64, 512),
    "rosenbrock64": lambda random: rosenbrock(64, random, 128),
}


def _cast(arrays, dtype):
    return jax.tree.map(lambda x: jnp.asarray(x, dtype if x.dtype.kind == "f" else None), arrays)


def make(name, dtype="float64", among=BATCHES | LARGER):
    batch = among[name](np.random.default_rng(0))
    starts, data = _cast((batch.starts, batch.data), dtype)
    lower, upper = (side and jnp.asarray(side, dtype) for side in (batch.lower, batch.upper))
    return batch._replace(starts=starts, data=data, lower=lower, upper=upper)
