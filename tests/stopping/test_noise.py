"""A noisy function converges as far as its noise allows, and a wrong derivative still stalls."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import trjax
from trjax import Status
from trjax.solvers.common.measurement import POINTS, deviation

from ..contract.solvers import every_solver
from ..helpers import close

GRID = np.arange(POINTS, dtype=float)


def table_of(function, rate):
    return jnp.stack(jax.jvp(function, (rate * GRID,), (rate + 0 * GRID,)), axis=1)


def test_a_table_shows_the_size_of_noise():
    noise = np.random.default_rng(0).normal(size=(200, POINTS, 1)) * [1e-6, 0]
    found = jax.vmap(deviation)(table_of(jnp.exp, 0.02) + noise)
    assert np.mean((found > 1e-6 / 3) & (found < 3e-6)) > 0.9
    assert np.all((found > 1e-6 / 20) & (found < 1e-5))
    assert deviation(table_of(jnp.exp, 0.02).at[3].set(np.nan)) == 0


@pytest.mark.parametrize(
    "function",
    [jnp.exp, jnp.log1p, jnp.sin, lambda t: t**2 + jnp.sin(t), lambda t: t**2 + jnp.abs(t - 1.7)],
)
def test_a_function_with_the_right_slopes_shows_none_at_any_spacing(function):
    tables = jax.vmap(lambda rate: table_of(function, rate))(np.geomspace(1e-2, 50, 500))
    assert np.all(jax.vmap(deviation)(tables) <= 1e-11 * np.ptp(tables[..., 0], axis=1))


def test_ripples_on_a_long_slope_are_not_noise():
    ripples = lambda x: jnp.prod(jnp.sin(20 * x)) ** 2 + x @ x / 20
    solve = lambda start: trjax.minimize(ripples, start, max_steps=5000)
    solution = jax.vmap(solve)(np.random.default_rng(0).uniform(-500, 500, (8, 2)))
    assert np.all(solution.success) and "noisy" not in solution.message
    close(jax.vmap(jax.grad(ripples))(solution.x), 0)


def disturbed(x, noise, bias):
    """Its minimiser is (1, 2). Only the value has the noise, and only the derivative the bias."""
    ripple = jax.lax.stop_gradient(jnp.sin(1e13 * (x[0] + 0.7 * x[1])))
    slope = x[0] - jax.lax.stop_gradient(x[0])
    smooth = jnp.cosh(x[0] - 1) + (x[1] - 2 * x[0]) ** 2 + (x[1] - 2) ** 4
    return smooth + noise * ripple + bias * slope


@pytest.mark.thorough
@every_solver
def test_every_solver_tells_noise_from_a_wrong_derivative(entry):
    keywords = {"solver": entry.solver, "constraints": entry.constraints}
    solve = lambda start, *args: trjax.minimize(entry.pose(disturbed), start, args, **keywords)
    starts = np.random.default_rng(0).uniform(1, 3, (8, 2))
    solve = jax.jit(jax.vmap(solve, (0, None, None)))
    for noise in (1e-11, 1e-8, 1e-6):
        solution = solve(starts, noise, 0.0)
        assert np.all(solution.success)
        close(solution.x, np.tile([1, 2], (8, 1)), 1e-5)
    # From the true minimiser, every step towards the false one goes uphill.
    for noise, bias in ((0.0, 1e-4), (0.0, 1e-2), (0.0, 1.0), (1e-11, 1e-2)):
        assert np.all(solve(0 * starts + [1, 2], noise, bias).status == Status.STALLED)


def test_cancellation_inside_a_likelihood():
    x = np.linspace(-1, 1, 50)
    counts = np.random.default_rng(0).negative_binomial(10, 1e-6 * np.exp(-0.3 * x), (100, 50))

    def likelihood(p, counts):
        mean, shape = jnp.exp(p[0] + p[1] * x), jnp.exp(p[2])
        choices = gammaln(counts + shape) - gammaln(shape) - gammaln(counts + 1)
        odds = shape * jnp.log(shape / (shape + mean)) + counts * jnp.log(mean / (shape + mean))
        return -jnp.sum(choices + odds)

    solution = jax.vmap(lambda y: trjax.minimize(likelihood, [15, 0, 0], y))(counts.astype(float))
    assert np.all(solution.success) and "The function is noisy in" in solution.message
    # The scores of the mean's two parameters have closed forms.
    mean, shape = np.exp(solution.x[:, :1] + solution.x[:, 1:2] * x), np.exp(solution.x[:, 2:])
    scores = shape * (counts - mean) / (shape + mean)
    close([scores.sum(1), scores @ x], 0, 1e-5)


def test_a_wrong_derivative_stalls_however_slight_it_is():
    solve = lambda bias: trjax.minimize(disturbed, [1, 2], (0.0, bias))
    solution = jax.vmap(solve)(np.geomspace(1e-5, 10, 7))
    assert (
        np.all(solution.status == Status.STALLED) and "function is noisy in" not in solution.message
    )


def test_a_table_keeps_within_the_bounds_and_is_part_of_the_history():
    def function(x):
        return disturbed(x, 1e-7, 0.0) - jnp.where((x[0] > 1.001) | (x[1] < 1.99), 1e30, 0)

    limits = {"lower": [-np.inf, 1.99], "upper": [1.001, np.inf]}
    solve = lambda start: trjax.minimize(function, start, **limits, history=True, max_steps=150)
    solution = jax.vmap(solve)(np.random.default_rng(0).uniform((0, 2), (1, 3), (16, 2)))
    assert np.all(solution.success) and "noisy" in solution.message
    close(solution.x, np.tile([1, 2], (16, 1)), 1e-6)
    np.testing.assert_array_equal(solution.history.valid.sum(1), solution.steps)
    np.testing.assert_array_equal(solution.evaluations, solution.steps + 1)


@pytest.mark.thorough
def test_a_fit_through_an_adaptive_solver():
    times, truth = np.linspace(0, 15, 30), np.array([1.1, 0.4, 0.4, 0.1])
    rates = lambda t, y, p: y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def populations(p, tolerance):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 15, 0.1, jnp.array([10.0, 5]), p),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    def fit(measured, tolerance):
        return trjax.least_squares(lambda p: populations(p, tolerance) - measured, 1.05 * truth)

    data = populations(truth, 1e-12) + 0.3 * np.random.default_rng(0).normal(size=(40, 30, 2))
    fits = jax.jit(jax.vmap(fit, (0, None)))
    exact = fits(data, 1e-12).x
    for tolerance in (1e-6, 1e-3):
        solution = fits(data, tolerance)
        assert np.all(solution.success)
        np.testing.assert_allclose(solution.x, exact, rtol=30 * tolerance)


def test_an_exact_fit_whose_answer_has_zeros():
    """Rounding in the residuals is all that the gradient by the centre holds."""
    t = np.linspace(-3, 3, 31)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))
    heights = np.random.default_rng(0).uniform(1, 9, 32)
    fit = lambda a: trjax.least_squares(lambda p: peak(p) - a * np.exp(-(t**2) / 2), [4, 0, 1])
    solution = jax.vmap(fit)(heights)
    assert np.all(solution.success)
    close(solution.x, np.c_[heights, 0 * heights, 0 * heights + 2**0.5], 1e-13)


@pytest.mark.thorough
def test_a_fall_within_the_measured_noise_does_not_keep_sqp_going():
    row = trjax.Inequality(lambda x, *args: x[0] - x[1], upper=np.inf)
    solve = lambda bias: trjax.minimize(disturbed, [1.0, 2], (1e-11, bias), constraints=row)
    solution = jax.jit(jax.vmap(solve))(np.geomspace(1e-2, 1, 100))
    assert np.all(solution.status == Status.STALLED)
