import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax
from trjax import TrustRegion, steps
from trjax.demo import thurber

from ..helpers import central_difference, close

TIMES = np.linspace(0, 3, 20)
MEASURED = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=20)
MEASURED[[3, 11]] += (1.5, -1.0)


def decay(p, measured):
    return p[0] * jnp.exp(-p[1] * TIMES) - measured


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
def test_losses_are_scipys(loss):
    solver = TrustRegion(step=steps.CG()) if loss == "cauchy" else None
    ours = trjax.least_squares(decay, [1, 1], MEASURED, loss=loss, loss_scale=0.2, solver=solver)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    theirs = scipy.optimize.least_squares(
        decay, [1, 1], args=(MEASURED,), loss=loss, f_scale=0.2, **tight
    )
    assert ours.success
    close(ours.x, theirs.x, 1e-6)
    close(ours.value, theirs.cost, 1e-12)


def test_derivative_of_a_fit_with_large_residuals_uses_the_full_hessian():
    @jax.jit
    def fit(inputs):
        measured = inputs[0] * MEASURED + inputs[1] * np.sin(5 * TIMES)
        solve = trjax.least_squares(decay, [1, 1], measured, loss="soft_l1", loss_scale=inputs[2])
        return solve.x

    point = np.array([1.0, 0.8, 0.7])
    close(jax.jacrev(fit)(point), central_difference(fit, point, 1e-5), 1e-5)


def menu(x, kind):
    options = [
        lambda: (1 - x[0], 10 * (x[1] - x[0] ** 2)),
        lambda: (x[0] + x[1] - 1, x[0] + x[1] - 3),
        lambda: (x[0] ** 2 + x[1] ** 2 - 1, 0 * x[0]),
        lambda: (jnp.log(x[0]), x[1]),
        lambda: (x[0] * x[1] - 1, x[0] * x[1] - 3),
    ]
    first, second = jax.lax.switch(kind, options)
    return {"complex": first + 1j * second}


def fit_menu(kind, start, upper=np.inf):
    solution = trjax.least_squares(menu, start, np.int32(kind), upper=[upper, None])
    assert solution.success
    return solution


def test_a_bounded_fit_does_not_crawl():
    solution = fit_menu(0, [-1.2, 1], 0.5)
    close(solution.x, (0.5, 0.25))
    assert solution.steps < 50


def test_rank_deficient_fits():
    close(np.sum(fit_menu(1, [0, 0]).x), 2)
    close(np.linalg.norm(fit_menu(2, [1, 1]).x), 1)
    close(np.prod(fit_menu(4, [0.3, 5]).x), 2, 1e-7)


def test_nan_residual_at_a_trial_point():
    close(fit_menu(3, [10, 1]).x, (1, 0))


def test_thurber_matches_its_certified_values():
    solution = trjax.least_squares(thurber.residuals, thurber.START, thurber.MOBILITY)
    covariance = trjax.covariance(thurber.residuals, solution.x, thurber.MOBILITY)
    np.testing.assert_allclose(solution.x, thurber.CERTIFIED, rtol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), thurber.CERTIFIED_ERRORS, rtol=1e-6)


def test_covariance_with_missing_data_and_with_known_noise():
    y = np.where(np.arange(20) < 5, MEASURED, np.nan)
    masked = lambda p, y: jnp.where(jnp.isnan(y), 0, p - y)
    mean = y[:5].mean()
    counted = jax.vmap(lambda count: trjax.covariance(masked, mean, y, observations=count)[0, 0])
    np.testing.assert_allclose(counted(np.array([5, 1])), [np.var(y[:5], ddof=1) / 5, np.inf])
    np.testing.assert_allclose(trjax.covariance(masked, mean, y, noise=2), 4 / 5)
    np.testing.assert_allclose(trjax.covariance(masked, mean, y[:1], noise=2), 4)
    with pytest.raises(ValueError, match="noise"):
        trjax.covariance(masked, mean, y, noise=-1)


def test_covariance_of_a_line_and_of_parameters_that_are_not_determined():
    design = np.stack([np.ones(20), 1e9 * TIMES], 1)
    best, squares = np.linalg.lstsq(design, MEASURED, rcond=1e-15)[:2]
    line = lambda p, design: design @ jnp.stack([p["a"], p["b"]]) - MEASURED
    found = trjax.covariance(line, {"a": best[0], "b": best[1]}, design)
    np.testing.assert_allclose(found, squares / 18 * np.linalg.inv(design.T @ design), rtol=1e-8)
    assert np.all(np.isinf(trjax.covariance(line, {"a": 1.0, "b": 1.0}, np.ones((20, 2)))))
