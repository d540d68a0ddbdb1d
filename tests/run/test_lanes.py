import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax.run import lanes as pool
from trjax.run.operation import planned
from trjax.run.plan import Loop

from ..helpers import close, rosenbrock


@pytest.mark.parametrize("lanes", [0, 1, 7, 101])
def test_each_lane_gets_its_own_result_under_nested_vmap(lanes, route, monkeypatch):
    monkeypatch.setattr(pool, "_CPU_LIMITS", (4, 0))
    counting = Loop(
        begin=lambda inputs: (0 * inputs["limit"], inputs["shared"][0]),
        running=lambda inputs, state: state[0] < inputs["limit"],
        advance=lambda inputs, state: (
            jnp.minimum(state[0] + 1, inputs["limit"]),
            state[1] + jnp.where(state[0] < inputs["limit"], inputs["rate"], 0),
        ),
    )

    def lane(limit, rate):
        inputs = {"limit": limit, "rate": rate, "shared": jnp.ones(3)}
        return planned(counting, lambda inputs, state: state[1], inputs)()

    limits, rates = np.random.default_rng(0).integers(0, 30, lanes), np.array([1.0, 2.0, 5.0])
    found = jax.jit(jax.vmap(jax.vmap(lane, (0, None)), (None, 0)))(limits, rates)
    np.testing.assert_array_equal(found, 1 + rates[:, None] * limits)


def test_history_under_jit_and_vmap():
    starts = np.array([[-1.2, 1], [1, 1], [0.9, 0.9], [np.nan, 0]])
    keywords = {"history": "iterates", "max_steps": 40}
    solution = jax.jit(jax.vmap(lambda x: trjax.minimize(rosenbrock, x, **keywords)))(starts)
    history = solution.history
    assert history.x.shape == (4, 40, 2)
    np.testing.assert_array_equal(history.valid, np.arange(40) < solution.steps[:, None])
    np.testing.assert_array_equal(history.value[0, solution.steps[0] - 1], solution.value[0])
    close(jax.vmap(rosenbrock)(history.x[0]), history.value[0], 1e-12)
    moved = np.any(np.diff(history.x[0], axis=0, prepend=starts[:1]) != 0, axis=1)
    np.testing.assert_array_equal(moved, history.accepted[0])
    plain = trjax.minimize(rosenbrock, starts[0])
    assert plain.history is None and plain.steps == solution.steps[0]
    close(plain.x, solution.x[0], 1e-14)
    assert (
        "3 of 4 lanes CONVERGED" in solution.message
        and "1 of 4 lanes NONFINITE" in solution.message
    )


def test_data_that_are_constants_of_the_callers_jit(route):
    data = np.random.default_rng(0).normal(size=(64, 30))

    def energy(z, noisy, weight):
        return jnp.sum((z - noisy) ** 2) + weight * jnp.sum(z**2)

    lanes = lambda weight: jax.vmap(lambda y: trjax.minimize(energy, y, (y, weight)).x)(data)
    close(jax.jit(lanes)(3.0), data / 4)
