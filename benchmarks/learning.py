"""Learning through a solve: a penalty for each feature, by the gradient of a validation loss.

The model is logistic regression on the Wisconsin breast cancer data (Wolberg, Street and
Mangasarian 1995), as scikit-learn ships it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import trjax

from .common import print_machine, print_table


def splits(seed):
    """Training, validation and test data."""
    features, labels = load_breast_cancer(return_X_y=True)
    parts = np.array_split(np.random.default_rng(seed).permutation(len(labels)), 3)
    features = (features - features[parts[0]].mean(0)) / features[parts[0]].std(0)
    return [(features[part], 2.0 * labels[part] - 1) for part in parts]


def log_loss(weights, data):
    return jnp.mean(jax.nn.softplus(-data[1] * (data[0] @ weights)))


def penalised(weights, logs, data):
    return log_loss(weights, data) + jnp.sum(jnp.exp(logs) * weights**2) / 2


def held_out(logs, data):
    weights = trjax.minimize(penalised, jnp.zeros(30), (logs, data[0])).x
    return log_loss(weights, data[1]), log_loss(weights, data[2])


slope = jax.jit(jax.value_and_grad(held_out, has_aux=True))


def learn(rounds, seed=0):
    """The log penalties, and the validation and test loss by round, from the best common one."""
    data, optimiser = splits(seed), optax.adam(0.05)
    common = [np.full(30, each) for each in np.arange(-9, 0, 0.5)]
    logs = min(common, key=lambda logs: slope(logs, data)[0][0])
    state, losses = optimiser.init(logs), []
    for _ in range(rounds):
        pair, gradient = slope(logs, data)
        updates, state = optimiser.update(gradient, state)
        logs = np.asarray(optax.apply_updates(logs, updates))
        losses.append(pair)
    return logs, np.array(losses)


def main():
    print_machine()
    losses = np.mean([learn(101, seed)[1] for seed in range(10)], axis=0)
    rows = [[count, *(f"{each:.3f}" for each in losses[count])] for count in (0, 10, 30, 100)]
    print_table(["Rounds of Adam", "Validation loss", "Test loss"], rows)


if __name__ == "__main__":
    main()
