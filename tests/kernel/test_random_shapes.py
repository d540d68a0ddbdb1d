"""Seeded random chains of operations on arrays of random shapes, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.kernel import unrolling

from .compare import check

EXTENTS = [1, 2, 3, 5, 8, 12, 33, 40]


def random_step(rng, x, other):
    """Linear or piecewise linear in `x`, with whole numbers as factors, so that it is exact."""
    axis, extent = int(rng.integers(x.ndim)), int(rng.choice(EXTENTS))
    length, order = x.shape[axis], rng.permutation(x.ndim)
    numbers = lambda *shape: jnp.resize(other, shape) if rng.random() < 0.5 else known(*shape)
    known = lambda *shape: rng.integers(-2, 3, shape).astype(float)
    index = (numbers(extent) * 7).astype("int32")
    at = (slice(None),) * axis + (index,)
    replaced = (*x.shape[:axis], extent, *x.shape[axis + 1 :])
    start, step = int(rng.integers(length)), int(rng.integers(1, 4))
    scanned = lambda: lax.scan(lambda c, row: (row - c, c), x[0], x, reverse=step == 1)[1]
    steps = [
        lambda: x.transpose(order),
        lambda: x.reshape([x.shape[k] for k in order]),
        lambda: x.reshape(length, -1),
        lambda: jnp.expand_dims(x, axis) * numbers(min(extent, 3), *[1] * (x.ndim - axis)),
        lambda: lax.slice_in_dim(x, start, length, step, axis),
        lambda: jnp.concatenate([x, numbers(*replaced), jnp.flip(x, axis)], axis),
        lambda: lax.pad(x, 1.0, [(step, 0, step % 2) if k == axis else (0, 0, 0) for k in order]),
        lambda: x - jnp.sum(x, axis, keepdims=True),
        lambda: jnp.atleast_1d(jnp.sum(x, tuple(order[:step]))),
        lambda: jnp.cumsum(x, axis),
        lambda: jnp.tensordot(x, numbers(length, extent), (axis, 0)),
        lambda: jax.vmap(jnp.matmul)(x.reshape(len(x), 1, -1), numbers(len(x), x[0].size, 2)),
        lambda: x.at[at].get(mode="fill", fill_value=1),
        lambda: x.at[at].add(x.at[at].get(mode="clip")),
        lambda: jax.vmap(lambda row, k: row.ravel()[k])(x, (numbers(len(x)) * 2).astype("int32")),
        lambda: jax.vmap(lambda row, k: row.ravel().at[k].set(5))(x, numbers(len(x)).astype(int)),
        lambda: lax.dynamic_slice_in_dim(x, index[0], length - start, axis),
        lambda: jnp.where(x > numbers(*x.shape), x, -2 * x),
        lambda: jnp.sort(x, axis),
        lambda: jax.vmap(lambda row: lax.while_loop(lambda r: r.sum() > 0, lambda r: r - 9, row))(
            lax.stop_gradient(jnp.clip(x, -20, 20))
        ),
        scanned,
    ]
    return steps[rng.integers(len(steps))]()


def check_seed(seed, monkeypatch):
    def chain(x, other):
        rng = np.random.default_rng(seed)
        for _ in range(5):
            x = random_step(rng, x if x.size < 1500 and x.ndim < 5 else x.ravel()[:70], other)
        return x

    def function(x, other):
        value, pull = jax.vjp(lambda x: chain(x, other), x)
        return value, pull(jnp.sign(value))

    monkeypatch.setattr(unrolling, "LIMITS", unrolling.LIMITS[seed % 4 :])
    rng = np.random.default_rng([seed, 1])
    shape = rng.choice(EXTENTS, rng.integers(1, 3))
    inputs = [rng.integers(-3, 4, (6, *each)).astype(float) for each in (shape, [7])]
    shared = [[], [], [0], [1]][seed % 4]
    check(function, *(x[0] if k in shared else x for k, x in enumerate(inputs)), shared=shared)


@pytest.mark.parametrize("seed", range(12))
def test_random_shapes(seed, monkeypatch):
    check_seed(seed, monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12, 60))
def test_more_random_shapes(seed, monkeypatch):
    check_seed(seed, monkeypatch)
