import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from benchmarks import learning, training

from ..helpers import close

pytestmark = pytest.mark.thorough


class Shrink(eqx.Module):
    """The minimiser of |z - W u|^2 + strength |z|^2, which is W u / (1 + strength)."""

    linear: eqx.nn.Linear
    strength: jax.Array
    name: str = "shrink"

    def energy(self, z, u):
        return jnp.sum((z - self.linear(u)) ** 2) + self.strength * z @ z

    def __call__(self, u):
        return trjax.minimize(self.energy, jnp.zeros(2), u).x


def test_a_layer_has_the_gradients_of_its_closed_form():
    layer = Shrink(eqx.nn.Linear(3, 2, key=jax.random.key(0)), jnp.asarray(0.5))
    inputs = np.random.default_rng(0).normal(size=(5, 3))
    solved = lambda layer: jnp.sum(jnp.sin(eqx.filter_vmap(layer)(inputs)))
    known = lambda layer: jnp.sum(jnp.sin(jax.vmap(layer.linear)(inputs) / (1 + layer.strength)))
    jax.tree.map(
        close, eqx.filter_jit(eqx.filter_grad(solved))(layer), eqx.filter_grad(known)(layer)
    )


def test_learning_penalties_lowers_the_validation_loss():
    losses = learning.learn(rounds=15)[1]
    assert losses[-1, 0] < 0.97 * losses[0, 0] and np.all(np.diff(losses[:, 0]) < 0)


def test_a_physics_informed_network_is_trained():
    curve = training.train("trjax", width=6, seconds=np.inf, rounds=3)[0]
    assert curve[-1, 1] < 1e-3 * curve[0, 1]
