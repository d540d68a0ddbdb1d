"""`trjax.curve_fit`, against SciPy on the points that are there."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax
from trjax.tracing.overflow import on_integers

from ..helpers import central_difference, close

T = np.linspace(0.2, 4, 12)
SIGMA = 0.05 * (1 + T)
Y = 2 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=(5, 12))
Y[1, [0, 5]], Y[2, 3:], Y[3, 2:], Y[4] = np.nan, np.nan, np.nan, np.nan


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def from_scipy(y, sigma, **keywords):
    model = lambda t, height, rate: height * np.exp(-rate * t)
    keywords |= {"nan_policy": "omit", "ftol": 1e-15, "xtol": 1e-15}
    return scipy.optimize.curve_fit(model, T, y, [1, 1], sigma, **keywords)


@jax.jit
def fit(y):
    """Where y is missing, so are t and sigma."""
    t, sigma = (jnp.where(jnp.isnan(y), np.nan, each) for each in (T, SIGMA))
    return trjax.curve_fit(decay, t, y, [1, 1], sigma)


def test_each_lane_leaves_out_its_own_points():
    parameters, covariance, solution = jax.vmap(fit)(Y)
    for lane in range(3):
        expected = from_scipy(Y[lane], SIGMA)
        close(parameters[lane], expected[0], 1e-7)
        np.testing.assert_allclose(covariance[lane], expected[1], rtol=1e-5)
    close(decay(T[:2], *parameters[3]), Y[3, :2])
    assert np.isinf(covariance[3:]).all() and np.all(solution.success[:4])
    assert solution.status[4] == trjax.Status.NONFINITE


def test_derivatives_of_the_parameters_and_the_covariance():
    def summary(y):
        parameters, covariance, _ = fit(y)
        return parameters[1] + 100 * covariance[0, 0]

    found = jax.vmap(jax.grad(summary))(Y[[1, 4]])
    close(found[0], central_difference(summary, Y[1], 1e-5), 1e-6)
    np.testing.assert_array_equal(found[1], 0)


def test_a_covariance_of_y_and_parameters_in_a_dict():
    sigma = 0.01 * 0.5 ** np.abs(T - T[:, None])
    model = lambda t, p: decay(t, p["height"], p["rate"])
    start, upper = {"height": 1, "rate": 1}, {"height": 1.5, "rate": None}
    parameters, covariance, _ = trjax.curve_fit(
        model, list(T), Y[1], start, sigma, True, upper=upper
    )
    expected = from_scipy(Y[1], sigma, absolute_sigma=True, bounds=(-np.inf, [1.5, np.inf]))
    close(list(parameters.values()), expected[0], 1e-6)
    np.testing.assert_allclose(covariance, expected[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "sigma", "words"),
    [
        (decay, Y[0], np.ones(3), "sigma has shape"),
        (decay, Y[0], 0, "positive"),
        (decay, Y[0], -np.eye(12), "positive definite"),
        (decay, [], None, "an entry"),
        (lambda t, p: p[0] * t[:, None], Y[0], None, "model returns shape"),
    ],
)
def test_mistakes_are_named(model, y, sigma, words):
    with pytest.raises(ValueError, match=words):
        trjax.curve_fit(model, T, y, [1, 1], sigma)


YEARS = np.arange(1990, 2026, 5, dtype=np.int32)
CUBES = (1.0 * YEARS) ** 3


@pytest.mark.parametrize(
    ("model", "x", "y"),
    [
        (lambda t, a, b: a + 1e-9 * b * t**3, YEARS, 2 + 1e-9 * CUBES),
        (lambda t, p: p[t % 2] + 1e-9 * p[1] * t**3, YEARS, 2 - YEARS % 2 + 1e-9 * CUBES),
        (lambda t, a, b: jnp.full_like(t, a / 4) - b * (t - 9), np.uint8([0, 9]), [9.5, 0.5]),
    ],
)
def test_integers_do_not_overflow(model, x, y):
    close(trjax.curve_fit(model, x, y, [1, 3])[0], [2, 1], 1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 0.5 * t**3,
        lambda t: 0.5 * (t * t * t - t[::-1] ** 2),
        lambda t: 0.5 * jnp.where(t**3 > 8 * 10**8, jnp.abs(-(t**4)), t),
        lambda t: 0.5 * jnp.cumsum(t[:, None] ** 3 + t, axis=0).max(axis=1),
        lambda t: 0.5 * (t**3)[jnp.argsort(-t)],
        lambda t: 0.5 * (jnp.outer(t, t) @ t),
        lambda t: (t**4).astype(float) / t,
    ],
)
def test_integers_that_must_stay_whole_have_their_true_values(function):
    found = on_integers(function, jnp.asarray(YEARS), as_floats=False)
    close(found, function(1.0 * YEARS), 1e-13)


def test_times_that_float32_would_merge_stay_whole():
    times = np.int32(1_600_000_000 + np.arange(6))
    with jax.enable_x64(False):
        model = lambda t, a, b: a + b * (t - t[0]) ** 2
        close(trjax.curve_fit(model, times, 2 + np.arange(6) ** 2, [1, 3])[0], [2, 1], 1e-5)


def test_curves_without_vmap_are_one_fit_with_a_warning():
    curves = np.stack([decay(T, 1, 0.7), decay(T, 3, 0.7)])
    with pytest.warns(UserWarning, match="vmap") as caught:
        close(trjax.curve_fit(decay, T, curves, [1, 1])[0], [2, 0.7], 1e-7)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda: trjax.curve_fit(decay, np.stack([T, T]), curves, [1, 1])[0])
