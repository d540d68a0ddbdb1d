"""Run by test_batch.py: a batch over two devices, in one process or as one of two."""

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

blocks = compiled.as_text().split("\n}\n")
collectives = [each for each in blocks if re.search(r" (all-\w+|collective-\w+)(-start)?\(", each)]
assert collectives and all("ENTRY" in each for each in collectives)

streamed = trjax.batch(lambda a: a**2, chunk_size=301)(p)
np.testing.assert_array_equal(streamed, p**2)
print("agreed")
