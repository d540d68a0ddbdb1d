"""Run by test_batch.py: a batch over two devices, in one process or as one of two."""

import contextlib
import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import trjax  # noqa: E402


def lane(p, shared):
    """x = log(p * shared), where that exists."""
    return trjax.minimize(lambda x: jnp.exp(x) - p * shared * x, 0.0)


def total(p, shared, mapping):
    solution = mapping(lane, (0, None))(p, shared)
    return jnp.sum(solution.x, where=solution.success), solution


assert len(jax.devices()) == 2
p = np.r_[-1, np.linspace(1, 3, 1000)]
gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True), static_argnums=2)
compiled = gradient.lower(p, 2.0, trjax.batch).compile()
(by_p, by_shared), solution = compiled(p, 2.0)
assert np.asarray(solution.success).tolist() == [False] + [True] * 1000
np.testing.assert_allclose(np.asarray(solution.x)[1:], np.log(2 * p[1:]), rtol=1e-10)
np.testing.assert_allclose(by_p, np.r_[0, 1 / p[1:]], rtol=1e-10)
np.testing.assert_allclose(by_shared, 500, rtol=1e-10)


def collectives_of(compiled):
    """The computations that communicate."""
    assert 'custom_call_target="trjax_' in compiled.as_text()  # each device runs a kernel
    blocks = compiled.as_text().split("\n}\n")
    return [each for each in blocks if re.search(r" (all-\w+|collective-\w+)(-start)?\(", each)]


assert ["ENTRY" in each for each in collectives_of(compiled)] == [True]

streamed = trjax.batch(lambda a: a**2, chunk_size=301)(p)
np.testing.assert_array_equal(streamed, p**2)

if len(sys.argv) == 1:  # lanes that the user has spread

    def spread(kind):
        mesh = jax.make_mesh((2,), ("lanes",), axis_types=(kind,))
        return jax.device_put(p[1:5], jax.NamedSharding(mesh, jax.P("lanes")))

    answer, kinds = lambda p: lane(p, 1.0).x, jax.sharding.AxisType
    np.testing.assert_allclose(jax.vmap(answer)(spread(kinds.Auto)), np.log(p[1:5]), atol=1e-10)
    np.testing.assert_array_equal(trjax.batch(jnp.square)(spread(kinds.Explicit)), p[1:5] ** 2)

    def shared_and_own(p, shared):
        """The same answer, by a fit that has bounds, a closure, a loop and a rule of its own."""
        factor = lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * shared**0.5, p + 0 * x)
        residual = lambda x: jnp.logaddexp(x, shared) - jnp.log(factor(x) + jnp.exp(shared))
        return trjax.least_squares(residual, 0.0, lower=-p).x

    lanes, mapped = spread(kinds.Explicit), jax.vmap(shared_and_own, (0, None))
    specs = {"in_specs": (jax.P("lanes"), jax.P()), "out_specs": jax.P("lanes")}
    for each in (mapped, jax.shard_map(mapped, mesh=lanes.sharding.mesh, **specs)):
        summed = lambda *inputs, each=each: (jnp.sum(x := each(*inputs)), x)
        program = jax.jit(jax.grad(summed, (0, 1), has_aux=True))
        with contextlib.nullcontext() if each is mapped else jax.set_mesh(lanes.sharding.mesh):
            (by_p, by_shared), x = program(lanes, 2.0)
            assert not collectives_of(jax.jit(each).lower(lanes, 2.0).compile())
        np.testing.assert_allclose(x, np.log(2 * p[1:5]), rtol=1e-10)
        np.testing.assert_allclose(by_p, 1 / p[1:5], rtol=1e-10)
        np.testing.assert_allclose(by_shared, 2, rtol=1e-10)
        assert x.sharding.spec == jax.P("lanes")

    def widths(p):
        problem = trjax.Problem(lambda x: (x * p) ** 2 / 2)
        solution = trjax.solve(problem, 1.0, errors=True)
        return solution.errors + trjax.profile(problem, solution.x, 0.682689492)[1]

    np.testing.assert_allclose(jax.jit(jax.vmap(widths))(lanes), 2 / p[1:5], rtol=1e-6)
print("agreed")
