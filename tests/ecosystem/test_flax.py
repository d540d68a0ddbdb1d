"""Flax's models as variables and as data, and models in half precision."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import trjax

from ..helpers import close

pytestmark = pytest.mark.thorough
# It reads a private name of JAX's, so a new JAX can break it until Flax follows.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

X = np.random.default_rng(0).normal(size=(12, 2)).astype("f4")
WEIGHTS = np.float32([[1.5], [-2]])
Y = X @ WEIGHTS + 0.25


class Scaled(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
        self.factor = nnx.BatchStat(jnp.float32(2))
        self.rngs = nnx.Rngs(1)

    def __call__(self, x):
        return self.factor[...] * self.linear(x)


def test_only_the_parameters_of_an_nnx_model_are_variables():
    model = Scaled()
    before = np.array(model.linear.kernel[...])
    fitted = trjax.least_squares(lambda model: model(X) - Y, model).x
    assert isinstance(fitted, Scaled) and fitted.factor[...] == 2
    assert fitted.rngs.default.count[...].dtype == jnp.uint32
    close(fitted.linear.kernel[...], WEIGHTS / 2, 1e-5)
    np.testing.assert_array_equal(model.linear.kernel[...], before)
    model.tied = model.linear
    with pytest.raises(ValueError, match=r"nnx\.split"):
        trjax.least_squares(lambda model: model(X) - Y, model)


def test_an_nnx_model_as_data_has_its_present_weights_and_their_gradient():
    layer = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    distance = lambda x, layer: (x - layer(X[0])[0]) ** 2
    closure = lambda x: distance(x, layer)
    for bias in (1.0, 5.0):
        layer.bias[...] = jnp.full(1, bias, "f4")
        close(trjax.minimize(closure, 0.0).x, layer(X[0])[0], 1e-6)
        close(trjax.minimize(distance, 0.0, layer).x, layer(X[0])[0], 1e-6)
    gradient = nnx.grad(lambda layer: trjax.minimize(distance, 0.0, layer).x)(layer)
    close(gradient["kernel"][...][:, 0], X[0], 1e-6)


def test_the_nnx_optimiser_trains_what_it_is_told_to():
    model, only_bias = Scaled(), nnx.All(nnx.Param, nnx.PathContains("bias"))
    optimiser = nnx.Optimizer(model, trjax.optax.trust_region(), wrt=only_bias)
    error = lambda model: jnp.mean((model(X) - Y) ** 2)
    best = np.mean(Y / 2 - X @ model.linear.kernel[...])
    for _ in range(8):
        graph, trained, rest = nnx.split(model, only_bias, ...)
        loss = lambda trained, graph=graph, rest=rest: error(nnx.merge(graph, trained, rest))
        value, grad = jax.value_and_grad(loss)(trained)
        optimiser.update(model, grad, value=value, grad=grad, value_fn=loss)
    close(model.linear.bias[...], best, 1e-5)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_linen_model_is_fitted_in_float32_and_returned_in_its_own_dtype(dtype):
    dense = linen.Dense(1, dtype=dtype, param_dtype=dtype)
    residuals = lambda variables, x: linen.relu(dense.apply(variables, x) + 20) - 20 - Y
    solution = trjax.least_squares(residuals, dense.init(jax.random.key(0), X), X)
    assert solution.success and solution.x["params"]["kernel"].dtype == dtype
    assert solution.state.x["params"]["bias"].dtype == dtype and solution.value < 1e-9
    close(np.float32(solution.x["params"]["kernel"]), WEIGHTS, 1e-5)


def test_a_float16_model_has_the_gradient_of_its_answer():
    model = eqx.nn.Linear(2, 1, dtype=jnp.float16, key=jax.random.key(0))
    error = lambda model, x, y: jnp.sum((jax.vmap(model)(x) - y) ** 2)
    bias = lambda y: trjax.minimize(error, model, (np.float16(X), y)).x.bias[0]
    value, gradient = jax.value_and_grad(bias)(jnp.float16(Y))
    assert value.dtype == gradient.dtype == jnp.float16
    close(np.float32(value), 0.25, 1e-3)
    close(np.float32(gradient[:, 0]), np.linalg.pinv(np.c_[X, np.ones(12)])[2], 1e-3)
