"""Poles, cuts, infinities and long sums, and what the kernel refuses rather than get wrong."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from trjax.kernel import Unsupported
from trjax.kernel.mathematics import FUNCTIONS, complex_numbers

from .compare import assert_same, check, in_kernel, in_xla, kernel_of, listing_of

FINITE = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, 3.0, -2.5]
EDGES = [*FINITE, 800.0, -800.0, 1e30, np.inf, -np.inf, np.nan]
WITH_POLES = ["digamma", "polygamma", "zeta"]
BINARY = ["atan2", "pow", "polygamma", "zeta", "add", "sub", "mul", "div", "eq", "ne"]


def applied(names):
    functions = {name: getattr(lax, name) for name in names if hasattr(lax, name)}
    return lambda a, b: {k: f(a, b) if k in BINARY else f(a) for k, f in functions.items()}


def all_pairs(values):
    return np.array(list(itertools.product(values, repeat=2))).T


def test_real_functions_agree_with_xla_at_every_edge():
    names = [name for name in (*FUNCTIONS, "pow", "rsqrt") if name not in WITH_POLES]
    check(applied(names), *all_pairs(EDGES), ulps=1000, scale=1.0)


@pytest.mark.parametrize(
    ("names", "values"),
    [
        (WITH_POLES, FINITE),
        (complex_numbers.FUNCTIONS, [complex(*pair) for pair in all_pairs(FINITE[:6]).T]),
    ],
    ids=["poles", "complex"],
)
def test_other_functions_agree_wherever_xla_is_finite(names, values):
    found, expected = (run(applied(names), *all_pairs(values)) for run in (in_kernel, in_xla))
    where_finite = lambda tree: {k: x[np.isfinite(expected[k])] for k, x in tree.items()}
    assert_same(where_finite(found), where_finite(expected), ulps=1e4, scale=1.0)


def test_poles_are_as_in_scipy():
    def poles(module, x):
        return (
            module.digamma(x),
            module.polygamma(1, x),
            module.polygamma(2, x),
            module.zeta(3.0, x),
        )

    x = np.array([0.0, -1.0])
    np.testing.assert_array_equal(
        in_kernel(lambda x: poles(jax.scipy.special, x), x), poles(special, x)
    )


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_complex_numbers_as_flags():
    flags = lambda z: (lax.convert_element_type(z, bool), z.astype(bool))
    check(flags, np.array([0, 1j, 1, complex(0, np.nan), complex(np.nan, 0)]))


@pytest.mark.parametrize("order", [2, 11])
def test_cholesky_with_an_extreme_pivot(order):
    matrices = np.tile(np.eye(order), (6, 1, 1))
    for matrix, (k, pivot) in zip(
        matrices, itertools.product([0, -1], [np.inf, 0, -1]), strict=True
    ):
        matrix[k, k] = pivot
    check(jnp.linalg.cholesky, matrices)


def test_long_sums_do_not_drift():
    def sums(x):
        running = jnp.cumsum(x), lax.cumsum(x, reverse=True)[::-1], jnp.cumsum(x + 1j * x).imag
        return running, (jnp.sum(x), x @ jnp.ones_like(x)), lax.cumlogsumexp(x)

    tenth, counts = np.float32(0.1), np.arange(1, 100_001)
    running, totals, logarithms = in_kernel(sums, np.full((1, len(counts)), tenth))
    assert running[0][0, -1] == 10_000
    np.testing.assert_allclose(np.concatenate(running) / counts, float(tenth), rtol=2e-7)
    np.testing.assert_allclose(totals, 10_000, rtol=5e-7)
    np.testing.assert_allclose(logarithms[0], tenth + np.log(counts), rtol=3e-7)


def test_long_sums_keep_their_infinities():
    x = np.ones((5, 200))
    x[0, 9], x[1, 0], x[2, [9, 150]], x[3, 70], x[4, :50] = (
        np.inf,
        -np.inf,
        (np.inf, -np.inf),
        np.nan,
        -1e30,
    )
    check(lambda x: (jnp.sum(x), jnp.cumsum(x), lax.cumlogsumexp(x)), x, ulps=20)


def test_a_loop_of_more_turns_than_an_index_can_count():
    long = lambda x: lax.scan(lambda y, _: (jnp.cos(y), None), x, length=2**31 + 5)[0]
    assert f", {2**31 + 5}\n" in listing_of(long, 1.0)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.dot(x, x, precision="F32_F32_F32"), "precision=F32_F32_F32"),
        (lambda x: lax.dot(x, x, preferred_element_type="float32"), "f64 numbers that give f32"),
        (lambda x: lax.dot(x, x, preferred_element_type="int64"), "f64 numbers that give i64"),
        (lambda x: jnp.sum(jnp.broadcast_to(x, (2**30, 3))), "beyond the kernel's addresses"),
    ],
)
def test_what_would_change_the_answer_is_refused(function, reason):
    with pytest.raises(Unsupported, match=reason):
        kernel_of(function, [np.ones((1, 3))])
