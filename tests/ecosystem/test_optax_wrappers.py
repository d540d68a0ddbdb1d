"""Each wrapper does what its user meant, or raises an error that names the spelling that works."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from trjax.optax import trust_region

from ..helpers import close

START, MASK = {"a": jnp.zeros(2), "b": jnp.array([2.0, 2.0])}, {"a": False, "b": True}
LABELS = {"a": "train", "b": "hold"}


def loss(params):
    """Least at a = 1 + b / 2, and with b free at b = 6."""
    a, b = params["a"], params["b"]
    return jnp.sum((a - 1 - b / 2) ** 2 + (b - 6) ** 2)


def trained(optimiser, change=lambda grad: grad, params=START, function=loss):
    def turn(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(function)(params)
        grad = change(grad)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=function
        )
        return (eqx.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(turn, (params, optimiser.init(params)), length=25)
    return jax.block_until_ready(params)


@pytest.mark.parametrize(
    ("optimiser", "change"),
    [
        (trust_region(frozen=MASK), {}),
        (trust_region(frozen=lambda params: MASK, upper=10.0), {}),
        (optax.chain(optax.freeze(MASK), trust_region()), {}),
        (optax.chain(trust_region(), optax.freeze(MASK)), {}),
        (trust_region(), {"b": jnp.zeros(2)}),
        (trust_region(), {"b": None}),
    ],
)
def test_the_rest_is_best_for_a_frozen_parameter(optimiser, change):
    params = trained(optimiser, lambda grad: grad | change)
    np.testing.assert_array_equal(params["b"], 2)
    close(params["a"], 2)


def test_single_entries_can_be_frozen():
    mask = {"a": None, "b": np.array([True, False])}
    by_hand = lambda grad: grad | {"b": grad["b"] * ~mask["b"]}
    for params in (trained(trust_region(frozen=mask)), trained(trust_region(), by_hand)):
        close([params["a"], params["b"]], [[2, 4], [2, 6]])
    with pytest.raises(ValueError, match="frozen must be"):
        trained(trust_region(frozen={"c": True}))


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(optax.clip_by_global_norm(0.1), optax.clip(0.01), trust_region()),
        optax.apply_if_finite(trust_region(), 3),
    ],
)
def test_a_harmless_wrapper_changes_nothing(optimiser):
    params = trained(optimiser)
    close([params["a"], params["b"]], [[4, 4], [6, 6]])


@pytest.mark.parametrize(
    ("optimiser", "words"),
    [
        (optax.MultiSteps(trust_region(), 2), "MultiSteps.*average over the minibatches"),
        (optax.masked(trust_region(), {"a": True, "b": False}), "frozen=mask"),
        (
            optax.partition({"train": trust_region(), "hold": optax.set_to_zero()}, LABELS),
            "frozen=",
        ),
        (optax.selective_transform(trust_region(), freeze_mask=MASK), "frozen=mask"),
        (optax.flatten(trust_region()), "optax.flatten"),
        (optax.chain(optax.add_decayed_weights(0.1), trust_region()), "penalties .* in value_fn"),
    ],
)
def test_a_wrapper_that_it_cannot_follow_is_refused(optimiser, words):
    with pytest.raises(Exception, match=words):
        trained(optimiser)


def test_half_precision_parameters_keep_their_dtype():
    params = trained(trust_region(), params=jax.tree.map(jnp.bfloat16, START))
    assert params["a"].dtype == jnp.bfloat16
    close(np.float32([params["a"], params["b"]]), [[4, 4], [6, 6]], 0.02)
