"""Outside a batch, a vector holds successive iterations of a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from .compare import assert_same, check, in_scalar_kernel, in_xla, kernel_of

RANDOM = np.random.default_rng(0)


def sweeps(x, matrix, places):
    """The last strip repeats entries, which a sum or an update in place must not count twice."""
    costly, padded = jnp.exp(jnp.sin(x)), jnp.pad(matrix, ((1, 2), (3, 1)), constant_values=2)
    return [
        (costly.sum(), (costly * costly.max()).min(), jnp.sum(x > 0), jnp.argmax(x), (x > 3).any()),
        (jnp.pad(x, (5, 11))[2:] * 2, x[::-1] + x, x[::3], jnp.concatenate([x, costly]) > 0.5),
        (x[places], x.at[places].add(costly), x.at[places].max(costly), x.at[3:-2].set(x[5:])),
        (matrix @ x, x[:35] @ matrix, matrix @ matrix.T, matrix.T @ matrix, matrix.max(0)),
        (padded[1:, 1:] - padded[:-1, :-1], jnp.cumsum(x), (matrix * costly).sum(1)),
        jax.lax.fori_loop(0, places[0] % 3 + 1, lambda _, x: jnp.roll(x, 1) + x.mean(), x),
    ]


@pytest.mark.parametrize(("size", "dtype"), [(37, "float64"), (64, "float64"), (1203, "float32")])
def test_sweeps_agree_with_xla(size, dtype):
    x, matrix = (RANDOM.normal(size=(2, *shape, size)).astype(dtype) for shape in ((), (35,)))
    inputs = x, matrix, RANDOM.integers(0, size, (2, size), np.int32)
    assert_same(in_scalar_kernel(sweeps, *inputs), in_xla(sweeps, *inputs), 64, size**0.5)


def test_a_sweep_has_vectors():
    kernel = kernel_of(lambda x: x * x + 1, [np.ones(100)], shared=[0])[0]
    assert kernel.target.has_vectors == ("x double>" in kernel.source.text)


def test_products_with_a_sparse_matrix():
    dense = RANDOM.normal(size=(40, 50)) * (RANDOM.random((40, 50)) < 0.1)
    matrix = sparse.BCOO.fromdense(dense, nse=400)  # which pads it

    def products(x):
        columns = jax.vmap(lambda column: matrix @ column)(x.T)
        return columns, matrix @ x, jax.grad(lambda x: jnp.sum((matrix @ x) ** 2))(x[:, 0])

    check(products, RANDOM.normal(size=(3, 50, 5)), ulps=16, scale=10)
