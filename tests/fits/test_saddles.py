"""A fit does not end where J^T J only fails to see a way down, and it loses no parameter early."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax
import trjax.scipy

from ..helpers import close

K = np.arange(6.0)
Y = 3 + K / 2
# Each has an exact fit, and a start from which every gradient leads to a saddle or a maximum.
SADDLES = {
    "product": (lambda p: p[0] * p[1] * K + p[2] - Y, (0, 0, 0, 0)),
    "negative product": (lambda p: p[0] * p[1] * K + p[2] + Y, (0, 0, 0, 0)),
    "triple product": (lambda p: p[0] * p[1] * p[3] * K + p[2] - Y, (0, 0, 0, 0)),
    "cube": (lambda p: p[0] ** 3 * K + p[2] - Y, (0, 0, 0, 0)),
    "negative cube": (lambda p: p[2] - p[0] ** 3 * K - Y, (0, 0, 0, 0)),
    "frequency": (lambda p: p[0] * jnp.cos(p[1] * K) - 2 * np.cos(0.4 * K), (1, 0, 0, 0)),
    "tall wave": (lambda p: p[0] * jnp.cos(p[1] * K) - 2e6 * np.cos(0.4 * K), (1e6, 0, 0, 0)),
    "fast wave": (lambda p: p[0] * jnp.cos(1e5 * p[1] * K) - 2 * np.cos(0.4 * K), (1, 0, 0, 0)),
    "equal decays": (
        lambda p: jnp.exp(-K[:, None] * p[2:]) @ p[:2] - 2 * np.exp(-0.3 * K) - np.exp(-1.5 * K),
        (1, 1, 1, 1),
    ),
}
# These have no way down.
MINIMA = {
    "redundant": (lambda p: p[0] + p[1] - Y, (1, 1, 7, 0)),
    "square": (lambda p: p[0] - p[1] ** 2 * K - Y, (0, 0, 7, 0)),
}
CASES = SADDLES | MINIMA


@jax.jit
def fit(number, start, max_steps):
    residuals = lambda p: jax.lax.switch(number, [each for each, _ in CASES.values()], p)
    return trjax.least_squares(residuals, start, max_steps=max_steps)


def solve(name, max_steps=1000):
    return fit(list(CASES).index(name), np.array(CASES[name][1], float), max_steps)


@pytest.mark.parametrize("name", SADDLES)
def test_a_fit_leaves_a_saddle(name):
    residuals, start = SADDLES[name]
    solution = solve(name)
    assert solution.success and solution.value < 1e-20 * np.sum(
        residuals(np.array(start, float)) ** 2
    )


@pytest.mark.parametrize("name", MINIMA)
def test_a_fit_returns_to_a_minimum(name):
    solution = solve(name)
    assert solution.success and "not determined" in solution.message
    close(solution.value, np.sum((Y - Y.mean()) ** 2) / 2, 1e-14)
    np.testing.assert_array_equal(solution.x[2:], [7, 0])
    assert name != "square" or solution.x[1] == 0


@pytest.mark.parametrize("name", ["product", "square"])
def test_a_fit_that_is_cut_short_returns_its_best_point(name):
    solutions = [solve(name, limit) for limit in range(int(solve(name).steps) + 1)]
    values = [each.value for each in solutions]
    assert np.all(np.diff(values) <= 1e-14)
    close(values, [np.sum(CASES[name][0](each.x) ** 2) / 2 for each in solutions], 1e-12)
    assert [bool(each.success) for each in solutions] == [False] * (len(values) - 1) + [True]


def test_too_few_residuals_are_no_reason_to_move_an_exact_fit():
    solve = lambda start: trjax.least_squares(lambda p: p @ p - 1, start, tol=1e-6)
    solution = jax.vmap(solve)(np.array([[0, 0], [2.0, 0]]))
    assert np.all(solution.success) and solution.x[1, 1] == 0
    close(np.sum(solution.x**2, axis=1), 1, 1e-6)


@pytest.mark.thorough
def test_a_tilted_spot_from_a_round_start():
    x, y = np.meshgrid(np.arange(-7.0, 8), np.arange(-7.0, 8))

    def spot(p):
        turned = (x - p[1] + 1j * (y - p[2])) * jnp.exp(-1j * p[5])
        return p[0] * jnp.exp(-((turned.real / p[3]) ** 2 + (turned.imag / p[4]) ** 2) / 2)

    image = spot(np.array([5, 0, 0, 3, 1.5, np.pi / 4]))
    solution = trjax.least_squares(lambda p: spot(p) - image, [4, 0, 0, 2, 2, 0])
    assert solution.success and solution.value < 1e-24


@pytest.mark.thorough
def test_a_large_factorisation_from_zero():
    matrix = np.outer(np.arange(200) / 100, np.ones(200))
    solution = trjax.least_squares(lambda p: jnp.outer(*p) - matrix, np.zeros((2, 200)))
    assert solution.success and solution.value < 1e-20


def test_saddles_in_the_spelling_of_scipy():
    for name in ("product", "frequency", "equal decays"):
        assert trjax.scipy.least_squares(*SADDLES[name]).cost < 1e-15
    cut = [trjax.scipy.least_squares(*MINIMA["square"], max_nfev=k) for k in range(1, 120, 3)]
    assert np.all(np.diff([each.cost for each in cut]) <= 1e-14) and cut[-1].success


def test_peaks_from_a_poor_start_are_found_as_often_as_by_scipy():
    t, random = np.linspace(0, 10, 200), np.random.default_rng(5)
    peaks = lambda p, exp: p[:3] @ exp(-(((t - p[3:6, None]) / p[6:, None]) ** 2) / 2)
    limits = np.repeat([1, 0, 0.2], 3), np.repeat([5, 0, 0.7], 3)
    centres = np.array([2.5, 5, 7.5]) + random.uniform(-0.3, 0.3, (60, 3))
    truth = random.uniform(*limits, (60, 9)) + np.pad(centres, [(0, 0), (3, 3)])
    data = np.array([peaks(p, np.exp) for p in truth]) + 0.05 * random.normal(size=(60, 200))
    start = np.array([0.01, 0.01, 0.01, 2, 5, 8, 0.1, 0.1, 0.1])
    lower, upper = np.repeat([0, -np.inf], [3, 6]), np.repeat([20, np.inf], [3, 6])

    def theirs(y):
        residuals = lambda p: peaks(p, np.exp) - y
        return scipy.optimize.least_squares(residuals, start, bounds=(lower, upper)).cost

    def ours(y):
        residuals = lambda p: peaks(p, jnp.exp) - y
        return trjax.least_squares(residuals, start, lower=lower, upper=upper).value

    best = np.array(
        [np.sum((peaks(p, np.exp) - y) ** 2) / 2 for p, y in zip(truth, data, strict=True)]
    )
    found = np.sum(jax.vmap(ours)(data) <= best)
    assert found >= max(57, np.sum(np.array([*map(theirs, data)]) <= best))


def test_a_height_does_not_land_on_its_bound_early_but_does_in_the_end():
    fit = trjax.least_squares(
        lambda p: p[0] * K + p[1] + Y, [1, 1], lower=[0, -9], history="iterates", max_steps=30
    )
    assert fit.success and fit.x[0] == 0 and np.all(fit.history.x[:5, 0] > 0)
    close(fit.x[1], -Y.mean())
