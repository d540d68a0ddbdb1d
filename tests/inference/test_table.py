"""Errors by name: in a solution, its table and its report."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close

T = np.arange(5.0, 13)
Y = 3 + 2 * T + np.sin(7 * T)
LINE, COVARIANCE = np.polyfit(T, Y, 1, cov=True)


def line(t, slope, cost, level):
    return slope * t + level + cost


def fit(y, upper):
    limits = {"lower": {"cost": 0}, "upper": {"cost": 0, "slope": upper}}
    return trjax.curve_fit(line, T, y, {"slope": 1, "level": 7, "cost": 0}, **limits)[2]


@pytest.fixture(scope="module")
def solutions():
    return jax.vmap(fit)(np.stack([Y, Y, np.nan * Y]), np.array([9, 1.5, 9]))


def test_the_table_has_a_row_for_each_lane(solutions):
    table = solutions.to_pandas()
    close(table.loc[0, ["slope", "level"]].tolist(), LINE)
    close(table.loc[0, ["slope_error", "level_error"]].tolist(), np.diag(COVARIANCE) ** 0.5)
    close(solutions.errors["slope"][:2], table.slope_error[:2])
    squares = np.sum((np.polyval(LINE, T) - Y) ** 2)
    close(table.loc[0, ["cost", "reduced_chi_square"]].tolist(), [squares / 2, squares / 6])
    assert table.loc[0, "x.cost"] == table.loc[0, "x.cost_error"] == 0
    assert table.status.tolist() == ["CONVERGED", "CONVERGED", "NONFINITE"]
    assert table.loc[2].drop("status").isna().all()
    nested = jax.tree.map(lambda leaf: leaf[None], solutions).to_pandas()
    assert nested.loc[0].reset_index(drop=True).equals(table.reset_index(drop=True))
    assert solutions.lane(1).to_pandas().loc[0].equals(table.loc[1])


def test_the_report_marks_bounds_and_correlations(solutions):
    free, bounded, empty = (solutions.lane(lane) for lane in range(3))
    correlation = COVARIANCE[0, 1] / np.prod(np.diag(COVARIANCE)) ** 0.5
    for text in (repr(free), free._repr_html_()):
        assert f"slope = {LINE[0]:.6g} +/- {COVARIANCE[0, 0] ** 0.5:.3g}" in text
        assert f"level, slope: {correlation:.3f}" in text and "cost = 0 (fixed)" in text
    assert "bound" not in repr(free) and "(at its upper bound)" in repr(bounded)
    assert "level = nan" in repr(empty)


@pytest.mark.parametrize("write", [trjax.save, eqx.tree_serialise_leaves])
def test_a_solution_is_stored_with_its_errors_or_from_before_it_had_them(
    solutions, write, tmp_path
):
    write(tmp_path / "new.eqx", solutions)
    write(tmp_path / "old.eqx", eqx.tree_at(lambda each: each._uncertainty, solutions, None))
    assert eqx.tree_equal(trjax.load(tmp_path / "new.eqx", solutions).errors, solutions.errors)
    old = trjax.load(tmp_path / "old.eqx", solutions)
    assert old.errors is None and old.covariance is None and eqx.tree_equal(old.x, solutions.x)
    assert list(old.to_pandas()) == ["x.cost", "level", "slope", "cost", "status"]


@pytest.mark.thorough
def test_names_of_vectors_modules_and_a_models_arguments():
    found = trjax.curve_fit(line, T, Y, [1, 0, 1], lower=[None, 0, None], upper=[None, 0, None])[2]
    close(found.to_pandas().level_error, COVARIANCE[1, 1] ** 0.5)
    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    masked = lambda p, y: jnp.where(jnp.isnan(y), 0, jax.vmap(p[0])(T[:, None])[:, 0] - y)
    solve = lambda y: trjax.least_squares(masked, [layer], y, errors=True)
    found = eqx.filter_vmap(solve)(np.stack([Y, np.nan * Y]))
    close(found.errors[0].weight[0], COVARIANCE[0, 0] ** 0.5)
    close(found.to_pandas()["x[0].weight[0, 0]"][0], LINE[0])
    assert np.isnan(found.to_pandas()["x[0].bias[0]"][1])  # it had no data
