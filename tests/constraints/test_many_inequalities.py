"""Few variables and many inequalities, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..helpers import close


def polygon(count, radius=1.0, angle=0.0, lower=None):
    """The least x . (sin, cos) of the angle, within a polygon around a circle."""
    angles = 2 * np.pi * np.arange(count) / count
    sides = lambda x: x[0] * np.cos(angles) + x[1] * np.sin(angles) + radius
    return trjax.Problem(
        lambda x: x[0] * jnp.sin(angle) + x[1] * jnp.cos(angle),
        constraints=trjax.Inequality(sides, lower=0),
        lower=lower,
    )


def test_a_batch_with_statuses_and_derivatives_runs_in_the_kernel():
    def lane(radius, angle, lower):
        solve = lambda radius: trjax.solve(polygon(500, radius, angle, lower), [0.8, 0.5])
        solution = solve(radius)
        return solution, jax.grad(lambda radius: solve(radius).x[1])(radius)

    corner = np.pi / 500
    inputs = np.array([[1, 0, -9], [1e-3, corner, -9], [1, 0, 2], [-1, 0, -9], [np.nan, 0, -9]]).T
    solutions, slopes = jax.jit(jax.vmap(lane))(*inputs)
    expected = [Status.CONVERGED] * 2 + [Status.INFEASIBLE] * 2 + [Status.NONFINITE]
    assert solutions.status.tolist() == expected and np.all(solutions.steps[:2] < 60)
    close(solutions.value[:2] / inputs[0, :2], [-1, -1 / np.cos(corner)], 1e-10)
    close(solutions.x[1], [-1e-3 * np.tan(corner), -1e-3], 1e-12)
    close(solutions.multipliers[0][1].sum(), -1 / np.cos(corner))
    close(slopes, [-1, -1, 0, 0, 0])
    assert {each.route for each in trjax.explain(jax.vmap(lane), *inputs)} == {"kernel"}


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [None, trjax.SQP(trjax.models.BFGS())])
def test_more_rows_than_a_dense_matrix_could_have(solver):
    solution = trjax.solve(polygon(20_000), [0.8, 0.5], solver)
    assert solution.success and solution.steps < 60 and abs(solution.x[0]) < 1.001 * np.pi / 20_000
    close(solution.value, -1, 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_minimax_fit_is_chebyshevs_and_can_be_resumed(dtype, tolerance, route):
    t = np.cos(np.linspace(0, np.pi, 401)).astype(dtype)
    error = lambda p, height: jnp.polyval(p["powers"], t) - height * t**4
    band = lambda p, height: (p["width"] - error(p, height), p["width"] + error(p, height))
    rows = trjax.Inequality(band, lower=0)
    problem = lambda height: trjax.Problem(lambda p, _: p["width"], height, constraints=rows)
    start = {"powers": np.zeros(4, dtype), "width": dtype(0)}
    with jax.debug_nans(True):
        whole = trjax.solve(problem(dtype(8)), start)
    assert whole.success
    close(np.r_[whole.x["powers"], whole.x["width"]], [0, 8, 0, -1, 1], tolerance)
    if route == "kernel":
        half = trjax.solve(problem(dtype(8)), start, max_steps=5).state
        assert trjax.solve(problem(dtype(8)), half, trjax.SQP()).steps == whole.steps
        warm = trjax.solve(problem(dtype(8.008)), whole.state)
        assert warm.success and warm.steps < whole.steps
        close(warm.x["width"], 1.001, tolerance)


@pytest.mark.thorough
def test_it_leaves_a_saddle_and_has_unrolled_derivatives():
    limits = 1 + np.arange(50.0)

    def solve(width, start, **keywords):
        rows = trjax.Inequality(lambda x: x[1] ** 2 - width * limits, upper=0)
        return trjax.minimize(lambda x: x[0] ** 2 - x[1] ** 2, start, constraints=rows, **keywords)

    close(abs(solve(4.0, np.zeros(2)).x), [0, 2])
    # The two minima mirror each other.
    unrolled = lambda width: abs(solve(width, np.ones(2), diff="unrolled", max_steps=30).x[1])
    close(jax.grad(unrolled)(4.0), 0.25, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("count", "solver"), [(40, trjax.SQP(accept=1e-4)), (1100, trjax.AugmentedLagrangian())]
)
def test_the_state_of_an_earlier_default_opens_and_goes_on(count, solver, tmp_path):
    stored = trjax.solve(polygon(count), [0.8, 0.5], solver, max_steps=2).state
    trjax.save(tmp_path / "state", stored)
    like = eqx.filter_eval_shape(lambda: trjax.solve(polygon(count), [0.8, 0.5]).state)
    state = trjax.load(tmp_path / "state", like)
    assert eqx.tree_equal(state, stored)
    assert trjax.solve(polygon(count), state, max_steps=1).steps == 3


@pytest.mark.thorough
def test_the_steps_do_not_creep_along_a_fine_polygon():
    solve = jax.jit(lambda start: trjax.solve(polygon(30_000), start))
    for start in np.array([[0.8, 0.5], [0.3, -0.2], [-2, 1], [5, 5]]):
        solution = solve(start)
        assert solution.success and solution.steps < 50
        close(solution.value, -1, 1e-10)
