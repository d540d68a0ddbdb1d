import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import trjax
from trjax import models, steps

from ..helpers import close, equations_of, rosenbrock

START = {"x": jnp.array([-1.2, 1.0]), "free": [0.5, 2.0]}


def loss(params):
    return rosenbrock(params["x"]) + params["free"][0] ** 2 + (params["free"][1] - 3) ** 2


def trained(optimiser, count=60):
    value_and_grad = optax.value_and_grad_from_state(loss)

    def turn(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, for_another=1
        )
        row = (value, optax.tree.norm(updates), optax.tree.get(state, "accepted"))
        return (optax.apply_updates(params, updates), state), row

    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), START)
    return jax.lax.scan(turn, (params, optimiser.init(params)), length=count)


def test_its_iterates_are_those_of_the_solver_and_a_rejection_is_zero():
    radius = trjax.radius.Recursive(initial=1.0)
    chain = optax.chain(optax.zero_nans(), trjax.optax.trust_region(radius=radius))
    (params, _), (values, lengths, accepted) = trained(chain)
    close(params["x"], 1)
    assert not accepted[:20].all() and np.all((lengths == 0) == ~accepted)
    solver = trjax.TrustRegion(step=steps.CG(), radius=radius)
    alone = trjax.minimize(loss, START, solver=solver, history=True, max_steps=12)
    close(values[1:13], alone.history.value, 1e-6)


def test_a_schedule_limits_the_radius_of_a_secant_model_within_bounds():
    schedule = optax.linear_schedule(0.01, 0.5, 20)
    optimiser = optax.inject_hyperparams(trjax.optax.trust_region)(
        models.LBFGS(), max_radius=schedule, upper=2.5
    )
    (params, _), (_, lengths, _) = trained(optimiser, 150)
    assert np.all(lengths <= schedule(np.arange(150)) * (1 + 1e-6))
    close([*params["x"], *params["free"]], [1, 1, 0, 2.5], 1e-6)


def test_minibatches_are_judged_on_their_own_data():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(40, 16, 3)).astype("f4")
    # Each batch's loss has another offset, which would wreck a ratio across batches.
    batches = (inputs, inputs @ np.float32([1, -2, 3]), 100 * random.random(40, "f4"))
    model = eqx.nn.Linear(3, "scalar", dtype=jnp.float32, key=jax.random.key(0))
    error = lambda model, x, y, offset: jnp.mean((jax.vmap(model)(x) - y) ** 2) + offset
    optimiser = trjax.optax.trust_region(initial_radius=0.01)

    def turn(carry, batch):
        (model, state), extra = carry, dict(zip(("x", "y", "offset"), batch, strict=True))
        value, grad = jax.value_and_grad(error)(model, **extra)
        updates, state = optimiser.update(
            grad, state, model, value=value, grad=grad, value_fn=error, **extra
        )
        return (eqx.apply_updates(model, updates), state), state.ratio

    (model, _), ratios = jax.lax.scan(turn, (model, optimiser.init(model)), batches)
    close(model.weight[0], (1, -2, 3), 1e-4)
    close(ratios[:6], 1, 0.01)


def test_it_forms_no_matrix_and_names_what_is_missing():
    optimiser, x = trjax.optax.trust_region(), jnp.zeros(200)
    update = lambda x: optimiser.update(x, optimiser.init(x), x, value_fn=rosenbrock)
    sizes = [each.aval.size for row in equations_of(update, x) for each in row.outvars]
    assert max(sizes) < 10 * len(x)
    with pytest.raises(TypeError, match="value_fn"):
        optimiser.update(x, optimiser.init(x), x)
    with pytest.raises(ValueError, match="other parameters"):
        optimiser.update(x, optimiser.init(x[1:]), x, value_fn=rosenbrock)
