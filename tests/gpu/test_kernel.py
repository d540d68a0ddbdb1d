"""A GPU's kernel in the simulator: its queue, its memory and its numbers.

`pytest --simulate tests/kernel tests/contract` runs those suites the same way.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..helpers import close, rosenbrock
from ..kernel.compare import assert_same, in_kernel, kernel_of
from .simulated import Simulated, simulate

TIMES = np.linspace(0, 1, 200)


def compiled(function, *arguments):
    """Lowered anew, and so for the target of the moment."""
    return jax.jit(lambda *arguments: function(*arguments)).lower(*arguments).compile()


def valley(start, limit):
    found = trjax.minimize(rosenbrock, start, max_steps=limit)
    return found.x, found.status, found.steps


def decay(curve, times):
    return trjax.least_squares(lambda x: x[0] * jnp.exp(-x[1] * times) - curve, np.ones(2)).x


def test_a_lane_does_not_depend_on_its_neighbours_the_grid_or_the_order(monkeypatch):
    starts = np.random.default_rng(0).uniform(-2, 2, (333, 2))
    starts[::7], limits = np.nan, np.resize([0, 3, 100, 100], 333)
    expected = list(map(np.asarray, compiled(jax.vmap(valley), starts, limits)(starts, limits)))
    close(expected[0][expected[1] == Status.CONVERGED], 1)
    assert {*expected[1]} == {Status.CONVERGED, Status.MAX_STEPS, Status.NONFINITE}
    for count, threads, order in [(333, 64, "backward"), (333, 192, 5), (33, 2**16, "forward")]:
        target = simulate(monkeypatch, Simulated(threads, order))
        chosen = np.random.default_rng(threads).permutation(333)[:count]
        inputs = starts[chosen], limits[chosen]
        found = list(map(np.asarray, compiled(jax.vmap(valley), *inputs)(*inputs)))
        assert_same(found, [each[chosen] for each in expected])
        assert len(target.launches[0].instructions) == min(threads, 64 * -(-count // 64))


def test_a_thread_that_finishes_takes_the_next_problem(monkeypatch):
    """One lane in eight is a hundred times as long. A warp that waited would be a seventh busy."""
    target = simulate(monkeypatch, Simulated(order="forward"))
    limits = np.resize([1] * 7 + [100], 8192)
    lane = lambda limit: trjax.minimize(lambda x: x**4 + jnp.exp(-x * 1e-9), 1e70, max_steps=limit)
    steps = compiled(jax.vmap(lambda limit: lane(limit).steps), limits)(limits)
    assert np.array_equal(steps, limits)
    (counts,) = target.launches
    assert counts.instructions.sum() > 0.7 * 32 * counts.issued.sum()


def test_nested_batches_read_shared_data_and_have_derivatives(monkeypatch):
    target = simulate(monkeypatch, Simulated(order=3))
    rates, stretches = np.linspace(0.5, 2, 40), np.array([1, 2, 4])

    def total(heights):
        curves = heights[:, None] * np.exp(-rates[:, None] * TIMES)
        fits = jax.vmap(jax.vmap(decay, (None, 0)), (0, None))(curves, stretches[:, None] * TIMES)
        return jnp.sum(fits[..., 0] ** 2), fits

    heights = np.linspace(1, 3, 40)
    gradient, fits = compiled(jax.grad(total, has_aux=True), heights)(heights)
    close(fits[..., 1], rates[:, None] / stretches)
    close(gradient, 6 * heights)
    assert target.launches


def test_devices_solve_their_own_lanes(monkeypatch):
    target = simulate(monkeypatch, Simulated(order=4))
    logarithm = lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0).x
    mesh, lanes, p = jax.make_mesh((1,), ("lanes",)), jax.P("lanes"), np.linspace(1, 3, 70)
    spread = jax.shard_map(jax.vmap(logarithm), mesh=mesh, in_specs=lanes, out_specs=lanes)
    placed = jax.device_put(p, jax.NamedSharding(mesh, lanes))
    for function, given in [(spread, placed), (trjax.batch(logarithm, chunk_size=32), p)]:
        target.launches.clear()
        close(function(given), np.log(p))
        assert target.launches


def test_threads_in_different_branches_share_no_bytes():
    def reversed_sum(dtype):
        return lambda x: jnp.sum(jnp.cumsum((x > 0).astype(dtype))[::-1] * np.arange(100.0))

    branches = [reversed_sum(each) for each in ("int8", "int16", "float32", "float64")]
    x, which = np.random.default_rng(0).normal(size=(200, 100)), np.arange(200) % 4
    choose = lambda x, which: jax.lax.switch(which, branches, x)
    found = in_kernel(choose, x, which, target=Simulated())
    assert np.array_equal(found, np.cumsum(x > 0, 1)[:, ::-1] @ np.arange(100.0))


def test_scratch_memory_is_bounded_by_the_grid_and_holds_no_shared_data():
    def kernel(points):
        cost = lambda scale, times: jnp.sum(
            jnp.exp(-scale * times) / jnp.sum(jnp.cos(scale * times))
        )
        return kernel_of(cost, [np.ones(1), np.ones(points)], [1], target=trjax.kernel.CUDA())[0]

    short, long = kernel(100), kernel(100_000)
    assert short.source.scratch == long.source.scratch <= 16
    threads = lambda bytes, lanes: long.target.threads(long.source._replace(scratch=bytes), lanes)
    assert [threads(16, lanes) for lanes in (1, 65, 10**6, 10**9)] == [64, 128, 2**16, 2**16]
    assert 2**20 * threads(2**20, 10**9) == 2**31


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_subnormal_numbers_are_kept(dtype):
    x = (np.finfo(dtype).smallest_subnormal * np.array([1, 3, 1000, 2**22])).astype(dtype)
    names = "log", "log2", "log1p", "sqrt", "cbrt", "sin", "tanh", "expm1"
    functions = lambda x, y: [
        *(getattr(jnp, name)(x) for name in names),
        *(x**y, x * 3, jax.lax.lgamma(x)),
    ]
    found = in_kernel(functions, x, np.full(4, 0.25, dtype), target=Simulated())
    wide = x.astype(np.longdouble)
    expected = [*(getattr(np, name)(wide) for name in names), wide**0.25, wide * 3, -np.log(wide)]
    assert_same(found, [each.astype(dtype) for each in expected], ulps=4)
