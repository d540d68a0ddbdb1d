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
    outputs += [jax.jvp(jnp.tanh, (a,), (a,))[1], jnp.polyval(a[0, :4], a), jnp.copysign(a, -a)]
    return [*outputs, lax.acosh(1 + a), lax.atan2(a, a[::-1]), a ** a[::-1], a % 0.3]


def complex_numbers(a, b):
    z = lax.complex(a, a[::-1])
    names = "acos acosh asin asinh atan atanh conj cos cosh exp expm1 log log1p logistic rsqrt sign"
    outputs = [getattr(lax, name)(z) for name in f"{names} sin sinh sqrt tan tanh".split()]
    return [*outputs, z.real, z.imag, abs(z), z**z, 1 / z, z.sum(1), z.at[np.array([1, 1])].add(1j)]


def indexing(a, b):
    # Traced, with repeats, and out of range on both sides.
    index = jnp.floor(16 * a[0, :12]).astype(int) - 8
    outputs = [a[index], a[index, index], a[:, index.reshape(3, 4)], jnp.tile(a, (2, 1))]
    outputs.append(jnp.take(a, index, axis=0, fill_value=7))
    for mode in ("drop", "clip"):
        for kind in ("add", "subtract", "multiply", "min", "max"):
            outputs.append(getattr(a.at[index, 2:7], kind)(b[:12] / 100, mode=mode))
    outputs += [a.at[1].set(2), a.at[1:3, ::2].set(b[0, 0]), a.at[...].add(1), a.at[9].set(1)]
    outputs += [(a > 0.5).at[index].set(True), index.at[index].add(1)]
    outputs.append(jax.vmap(lambda row, at: row.at[at].add(1))(a, index[:10].reshape(5, 2) % 3))
    return [*outputs, jax.hessian(lambda x: jnp.sum(x.at[2].set(x[0])[index % 5] ** 3))(b[0])]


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
    running = [jnp.cumsum(a, axis=1), lax.cumsum(b, reverse=True), jnp.cumprod(1 + b / 9, axis=0)]
    return [*running, a.sum(0), a.sum(1), three.sum(1), three.sum((0, 2)), a.max(1), a.argmin(0)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("function", "sizes"),
    [(each, (5, 70, 5)) for each in (elementwise, complex_numbers, indexing)]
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
        lambda x: x[:3].at[1].apply(jnp.exp),
        lambda x: jnp.max(x),
        lambda x: jnp.sum(x),
        lambda x: x @ x,
        lambda x: x[:4].astype(int) @ x[:4].astype(int),
        lambda x: (1j * x[:4]) @ x[:4],
    ],
)
def test_what_needs_a_library_takes_the_plain_path(function):
    assert not can_run_natively(Closed(function, jnp.ones(4096)), 10**6)
