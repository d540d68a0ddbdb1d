"""XLA aborts on an operation that a native function lacks, so each kind is compiled here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.linalg.closures import Closed
from trjax.linalg.kernel import can_run_natively, natively
from trjax.linalg.native_form import in_native_form

ELEMENTWISE = """acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log
    log1p logistic round rsqrt sign sin sinh sqrt tan tanh""".split()  # noqa: SIM905


def elementwise(a, b):
    outputs = [getattr(lax, name)(a) for name in ELEMENTWISE]
    return [*outputs, lax.acosh(1 + a), lax.atan2(a, a[::-1]), a ** a[::-1], a % 0.3]


def products(a, b):
    three = jnp.stack([a, 2 * a, a**2])
    return [
        a @ b,
        a @ b[:, 0],
        a[0] @ b,
        a[0] @ a[-1],
        a.T @ a[:, 0] + 1,
        a[:1] @ b[:, :1],
        jnp.einsum("kij,kij->k", three, three),
        jnp.einsum("kij,jl->lik", three, b),
        jnp.einsum("kij,ij->k", three, a),
        lax.dot_general(a[0], b[0], (((), ()), ((), ()))),
    ]


def sums(a, b):
    three = a[:, :, None] * b[0]
    running = [jnp.cumsum(a, axis=1), lax.cumsum(b, reverse=True)]
    return [*running, a.sum(0), a.sum(1), three.sum(1), three.sum((0, 2)), a.max(1), a.argmin(0)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("function", "sizes"),
    [(elementwise, (5, 70, 1))]
    + [
        (each, sizes)
        for each in (products, sums)
        for sizes in [(1, 2, 1), (3, 130, 2), (99, 40, 9)]
    ],
)
def test_a_rewritten_program_gives_the_same_numbers(function, sizes, dtype):
    random = np.random.default_rng(0)
    a, b = (random.uniform(0.1, 0.9, (3, *each)).astype(dtype) for each in (sizes[:2], sizes[1:]))
    closed = Closed(function, a[0], b[0])
    assert can_run_natively(closed, 10**6)
    call = lambda a, b: natively(lambda closed, a, b: closed(a, b), in_native_form(closed), a, b)
    found, expected = jax.jit(jax.vmap(call))(a, b), jax.jit(jax.vmap(function))(a, b)
    for one, other in zip(found, expected, strict=True):
        assert one.dtype == other.dtype
        np.testing.assert_allclose(one, other, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sort(x[:3]),
        lambda x: jnp.max(x),
        lambda x: jnp.sum(x),
        lambda x: x @ x,
        lambda x: x[:4].astype(int) @ x[:4].astype(int),
        lambda x: (1j * x[:4]) @ x[:4],
    ],
)
def test_what_needs_a_library_takes_the_plain_path(function):
    assert not can_run_natively(Closed(function, jnp.ones(4096)), 10**6)
