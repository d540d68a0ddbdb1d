"""A jitted function with a loop, called in several places, is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from .compare import check, kernel_of


@jax.jit
def halved(x, limits):
    """It never ends if a limit is negative."""
    goes_on = lambda carry: jnp.any(jnp.abs(carry[0]) > limits)
    x, count = lax.while_loop(goes_on, lambda carry: (carry[0] / 2, carry[1] + 1), (x, 0))
    return x.at[0].add(1), count, count > 2, limits


@jax.jit
def twice(x, limits):
    return halved(halved(x, limits)[0] * 8, limits)[0]


def calls(x, own, shared):
    first = halved(x, shared)
    guarded = lax.cond(own[0] > 0, lambda: halved(x, own)[0], lambda: x)
    repeated = lax.scan(lambda y, _: (twice(y, shared) + x, None), x, length=40)[0]
    return first, guarded, repeated, twice(shared, shared), x.at[1].set(first[0][0]), x


@pytest.mark.parametrize("size", [3, 100])
def test_under_masks_in_loops_and_on_shared_data(size):
    random = np.random.default_rng(0)
    x, shared = random.normal(size=(9, size)) * 20, random.uniform(1, 2, size)
    own = random.uniform(1, 2, (9, size)) * (-1) ** np.arange(9)[:, None]
    check(calls, x, own, shared, shared=(2,), ulps=4, scale=1.0)


def test_more_calls_add_no_copy():
    def copies(count):
        function = lambda x: [halved(x + k, jnp.ones(3))[0] for k in range(count)]
        return kernel_of(function, [np.ones((2, 3))])[0].source.text.count("fcmp")

    assert copies(5) == copies(1) > 0


@pytest.mark.parametrize("shared", [(), (0, 1)])
def test_no_vector_of_flags_is_an_argument(shared):
    """With AVX-512, LLVM 22 aborts on some long programs that pass one."""
    text = kernel_of(twice, [np.ones((3, 3))] * 2, shared)[0].source.text
    headers = [line for line in text.splitlines() if line.startswith("define")]
    assert any("@routine" in each for each in headers)
    assert not any("x i1>" in each for each in headers)
