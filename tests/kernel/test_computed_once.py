"""A value is the same wherever it is used, though products fuse into sums."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from .compare import in_kernel, kernel_of

KNOWN = np.random.default_rng(1).normal(size=100)
VALUES = {
    "product": lambda u, w: u * w,
    "sum": lambda u, w: u * w - w,
    "partly known": lambda u, w: jnp.multiply(KNOWN, 0.3) * 0.7 + w,
    "complex": lambda u, w: ((u + 1j * w) * (w + 0.3j)).real,
    "matrix": lambda u, w: (u[:40] * w[:40])[:, None] + u[:35],
}
IDENTITIES = {
    "argmax": lambda x, k: x.ravel()[jnp.argmax(x)] == x.max(),
    "some entry is the largest": lambda x, k: jnp.any(x == x.max()),
    "least gap": lambda x, k: (x.max() - x).min() == 0,
    "reversed": lambda x, k: (x[::-1].max(0) - x).min(0) == 0,
    "fixed index": lambda x, k: jnp.any(x == x[7], 0),
    "computed index": lambda x, k: jnp.any(x - x[k] == 0, 0),
    "in a branch": lambda x, k: jnp.any(x == lax.cond(k > 9, x[::-1].min, x[::-1].max)),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", VALUES)
def test_a_value_equals_itself(name, dtype):
    """Each identity has its own inputs, so that the others do not keep its products from fusing."""

    def function(u, w, k):
        pairs = enumerate(IDENTITIES.items())
        return {key: holds(VALUES[name](u[i], w[i]), k) for i, (key, holds) in pairs}

    random = np.random.default_rng(0)
    u, w = random.normal(size=(2, 30, len(IDENTITIES), 100)).astype(dtype)
    results = in_kernel(function, u, w, random.integers(35, size=30))
    assert [key for key, holds in results.items() if not holds.all()] == []


def test_the_slope_of_a_maximum_is_that_of_its_entry():
    u, w = np.random.default_rng(0).normal(size=(2, 200, 100))
    largest = lambda scale, u, w: jnp.max(scale * u * w - w) + 1e-3 * jnp.sum(scale * u * w)
    slopes = in_kernel(jax.grad(largest), np.ones(200), u, w)
    expected = (u * w)[np.arange(200), np.argmax(u * w - w, 1)] + 1e-3 * np.sum(u * w, 1)
    np.testing.assert_allclose(slopes, expected, atol=1e-12)


def test_a_product_fuses_only_where_nothing_else_sees_it():
    above, below = np.full(3, 1 + 2.0**-30), np.full(3, 1 - 2.0**-30)
    tiny = 2.0**-60  # by which their product falls short of one, unless it is rounded
    for function, expected in [
        (lambda a, b: a * b - 1, -tiny),
        (lambda a, b: 1 - a * b, tiny),
        (lambda a, b: -(a * b) + 1, tiny),
        (lambda a, b: -1 - -(a * b), -tiny),
        (lambda a, b: jnp.where(a * b < 2, a * b - 1, 7), 0),
    ]:
        assert (in_kernel(function, above, below) == expected).all()


def test_llvm_is_given_no_choice_of_rounding():
    text = kernel_of(lambda x: (x @ x, 3 * x + x), [np.ones((1, 200))])[0].source.text
    assert "llvm.fma" in text and not re.search(r"\b(contract|reassoc|fast|fmuladd)\b", text)
