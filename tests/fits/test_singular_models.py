"""Models that are smooth in their parameters, at data where the chain rule gives 0 * inf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

pytestmark = pytest.mark.thorough

T = np.array([0, 0.5, 1, 2, 4, 8])
with np.errstate(divide="ignore"):
    LOGS = np.log(T)
MODELS = {
    "stretched": lambda p, t: p[0] * jnp.exp(-((t / p[1]) ** p[2])),
    "hill": lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]),
    "inverse hill": lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]),
    "logistic": lambda p, t: p[0] * jax.nn.sigmoid(p[2] * (jnp.log(p[1]) - jnp.log(t))),
    "logged doses": lambda p, t: p[0] / (1 + jnp.exp(p[2] * (LOGS - p[1]))),
    "diffusion": lambda p, t: p[0] * jnp.exp(-jnp.sqrt(4 * p[1] * t) / 4) + p[2],
    "distance": lambda p, t: p[0] / (1 + jnp.linalg.norm(jnp.stack([t, t**2], 1) / p[1:], axis=1)),
}


def pseudo_inverse(model, truth):
    steps = 1e-6 * np.eye(3)
    return np.linalg.pinv(
        np.transpose([(model(truth + h, T) - model(truth - h, T)) / 2e-6 for h in steps])
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_and_its_derivative(name):
    model, truths = MODELS[name], jnp.array([[3, 2, 0.6], [3, 2, 1.5]])
    residuals = lambda p, t, y: model(p, t) - y
    fit = lambda y: trjax.least_squares(residuals, jnp.ones(3), (T, y), lower=0.01)
    lane = jax.jacrev(lambda y: (fit(y).x, fit(y)), has_aux=True)
    derivatives, solution = jax.jit(jax.vmap(lane))(jax.vmap(model, (0, None))(truths, T))
    assert np.all(solution.success)
    np.testing.assert_allclose(solution.x, truths, rtol=1e-7)
    for found, truth in zip(derivatives, truths, strict=True):
        np.testing.assert_allclose(found, pseudo_inverse(model, truth), rtol=1e-4, atol=1e-5)


def test_minimize_and_covariance_are_guarded_too():
    model, truth = MODELS["stretched"], jnp.array([3, 2, 0.6])
    residuals = lambda p: model(p, T) - model(truth, T)
    solution = trjax.minimize(lambda p: jnp.sum(residuals(p) ** 2), jnp.ones(3))
    np.testing.assert_allclose(solution.x, truth, rtol=1e-7)
    inverse = pseudo_inverse(model, truth)
    found = trjax.covariance(residuals, truth, noise=1)
    np.testing.assert_allclose(found, inverse @ inverse.T, rtol=1e-5, atol=1e-8)


def test_a_derivative_by_a_zero_that_is_not_singular_stays():
    y = np.array([3, 2, 1.6, 1, 0.5, 0.1])
    residuals = lambda p, t: jnp.sqrt(p[0] * (1 + t)) * jnp.exp(-p[1] * t) - y
    rate = jax.jit(lambda t: trjax.least_squares(residuals, jnp.ones(2), t).x[1])
    nudge = 1e-5 * (T == 0)
    np.testing.assert_allclose(
        jax.grad(rate)(T)[0], (rate(T + nudge) - rate(T - nudge)) / 2e-5, rtol=1e-5
    )


def test_a_derivative_that_is_truly_infinite_is_named():
    residuals = lambda p, y: p[0] + jnp.sqrt(jnp.abs(T - p[1])) - y
    fit = jax.jit(lambda start, y: trjax.least_squares(residuals, start, y))
    solution = fit(jnp.array([0.0, 2.0]), T)
    assert solution.status == trjax.Status.NONFINITE
    assert "derivative of residual 3 by variable 1 is not finite" in solution.message
    assert "x, residual 4 is not" in fit(jnp.array([0, 3.0]), np.where(T == 4, np.nan, T)).message
    solution = trjax.minimize(lambda x: x[0] ** 2 + jnp.sqrt(x[1]), jnp.array([1.0, 0.0]))
    assert "derivative of the objective by variable 1" in solution.message


def test_a_stall_at_the_edge_of_the_domain_names_the_residual():
    solution = trjax.least_squares(lambda x: jnp.stack([x + 1, (x - 1) ** 1.5]), 3.0)
    assert solution.status == trjax.Status.STALLED
    assert "residual 1 is not finite" in solution.message
