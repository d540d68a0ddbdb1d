"""`loss="poisson"`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import trjax

from ..helpers import close

SHAPE = np.r_[np.linspace(0.1, 1, 7), 0]  # the last bin has a mean of zero
COUNTS = np.random.default_rng(0).poisson(np.outer([3, 3, 1e6], SHAPE)).astype(float)
COUNTS[1, 2] = np.nan


def fit(counts, start=1.0):
    model = lambda shape, rate: rate * shape
    return trjax.curve_fit(
        model, SHAPE.astype(counts.dtype), counts, jnp.array([start], counts.dtype), loss="poisson"
    )[2]


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.float64, 1e-9), pytest.param(np.float32, 1e-3, marks=pytest.mark.thorough)],
)
def test_a_rate_is_the_total_over_the_exposure(dtype, tolerance):
    counts = dtype(np.r_[COUNTS, COUNTS[:1], -COUNTS[:1], np.nan * COUNTS[:1]])
    found = jax.vmap(fit)(counts, np.array([1.0, 1, 1, -1, 1, 1]))
    exposure = ~np.isnan(COUNTS) @ SHAPE
    rate = np.nansum(COUNTS, axis=1) / exposure
    close(found.x[:3, 0], rate, tolerance)
    close(found.errors[:3, 0], np.sqrt(rate / exposure), tolerance)
    half = np.nansum(scipy.special.kl_div(COUNTS, np.outer(rate, SHAPE)), axis=1)
    close(found.value[:3], half, tolerance)
    close(found.to_pandas().reduced_chi_square[:3], 2 * half / [7, 6, 7], tolerance)
    names = [trjax.Status(int(each)).name for each in found.status]
    assert names == 3 * ["CONVERGED"] + ["NONFINITE", "INVALID", "NONFINITE"]
    assert "positive background" in found.message and "Poisson" not in found.lane(0).message


@pytest.mark.thorough
def test_derivatives_by_counts_that_may_be_zero():
    assert COUNTS[0, 0] == 0
    rate, error = jax.jacrev(lambda y: (fit(y).x[0], fit(y).errors[0]))(COUNTS[0])
    close(rate[:-1], 1 / SHAPE.sum())
    close(error[:-1], 0.5 / COUNTS[0].sum() ** 0.5 / SHAPE.sum())


@pytest.mark.thorough
def test_it_agrees_with_the_likelihood_under_an_equality():
    counts, total = np.array([4, 0, 9, 2]), trjax.Equality(lambda p: p[0] + p[1] - 5)
    model = lambda groups, p: p[groups]
    p, covariance, _ = trjax.curve_fit(
        model, np.array([0, 0, 1, 1]), counts, [1, 1], loss="poisson", constraints=total
    )
    close(p, 5 * np.array([4, 11]) / 15)
    close(covariance, np.array([[1, -1], [-1, 1]]) / np.sum(2 / p))


@pytest.mark.parametrize(
    ("words", "y", "sigma"),
    [("negative", -SHAPE, None), ("sigma", SHAPE, 1), ("complex", 1j * SHAPE, None)],
)
def test_mistakes_are_named(words, y, sigma):
    with pytest.raises((TypeError, ValueError), match=words):
        trjax.curve_fit(jnp.multiply, SHAPE, y, [1], sigma, loss="poisson")
