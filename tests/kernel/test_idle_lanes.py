"""What a lane computes in a branch or a loop that it did not ask for can do no harm."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from .compare import check, in_kernel
from .test_elementwise import pairs


def guarded(a, n):
    overflows = (a == jnp.iinfo(a.dtype).min) & (n == ~a.dtype.type(0))
    digits = lambda carry: (lax.div(carry[0], a.dtype.type(2)), carry[1] + a // carry[0])
    long = jnp.arange(50, dtype=a.dtype)
    return {
        "short": lax.cond(n == 0, lambda: a, lambda: 100 // n),
        "remainder": lax.cond(n != 0, lambda: lax.rem(a, n), lambda: a),
        "long": lax.cond(n == 0, lambda: long, lambda: (long + a) // n),
        "overflow": lax.cond((n == 0) | overflows, lambda: a, lambda: lax.div(a, n)),
        "loop": lax.while_loop(lambda carry: carry[0] != 0, digits, (n, a))[1],
        "gcd": jnp.gcd(a % 100, n % 100),
    }


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint32", "uint64"])
def test_guarded_divisions(dtype):
    check(guarded, *pairs(dtype))


def test_constants_at_which_a_processor_traps():
    """XLA defines these, but some of its versions die of them."""
    lowest = np.iinfo("int32").min
    divisions = lambda x: [
        f(a, np.int32(b))
        for f in (lax.div, lax.rem)
        for b in (0, -1)
        for a in (x, np.int32(lowest))
    ]
    found = np.ravel(in_kernel(divisions, np.array([lowest], "int32")))
    assert found.tolist() == [-1, -1, *[lowest] * 4, 0, 0]


def test_guarded_indices():
    def function(x, k):
        place = x.at[k]
        options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        inside = lambda: place.set(2 * place.get(**options), **options)
        return lax.cond((k >= 0) & (k < len(x)), inside, lambda: x)

    indices = np.array([0, 49, 50, -1, 2**31 - 1, -(2**31), 7], "int32")
    check(function, np.arange(350.0).reshape(7, 50), indices)
