"""Plateaus, redundant parameters and fixed ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

X, Y = np.array([1.0, 2, 3, 4]), np.array([2.1, 3.9, 6.2, 7.8])
line = lambda p, y: p[0] + p[1] * X - y


def test_a_fixed_variable_has_no_variance_and_uses_no_degree_of_freedom():
    limits = {"lower": np.array([0, -np.inf]), "upper": np.array([0, np.inf])}
    data = np.stack([Y, 2 * Y])
    solution = jax.vmap(lambda y: trjax.least_squares(line, jnp.ones(2), y, **limits))(data)
    variance = np.sum((Y - X * (X @ Y) / 30) ** 2) / 3 / 30
    expected = np.array([1, 4])[:, None, None] * np.diag([0, variance])
    found = trjax.covariance(line, solution.x, data, in_axes=0, **limits)
    np.testing.assert_allclose(found, expected, rtol=1e-10)

    each = lambda upper: trjax.covariance(line, solution.x[0], Y, lower=0, upper=upper)
    held, free, invalid = jax.vmap(each)(np.array([[0, 9.0], [1, 9], [-1, 9]]))
    np.testing.assert_allclose(held, expected[0], rtol=1e-10)
    np.testing.assert_allclose(free, trjax.covariance(line, solution.x[0], Y), rtol=1e-10)
    assert np.all(np.isnan(invalid))


def test_parameters_that_are_not_determined_are_named():
    residuals = lambda p, z: p[0] + p[1] * X + p[2] * z - Y
    lanes = np.stack([X**2, 3 * X, 0 * X])
    solution = jax.vmap(lambda z: trjax.least_squares(residuals, jnp.ones(3), z))(lanes)
    assert np.all(solution.success)
    assert solution.lane(0).message == trjax.Status.CONVERGED.message
    assert "parameters [1, 2] " in solution.lane(1).message
    assert "parameters [2] " in solution.lane(2).message
    assert "Lane 1, the first of 2 " in solution.message
    found = trjax.covariance(residuals, solution.x, lanes, in_axes=0)
    variances = np.diagonal(found, axis1=1, axis2=2)
    assert np.isinf(variances).tolist() == [[0, 0, 0], [0, 1, 1], [0, 0, 1]]
    line = np.polyfit(X, Y, 1, cov=True)[1][::-1, ::-1]
    np.testing.assert_allclose(found[1, 0, 0], line[0, 0], rtol=1e-10)
    np.testing.assert_allclose(found[2, :2, :2], line, rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("as_fit", [False, True])
def test_a_peak_that_has_collapsed_is_no_success_with_a_large_gradient(as_fit):
    t = np.arange(1.0, 251)
    peak = lambda height, centre, width: height * jnp.exp(-(((t - centre) / width) ** 2))
    model = lambda b: b[0] * jnp.exp(-b[1] * t) + peak(*b[2:5]) + peak(*b[5:])
    truth, random = np.array([99, 0.0105, 100, 67, 23, 72, 179, 18]), np.random.default_rng(0)
    measured = model(truth) + 2.5 * random.normal(size=250)
    residuals = lambda b: model(b) - measured
    squares = lambda b: jnp.sum(residuals(b) ** 2)
    solve, function = (trjax.least_squares, residuals) if as_fit else (trjax.minimize, squares)
    starts = truth * np.exp(0.3 * random.normal(size=(1024, 8)))
    found = jax.jit(jax.vmap(lambda x0: solve(function, x0, max_steps=500)))(starts)
    steep = np.abs(jax.vmap(jax.grad(squares))(found.x)).max(1) > 1e-4
    assert np.mean(found.success) > 0.7
    assert not np.any(found.success & steep)
    if as_fit:  # some peaks vanish altogether
        heights = jax.vmap(lambda b: jnp.abs(jnp.stack([peak(*b[2:5]), peak(*b[5:])])))(found.x)
        vanished = np.flatnonzero(found.success & (heights.max(2).min(1) < 1e-20))
        assert len(vanished) and all("not determined" in found.lane(k).message for k in vanished)
