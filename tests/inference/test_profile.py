"""`trjax.profile`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import trjax
from trjax.inference.quantiles import student_quantile

from ..helpers import central_difference, close

RANDOM = np.random.default_rng(0)
DESIGN, Y = RANDOM.normal(size=(8, 3)), RANDOM.normal(size=8)
Z = scipy.stats.norm.ppf(0.975)


def profiled(problem, start, **keywords):
    return jnp.stack(trjax.profile(problem, trjax.solve(problem, start).x, **keywords))


def test_students_quantiles():
    level, freedom = np.meshgrid([1e-3, 0.5, 0.6827, 0.95, 1 - 1e-8], [1, 2, 3, 4, 5, 30, 1e6])
    expected = scipy.stats.t.ppf((1 + level) / 2, freedom)
    np.testing.assert_allclose(jax.jit(student_quantile)(level, freedom), expected, rtol=1e-5)


def test_a_linear_fit_has_students_intervals_or_says_why_not():
    best, squares = np.linalg.lstsq(DESIGN, Y)[:2]
    errors = np.sqrt(squares / 5 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    expected = best + np.outer([-1, 1], scipy.stats.t.ppf(0.975, 5) * errors)
    units, near = np.array([1e-9, 1, 1e9]), best[2] - 1e-3 * errors[2]
    twins = DESIGN[:, [0, 0, 2]]
    lanes = [
        (DESIGN * units, best / units, -np.inf),
        (DESIGN, best, near),
        (twins, np.linalg.lstsq(twins, Y)[0], -np.inf),
        (DESIGN, best + errors, -np.inf),  # no minimiser
        (np.nan * DESIGN, best, -np.inf),
    ]

    def intervals(design, x, lower):
        problem = trjax.Problem.least_squares(lambda p: design @ p - Y, lower=[None, None, lower])
        return jnp.stack(trjax.profile(problem, x))

    found = jax.vmap(intervals)(*map(np.array, zip(*lanes, strict=True)))
    close(found[0] * units, expected, 1e-5)
    close(found[1, :, 2], [near, expected[1, 2]], 1e-5)
    assert found[1, 0, 2] == near
    close(found[2, :, :2], [[-np.inf] * 2, [np.inf] * 2])
    assert np.isfinite(found[2, :, 2]).all() and np.isnan(found[3:]).all()


def ends_of(rise, middle, lowest, highest):
    excess = lambda value: rise(value) - rise(middle) - Z**2 / 2
    return [scipy.optimize.brentq(excess, middle, end, xtol=1e-14) for end in (lowest, highest)]


def normal(p, y):
    return jnp.sum(jnp.log(p[1]) + (y - p[0]) ** 2 / (2 * p[1] ** 2))


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-3)])
def test_the_mean_and_width_of_three_numbers(dtype, tolerance, route):
    """The covariance's lower end for the width is negative, where the likelihood is NaN."""
    y = Y[:3]
    half = y.std() * np.sqrt(np.expm1(Z**2 / 3))
    widths = ends_of(lambda width: normal([y.mean(), width], y), y.std(), 1e-3, 1e3)
    solve = jax.jit(lambda y: profiled(trjax.Problem(normal, y), np.ones(2, dtype)))
    close(solve(dtype(y)).T, [[y.mean() - half, y.mean() + half], widths], tolerance)


@pytest.mark.thorough
def test_ends_that_never_close_close_far_away_or_cannot_be_found():
    shapes = [
        lambda x: (jnp.exp(-x) - 1) ** 2,  # it levels off below the limit
        lambda x: 0.1 * jnp.log1p(x**2),
        lambda x: x**4,
        lambda x: x**2 / 2 + 0 * jnp.sqrt(x + 1),  # NaN before the limit
        lambda x: 3 * x**2 + 9 * x**3 + 2 * x**4,  # it has a lower minimum
    ]

    def intervals(index):
        function = lambda p: jax.lax.switch(index, shapes, p[0]) + (p[1] - jnp.tanh(p[0])) ** 2
        return jnp.stack(trjax.profile(trjax.Problem(function), np.zeros(2), 0.9))[:, 0]

    rise = scipy.stats.chi2.ppf(0.9, 1) / 2
    far, found = np.sqrt(np.expm1(10 * rise)), jax.vmap(intervals)(np.arange(5))
    close(
        found[:3], [[-np.log1p(rise**0.5), np.inf], [-far, far], [-(rise**0.25), rise**0.25]], 1e-5
    )
    np.testing.assert_allclose(found[3:], [[np.nan, (2 * rise) ** 0.5], [np.nan] * 2], 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "limits",
    [
        {"constraints": trjax.sets.Simplex()},
        {"constraints": trjax.Equality(lambda p, _: p.sum() - 1), "lower": 0},
    ],
)
def test_shares_that_sum_to_one(limits):
    counts = np.array([2.0, 7, 21])
    problem = trjax.Problem(lambda p, counts: -counts @ jnp.log(p), counts, **limits)
    for count, ends in zip(counts, profiled(problem, np.ones(3) / 3).T, strict=True):
        binomial = lambda p: -count * np.log(p) - (30 - count) * np.log1p(-p)  # noqa: B023
        close(ends, ends_of(binomial, count / 30, 1e-9, 1 - 1e-9), 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "limit",
    [trjax.sets.Polyhedron([1, 1], upper=1), trjax.Inequality(jnp.sum, upper=1)],
)
def test_an_interval_ends_where_no_point_is_feasible(limit):
    problem = trjax.Problem(lambda p: p @ p / 2, constraints=limit, lower=[-9, -0.25])
    close(trjax.profile(problem, np.zeros(2))[1][0], 1.25, 1e-4)


@pytest.mark.thorough
def test_derivatives_of_the_ends():
    t = np.linspace(0, 3, 8)

    def ends(given, y):
        gaps = lambda p: p[0] * jnp.exp(-p[1] * t ** given[0]) - y
        return profiled(trjax.Problem.least_squares(gaps, upper=[given[1], None]), np.ones(2))

    curves = np.stack([np.exp(-t) + 0.05 * Y, np.nan * t])
    first = jax.jit(lambda given: jax.vmap(ends, (None, 0))(given, curves)[0])
    given = np.array([1.0, first(np.array([1.0, 9]))[1, 0] - 0.02])
    close(jax.jacrev(first)(given), central_difference(first, given, 1e-3), 1e-4)


@pytest.mark.parametrize(
    ("words", "keywords"), [("between 0 and 1", {"level": 95}), ("for a fit", {"noise": 1})]
)
def test_mistakes_are_named(words, keywords):
    with pytest.raises((TypeError, ValueError), match=words):
        trjax.profile(trjax.Problem(normal, Y), np.ones(2), **keywords)
