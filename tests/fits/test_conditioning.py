"""Fits whose J^T J is singular to rounding, against exact arithmetic."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import trjax

K = np.arange(6.0)
line = lambda p, t, y: p[0] + p[1] * t - y


def exact_inverse(design):
    """The pseudo-inverse, from 60 digits."""
    with mpmath.workdps(60):
        matrix = mpmath.matrix(design.astype(float).tolist())
        return np.array(((matrix.T * matrix) ** -1 * matrix.T).tolist(), float)


@pytest.mark.thorough
def test_a_line_on_unix_times_and_its_derivative(route):
    fit = lambda t, y: trjax.least_squares(line, jnp.zeros(2), (t, y))
    both = jax.jit(lambda t, y: (fit(t, y), jax.grad(lambda y: fit(t, y).x[1])(y)))
    for spacing in (1, 5, 30):
        solution, gradient = both(1.6e9 + spacing * K, 3 + K / 2)
        assert solution.success and "determined" not in solution.message
        np.testing.assert_allclose(spacing * solution.x[1], 0.5, rtol=1e-6)
        np.testing.assert_allclose(spacing * gradient, (K - 2.5) / 17.5, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "worst"), [("float64", 1e12), ("float32", 1e5)])
def test_answer_derivative_and_covariance_are_those_of_qr(dtype, worst):
    random, conditions = np.random.default_rng(0), np.geomspace(10, worst, 24)
    left = np.linalg.qr(random.normal(size=(24, 12, 4)))[0]
    right = np.linalg.qr(random.normal(size=(24, 4, 4)))[0]
    designs = left * conditions[:, None, None] ** -np.linspace(0, 1, 4) @ right
    designs = (designs * 10 ** random.uniform(-3, 3, (24, 1, 4))).astype(dtype)
    data = (left.sum(2) + 0.1 * random.normal(size=(24, 12))).astype(dtype)
    residuals = lambda p, design, y: design @ p - y

    def lane(design, y):
        fit = lambda y: trjax.least_squares(residuals, jnp.zeros(4, dtype), (design, y), upper=1e30)
        x, solution = jax.jacfwd(lambda y: (fit(y).x, fit(y)), has_aux=True)(y)
        return solution, x, trjax.covariance(residuals, solution.x, (design, y), noise=1)

    solution, derivatives, covariances = jax.jit(jax.vmap(lane))(designs, data)
    assert np.all(solution.success) and "determined" not in solution.message
    for index, inverse in enumerate(map(exact_inverse, designs)):
        errors = np.linalg.norm(inverse, axis=1)
        share = max(20 * np.finfo(dtype).eps * conditions[index], 3 * np.finfo(dtype).eps ** 0.5)
        assert np.all(np.abs(solution.x[index] - inverse @ data[index]) <= share * errors)
        assert np.all(np.abs(derivatives[index] - inverse) <= share * errors[:, None])
        wrong = np.abs(covariances[index] - inverse @ inverse.T)
        assert np.all(wrong <= share * errors * errors[:, None])


def test_a_nonlinear_fit_with_a_held_variable_on_a_drifting_baseline():
    t, steps = 1.6e9 + np.arange(40.0), np.arange(40.0)
    model = lambda p, t: p[0] + p[1] * t + p[2] * jnp.exp(-p[3] * steps)
    y = model(np.array([1, 0.05, 3, 0.2]), steps) + 0.01 * np.random.default_rng(0).normal(size=40)
    limits = {"lower": np.array([-np.inf, -np.inf, 3, 0]), "upper": np.array([np.inf] * 2 + [3, 1])}

    @jax.jit
    @jax.value_and_grad
    def rate(y, t):
        return trjax.least_squares(lambda p: model(p, t) - y, jnp.ones(4) / 2, **limits).x[3]

    for found, centred in zip(rate(y, t), rate(y, steps), strict=True):
        np.testing.assert_allclose(found, centred, rtol=1e-4, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"solver": trjax.TrustRegion(trjax.models.Newton())},
        {"solver": trjax.TrustRegion(trjax.models.BFGS())},
        {"solver": trjax.TrustRegion(step=trjax.steps.CG())},
        {"solver": trjax.TrustRegion(step=trjax.steps.Dogleg())},
        {"constraints": trjax.Inequality(lambda p, *_: p[1], upper=10)},
        {"constraints": trjax.sets.Ball(radius=1e12)},
    ],
)
def test_every_solver_finds_the_slope_or_says_that_it_failed(options):
    spacings, y = np.array([1.0, 5, 30, 1e4]), 3 + K / 2 + 0.01 * np.cos(3 * K)
    fit = lambda gap: trjax.least_squares(line, jnp.zeros(2), (1.6e9 + gap * K, y), **options)
    solution = jax.jit(jax.vmap(fit))(spacings)
    right = np.abs(spacings * solution.x[:, 1] - np.polyfit(K, y, 1)[0]) < 1e-4
    assert np.all(right | ~solution.success)
