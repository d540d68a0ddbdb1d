import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import trjax
from trjax import Status
from trjax.run.lanes import Loop, run_loop

from ..helpers import close, rosenbrock


@pytest.mark.parametrize("lanes", [0, 1, 7, 101])
def test_the_pool_gives_each_lane_its_own_result_under_nested_vmap(lanes):
    counting = Loop(
        begin=lambda inputs: (0 * inputs["limit"], inputs["shared"][0]),
        running=lambda inputs, state: state[0] < inputs["limit"],
        advance=lambda inputs, state: (
            jnp.minimum(state[0] + 1, inputs["limit"]),
            state[1] + jnp.where(state[0] < inputs["limit"], inputs["rate"], 0),
        ),
        footprint=10**9,  # the narrowest pool
        read=None,
        refills=True,
    )

    def lane(limit, rate):
        return run_loop(counting, {"limit": limit, "rate": rate, "shared": jnp.ones(3)})[1]

    limits, rates = np.random.default_rng(0).integers(0, 30, lanes), np.array([1.0, 2.0, 5.0])
    found = jax.jit(jax.vmap(jax.vmap(lane, (0, None)), (None, 0)))(limits, rates)
    np.testing.assert_array_equal(found, 1 + rates[:, None] * limits)


def solve_lane(start, limit):
    return trjax.minimize(rosenbrock, start, max_steps=limit, upper=1.5)


def test_the_native_path_is_taken_and_agrees_with_the_plain_one(monkeypatch):
    starts = np.random.default_rng(0).uniform(-2, 1.5, (600, 3))
    limits = np.where(np.arange(600) % 3, 100, 2)
    fields = lambda s: (s.x, s.status, s.steps)
    batch = lambda: jax.jit(lambda *inputs: fields(jax.vmap(solve_lane)(*inputs)))
    native = batch().lower(starts, limits).compile()
    assert 'xla_cpu_small_call="true"' in native.as_text()
    monkeypatch.setenv("TRJAX_NATIVE", "0")
    jax.clear_caches()
    assert "xla_cpu_small_call" not in batch().lower(starts, limits).as_text()
    x, status, steps = batch()(starts, limits)
    jax.clear_caches()
    close(native(starts, limits)[0], x, 1e-9)
    assert np.all(status == np.where(limits == 2, Status.MAX_STEPS, Status.CONVERGED))
    assert np.all(steps[::3] == 2)
    close(x[limits > 2], 1)


def test_the_largest_native_size():
    target = np.arange(32.0)
    function = lambda x, scale: jnp.sum(jnp.cosh((x - target) / 9)) * scale
    close(jax.vmap(lambda s: trjax.minimize(function, np.zeros(32), s).x)(jnp.ones(2))[1], target)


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


def test_constants_reach_the_native_path():
    """Under the caller's jit they are folded, and XLA aborts on a parameter left unread."""
    data = np.random.default_rng(0).normal(size=(64, 30))

    def energy(z, noisy, weight):
        return jnp.sum((z - noisy) ** 2) + weight * jnp.sum(z**2)

    lanes = lambda weight: jax.vmap(lambda y: trjax.minimize(energy, y, (y, weight)).x)(data)
    close(jax.jit(lanes)(3.0), data / 4)


def test_an_objective_that_cannot_run_natively_goes_through_the_pool():
    def gamma(shape, slope):
        return jax.scipy.special.gammaln(shape) - slope * shape

    shapes = np.random.default_rng(0).uniform(0.5, 30, 600)
    fit = lambda slope: trjax.minimize(gamma, 1.0, slope, lower=0.01).x
    close(jax.jit(jax.vmap(fit))(scipy.special.digamma(shapes)), shapes)


def test_an_objective_that_indexes_runs_natively():
    groups = np.arange(12) % 3
    counts = np.random.default_rng(0).uniform(1, 9, (4, 12))

    def poisson(x, counts):
        logs = jnp.zeros(3).at[np.array([2, 0, 1])].set(x)[groups]
        return jnp.sum(jnp.exp(logs) - counts * logs)

    fit = lambda counts: trjax.minimize(poisson, np.zeros(3), counts).x
    compiled = jax.jit(jax.vmap(fit)).lower(counts).compile()
    assert " scatter(" not in compiled.as_text()
    close(compiled(counts), np.log(counts.reshape(4, 4, 3).mean(1))[:, [2, 0, 1]])


@pytest.mark.thorough
def test_enough_lanes_on_a_polyhedron_run_natively():
    points = np.random.default_rng(0).normal(size=(16, 16, 3))
    rows = trjax.sets.Polyhedron(np.diff(np.eye(3), axis=0), lower=0)
    distance = lambda x, y: jnp.sum((x - y) ** 2)
    fit = lambda y: trjax.minimize(distance, np.zeros(3), y, constraints=rows).x
    assert "xla_cpu_small_call" not in jax.jit(jax.vmap(fit)).lower(points[0]).as_text()
    lowered = jax.jit(jax.vmap(jax.vmap(fit))).lower(points)
    assert "xla_cpu_small_call" in lowered.as_text()
    isotonic = lambda y: scipy.optimize.isotonic_regression(y).x
    close(lowered.compile()(points), np.apply_along_axis(isotonic, -1, points))
