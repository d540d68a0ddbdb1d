"""Sparse fits and objectives, through the public functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from benchmarks import global_fit

from ..helpers import close
from .problems import SIDE, TIMES, anchored, curves, differences, grid_edges

RANDOM = np.random.default_rng(0)
EDGES, HEIGHTS = grid_edges(), RANDOM.uniform(0, 1, SIDE**2)
TRUTH = {"own": RANDOM.uniform(1, 2, (200, 2)), "rate": 1.3}
START = {"own": np.ones((200, 2)), "rate": 0.5}
NOISY = curves(TRUTH) + 0.05 * RANDOM.normal(size=(200, len(TIMES)))
misfit = lambda fit, data: curves(fit) - data
reason = lambda function, *inputs: trjax.explain(function, *inputs)[0].reason


def levelled(edges, heights, residuals=anchored):
    return trjax.least_squares(residuals, np.zeros(SIDE**2), (edges, heights))


def test_a_graph_is_solved_on_the_host_and_new_indices_get_a_new_pattern():
    assert "QDLDL" in reason(lambda heights: levelled(EDGES, heights).x, HEIGHTS)
    by_floats = lambda x, edges, heights: anchored(x, edges.astype(int), heights)
    assert "QDLDL" in reason(lambda heights: levelled(1.0 * EDGES, heights, by_floats).x, HEIGHTS)
    for edges in (EDGES, RANDOM.permutation(SIDE**2)[EDGES]):
        solution = levelled(edges, HEIGHTS)
        assert solution.success and solution.steps < 15
        close(solution.x, HEIGHTS, 1e-11)


def test_the_host_keeps_float64_within_a_context():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            close(levelled(EDGES, HEIGHTS).x, HEIGHTS, 1e-11)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_explain_says_why_a_problem_is_not_sparse():
    assert "matrix-free, as its pattern depends on traced indices" in reason(
        levelled, EDGES, HEIGHTS
    )
    centred = lambda y: trjax.least_squares(lambda x: x - x.mean() + x**3 - y, 0 * y)
    assert "matrix-free, as its pattern is dense" in reason(centred, HEIGHTS)


@pytest.mark.thorough
def test_a_graph_without_an_anchor_has_derivatives_of_its_differences():
    def rise(heights):
        solution = levelled(EDGES, heights, differences)
        return solution.x[5] - solution.x[-1], solution

    both = jax.vmap(jax.value_and_grad(rise, has_aux=True))
    (rises, solutions), slopes = jax.jit(both)(np.stack([HEIGHTS, -HEIGHTS]))
    assert solutions.success.all()
    close(rises, np.array([1, -1]) * (HEIGHTS[5] - HEIGHTS[-1]), 1e-9)
    close(slopes, np.eye(1, SIDE**2, 5) - np.eye(1, SIDE**2, SIDE**2 - 1) + 0 * slopes, 1e-7)
    variances = trjax.covariance(differences, HEIGHTS, (EDGES, HEIGHTS), noise=1, blocks=[0, 1])
    assert np.isinf(variances).all()


@pytest.mark.thorough
def test_an_export_needs_no_host():
    mean = jax.value_and_grad(lambda heights: levelled(EDGES, heights).x.mean())
    exported = jax.export.export(jax.jit(mean), platforms=["cpu", "cuda"])(HEIGHTS)
    assert "callback" not in exported.mlir_module().replace("trjax_host_callback", "")
    value, slopes = exported.call(HEIGHTS)
    close(value, HEIGHTS.mean(), 1e-7)
    close(slopes * SIDE**2, 1, 1e-5)


@pytest.mark.thorough
def test_a_global_fit_with_bounds_and_its_derivatives(route):
    lower = {"own": np.array([-np.inf, 1.2]), "rate": 0.0}

    def fit(scale, **keywords):
        return trjax.least_squares(misfit, START, scale * NOISY, lower=lower, **keywords)

    assert "a band of width 1 and a border of 1" in reason(fit, jnp.ones(()))
    rate, solution = (lambda scale: fit(scale).x["rate"]), jax.jit(fit)(1.0)
    gradient = jax.grad(lambda x: jnp.sum(misfit(x, NOISY) ** 2))(solution.x)
    held = solution.x["own"] == lower["own"]
    assert solution.success and solution.steps < 20 and 10 < held.sum() < 100
    assert np.all(gradient["own"][held] > 0)
    close(np.append(gradient["own"][~held], gradient["rate"] / NOISY.size), 0, 1e-9)
    slopes = lambda s: (
        jax.vmap(rate)(s + np.array([1e-5, -1e-5])),
        jax.grad(rate)(s),
        jax.jacfwd(rate)(s),
    )
    (above, below), *found = jax.jit(slopes)(1.0)
    close(found, (above - below) / 2e-5, 1e-6)


@pytest.mark.thorough
def test_parts_of_the_covariance_are_those_of_the_whole():
    fixed = {"own": np.where(np.eye(200, 2), TRUTH["own"], np.inf), "rate": None}
    limits = {"upper": fixed, "lower": jax.tree.map(lambda x: np.where(x < np.inf, x, -x), fixed)}
    part = lambda **keywords: trjax.covariance(misfit, TRUTH, NOISY, **limits, **keywords)
    whole = np.asarray(part())
    close(part(diagonal=True), np.diag(whole), 1e-12)
    for places in (np.arange(400).reshape(-1, 2), np.array([[400, 7, 300]])):
        close(part(blocks=places), whole[places[:, :, None], places[:, None]], 1e-12)
    with pytest.raises(ValueError, match="from 0 to 400"):
        part(blocks=[401])
    with pytest.raises(ValueError, match="not both"):
        part(blocks=[0], diagonal=True)


@pytest.mark.thorough
def test_a_sparse_objective_leaves_a_saddle_and_its_steps_have_derivatives():
    wells = lambda x, a: jnp.sum((x**2 - a) ** 2) + jnp.sum(jnp.diff(x**2) ** 2)
    solution = trjax.minimize(wells, np.zeros(400), 4.0)
    assert solution.success
    close(abs(solution.x), 2, 1e-10)
    unrolled = lambda a: trjax.minimize(wells, np.full(400, 1.9), a, diff="unrolled", max_steps=8)
    close(jax.grad(lambda a: unrolled(a).x[7])(4.0), 0.25, 1e-6)


def test_a_fit_past_the_condition_limit_is_no_success():
    start = 100 + np.arange(400) + np.cos(np.arange(400))
    residuals = lambda z, weight: jnp.append(weight * (jnp.diff(z) - 1), z[0] - 5)
    solve = jax.jit(lambda weight: trjax.least_squares(residuals, start, weight))
    for weight in (1e3, 1e5):
        assert solve(weight).success
        close(solve(weight).x, 5 + np.arange(400))
    for weight in (1e9, 1e11):
        assert not solve(weight).success and "too ill-conditioned" in solve(weight).message


@pytest.mark.thorough
def test_a_network_without_an_anchor_far_from_the_origin():
    circle = 500 * np.exp(2j * np.pi * np.arange(200) / 200)
    points = np.c_[circle.real, circle.imag]
    apart = lambda p: jnp.stack([jnp.linalg.norm(p - jnp.roll(p, k, 0), axis=1) for k in (1, 20)])
    moves = np.geomspace(1e-4, 0.1, 40)[:, None, None] * np.random.default_rng(0).normal(
        size=(40, 200, 2)
    )
    solve = lambda start: trjax.least_squares(lambda p: (apart(p) - apart(points)) / 0.01, start)
    solution = jax.vmap(solve)(3e6 + points + moves)
    assert np.all(solution.success) and np.all(solution.value < 1e-12)


@pytest.mark.thorough
def test_a_small_global_fit_finds_the_rates_that_a_large_one_does():
    start, data = global_fit.make(50)
    lanes = data + 0.005 * RANDOM.normal(size=(8, *data.shape))
    fits = jax.vmap(lambda data: trjax.least_squares(global_fit.residuals, start, data))(lanes)
    assert fits.success.all() and np.all(np.abs(fits.x["rates"] - global_fit.RATES) < 0.15)
