"""Intervals cover the truth as often as they should, and agree with lmfit's and iminuit's."""

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.stats

import trjax

from ..helpers import close

pytestmark = pytest.mark.thorough
SETS, LEVELS = 10_000, np.array([0.6827, 0.95])
T, TRUTH, START = np.linspace(0, 6, 100), np.array([30, 0.8, 5]), [20, 1, 1]


def decay(t, height, rate, base):
    return height * jnp.exp(-rate * t) + base


MEANS = np.asarray(decay(T, *TRUTH))
misfit = lambda p, y: decay(T, *p) - y
likelihood = lambda p, y: jnp.sum(decay(T, *p) - y * jnp.log(decay(T, *p)))


def check_coverage(low, high, truth=TRUTH):
    """The ends have axes for the data sets, the levels and the parameters. Each share may be off
    by three of its standard errors, and by as much again since the theory is asymptotic."""
    assert not np.isnan(low).any() and not np.isnan(high).any()
    shares = np.mean((low <= truth) & (truth <= high), axis=0)
    allowed = 6 * np.sqrt(LEVELS * (1 - LEVELS) / SETS)
    assert np.all(np.abs(shares.T - LEVELS) < allowed), shares


def check_errors(solutions, truth=TRUTH):
    assert solutions.success.all()
    half = scipy.stats.norm.ppf((1 + LEVELS[:, None]) / 2) * solutions.errors[:, None]
    check_coverage(solutions.x[:, None] - half, solutions.x[:, None] + half, truth)


def check_both(problem_of, data):
    def lane(y):
        solution = trjax.solve(problem_of(y), START, errors=True)
        return solution, jax.vmap(lambda x: trjax.profile(problem_of(y), solution.x, x))(LEVELS)

    solutions, ends = jax.jit(jax.vmap(lane))(data)
    check_errors(solutions)
    check_coverage(*ends)
    return solutions, np.stack(ends, -1)


def test_a_fit_beside_lmfit():
    data = np.random.default_rng(0).normal(MEANS, 1, (SETS, len(T)))
    solutions, ends = check_both(lambda y: trjax.Problem.least_squares(misfit, y), data)
    model = lmfit.Model(lambda t, height, rate, base: height * np.exp(-rate * t) + base)
    theirs = model.fit(data[0], t=T, height=20, rate=1, base=1)
    close(solutions.covariance[0], theirs.covar, 1e-4)
    close(solutions.to_pandas().reduced_chi_square[0], theirs.redchi)
    intervals = theirs.conf_interval(sigmas=[0.95]).values()
    close(ends[0, 1], [[each[0][1], each[-1][1]] for each in intervals], 1e-4)


def test_a_likelihood_beside_iminuit():
    data = np.random.default_rng(0).poisson(MEANS, (SETS, len(T))).astype(float)
    solutions, ends = check_both(lambda y: trjax.Problem(likelihood, y), data)
    value = jax.jit(likelihood)
    theirs = iminuit.Minuit(lambda p: float(value(p, data[0])), START)
    theirs.errordef, theirs.tol, theirs.strategy = iminuit.Minuit.LIKELIHOOD, 1e-4, 2
    found = theirs.migrad().hesse().minos(cl=0.95).merrors.values()
    np.testing.assert_allclose(solutions.covariance[0], theirs.covariance, 1e-2)
    offsets = ends[0, 1] - solutions.x[0, :, None]
    np.testing.assert_allclose(offsets, [[each.lower, each.upper] for each in found], 2e-3)


@pytest.mark.parametrize("loss", ["cauchy", "huber"])
def test_a_robust_fit_with_outliers(loss):
    random, shape = np.random.default_rng(0), (SETS, len(T))
    data = random.normal(MEANS, np.where(random.random(shape) < 0.1, 10, 0.5))
    check_both(lambda y: trjax.Problem.least_squares(misfit, y, loss=loss), data)


def test_a_sandwich_holds_where_the_noise_is_uneven():
    t = np.linspace(-1, 1, 200)
    data = np.random.default_rng(0).normal(0, 0.1 + 2 * t**4, (SETS, len(t)))
    fit = lambda y: trjax.curve_fit(lambda t, a, b: a + b * t, t, y, [1, 1], loss="soft_l1")[2]
    check_errors(jax.vmap(fit)(data), 0)


def test_fits_of_spots_reach_the_cramer_rao_bound():
    def spot(grid, photons, x, y, width, background):
        squares = ((grid[0] - x) ** 2 + (grid[1] - y) ** 2) / (2 * width**2)
        return photons * jnp.exp(-squares) / (2 * np.pi * width**2) + background

    grid, truth = np.indices((9, 9), float), np.array([200, 4.2, 3.9, 1.2, 1])
    means, slopes = spot(grid, *truth), jax.jacfwd(lambda p: spot(grid, *p))(truth)
    bound = np.diag(np.linalg.inv(np.einsum("xyi,xyj,xy", slopes, slopes, 1 / means))) ** 0.5
    fit = lambda y: trjax.curve_fit(spot, grid, y, [100, 4, 4, 1.5, 2], loss="poisson", lower=0)[2]
    found = jax.vmap(fit)(np.random.default_rng(0).poisson(means, (SETS, 9, 9)))
    check_errors(found, truth)
    close(found.x.std(axis=0) / bound, 1, 0.02)
    assert np.all(np.abs(found.x.mean(axis=0) - truth) < 0.1 * bound)
