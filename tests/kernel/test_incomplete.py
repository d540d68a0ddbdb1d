"""The incomplete gamma and beta functions, against mpmath and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats
from scipy import special

from .compare import assert_same, check, in_kernel, in_scalar_kernel

EDGES = [-1, 0, 1e-300, 1, 250, 1e300, np.inf, np.nan]


def gammas(a, x):
    return lax.igamma(a, x), lax.igammac(a, x), lax.igamma_grad_a(a, x)


@mpmath.workdps(50)
def exact_gammas(a, x):
    """From the smaller tail, so that each keeps its digits."""
    a, x = mpmath.mpf(float(a)), mpmath.mpf(float(x))
    is_lower, step = 1 < a > x, min(a, 1) * 1e-15
    tail = lambda a: mpmath.gammainc(a, *((0, x) if is_lower else (x,)), regularized=True)
    value, slope = tail(a), (tail(a + step) - tail(a - step)) / (2 * step)
    return (value, 1 - value, slope) if is_lower else (1 - value, value, -slope)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.thorough)])
def test_gamma_functions_keep_their_digits_in_both_tails(dtype):
    shapes = [1e-9, 0.01, 0.124, 0.5, 1, 2, 3.7, 12, 60.5, 199.9, 200, 1500.3]
    points = lambda a: [a + k * (1 + a**0.5) for k in (-5, -1, 0, 0.3, 1, 2.5, 9)] + [0.7 * a]
    a, x = np.array([(a, x) for a in shapes for x in points(a) if x > 0], dtype).T
    exact = np.array([exact_gammas(*each) for each in zip(a, x, strict=True)], float).T
    exact[abs(exact) < np.finfo(dtype).tiny] = 0  # subnormal numbers count as zero
    ulps = 500 if dtype == "float64" else 1
    assert_same(in_kernel(gammas, a, x), list(exact.astype(dtype)), ulps)


def test_gamma_functions_at_the_edges():
    a, x = np.array(list(itertools.product(EDGES, EDGES))).T
    lower, upper, slope = in_kernel(gammas, a, x)
    assert_same([lower, upper], [special.gammainc(a, x), special.gammaincc(a, x)], 2000)
    np.testing.assert_array_equal(np.isnan(slope), np.isnan(lower) | (a == 0))
    assert not (slope > 0).any()
    assert not slope[(a == 1) & np.isin(x, [0, np.inf])].any()


def test_a_huge_shape_gives_the_normal_distribution():
    z = np.array([-3.0, -1, 0, 0.5, 2])
    lower, _, slope = in_kernel(gammas, np.full(5, 2.0**50), 2.0**50 + 2.0**25 * z)
    np.testing.assert_allclose(lower, special.ndtr(z), rtol=1e-6)
    np.testing.assert_allclose(slope, -np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / 2**25, rtol=1e-6)


@mpmath.workdps(30)
def exact_beta(*arguments):
    """SciPy loses digits at some small shapes, and mpmath takes long at large ones."""
    a, b, x = map(float, arguments)
    return (
        float(mpmath.betainc(a, b, 0, x, regularized=True)) if a < 9 else special.betainc(a, b, x)
    )


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.thorough)])
def test_beta_function(dtype):
    shapes, levels = [0.1, 0.5, 1, 3, 17.2, 400, 1e6], [1e-20, 1e-3, 0.3, 0.5, 0.8, 0.9999]
    a, b, level = np.array(list(itertools.product(shapes, shapes, levels))).T
    x = special.betaincinv(a, b, level).clip(1e-30)
    inputs = [each.astype(dtype) for each in (a, b, x)]
    exact = np.vectorize(exact_beta)(*inputs).astype(dtype)
    found = in_kernel(lax.betainc, *inputs)
    # The answer's sensitivity to x grows as the root of the shapes.
    allowed = np.finfo("f8").eps * 300 * np.maximum(1, np.sqrt(np.minimum(a, b) / 20))
    assert (abs(found - exact) <= (allowed + np.finfo(dtype).eps) * exact).all()


def test_beta_function_at_the_edges():
    shapes, points = (
        [-1, 0, 1e-30, 1, 250, 1e30, np.inf, np.nan],
        [-1, 0, 1e-200, 0.3, 1, 2, np.nan],
    )
    a, b, x = np.array(list(itertools.product(shapes, shapes, points))).T
    assert_same(in_kernel(lax.betainc, a, b, x), special.betainc(a, b, x), 5000, 1e-290)


def test_a_fraction_that_does_not_converge_gives_nan():
    shapes = np.array([1e20, 1e50, 1e300])
    assert np.isnan(in_kernel(lambda a: lax.betainc(a, a, 0.5), shapes)).all()


@pytest.mark.thorough
def test_outside_a_batch():
    a, x = np.array([[0.05, 3, 3, 500], [0.2, 1, 20, 510]])
    assert_same(in_scalar_kernel(gammas, a, x), in_kernel(gammas, a, x), 4)  # sums differ in order


@pytest.mark.parametrize("points", [3, pytest.param(50, marks=pytest.mark.thorough)])
def test_distributions_and_their_derivatives(points):
    """JAX has no derivative of the beta function in its shapes, and no second of the gamma's."""
    t = np.arange(1.0, points + 1)

    def function(p):
        by_shape = lambda p: stats.gamma.cdf(t, p[0], 0, p[1]) + stats.chi2.sf(t, p[0])
        by_scale = lambda s: jnp.sum(stats.poisson.cdf(t, s) + stats.beta.cdf(1 / (t + s), 2.5, 4))
        return (
            jax.jacfwd(by_shape)(p),
            jax.jacrev(by_shape)(p),
            by_scale(p[1]),
            jax.hessian(by_scale)(p[1]),
        )

    check(function, np.random.default_rng(0).uniform(0.5, 6, (3, 2)), ulps=500, scale=1.0)
