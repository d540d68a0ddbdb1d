"""The contract on planted problems: with inequalities or equalities, fits, and sparse ones."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trjax
from trjax import Status

from ..helpers import close, generators
from .planted import SIZE, excess, has_rows, lagrangian_gradient, plant, rows, solve
from .solvers import ENTRIES, OTHER_FORMS

thorough = pytest.mark.thorough
QUICK = ("sqp_equalities", "fit", "sparse")
EVERY = {entry.name: entry for entry in (*ENTRIES, *OTHER_FORMS)}
every_entry = pytest.mark.parametrize(
    "entry",
    [
        pytest.param(x, id=name, marks=() if name in QUICK else thorough)
        for name, x in EVERY.items()
    ],
)
both_dtypes = pytest.mark.parametrize("dtype", [pytest.param("float32", marks=thorough), "float64"])


def in_float64(entry, solution, data):
    """x, the rows' multipliers and the data."""
    multipliers = solution.multipliers[0] if has_rows(entry) else np.zeros(entry.blocks)
    x = solution.x.reshape(-1, SIZE)
    return jax.tree.map(lambda each: np.asarray(each, float), (x, multipliers, data))


def projected_step(x, multipliers, data, sizes=1):
    """Down the Lagrangian's gradient, within the bounds. It is zero at a KKT point."""
    step = -sizes * lagrangian_gradient(x, multipliers, data)
    return np.clip(step, data["lower"] - x, data["upper"] - x)


@every_entry
@both_dtypes
def test_the_planted_answer_is_found(entry, dtype):
    random, digits = np.random.default_rng(0), np.finfo(dtype).eps ** 0.5
    failures = []
    for number in range(200 if any(entry is each for each in ENTRIES) else 50):
        rank = 1 + number % SIZE
        data = plant(random, entry, dtype, rank)
        solution = solve(entry, data)
        assert solution.x.dtype == dtype
        failures += [] if solution.success else [(number, Status(int(solution.status)))]
        x, multipliers, data = in_float64(entry, solution, data)
        assert np.all((data["lower"] <= x) & (x <= data["upper"]))
        if entry.equalities:
            close(rows(x, data), 0, 10 * digits)
            sizes = data["units"] ** 2 / data["factor"]
            close(projected_step(x, multipliers, data, sizes) / data["units"], 0, 100 * digits)
        else:
            assert abs(excess(x, data)) <= 10 * digits * entry.blocks, number
            assert not has_rows(entry) or np.all(rows(x, data) <= 10 * digits)
        if rank == SIZE:
            close(x / data["units"], data["answer"], 100 * digits)
            close(multipliers / data["factor"], data["sign"] * data["force"], 100 * digits)
    assert not failures


@thorough
def test_sqp_in_float32_crosses_zero_in_large_units_and_outlives_its_first_penalty():
    """About one of these in a hundred ends far from an answer if either is not so."""
    entry, random = EVERY["sqp_unbounded"], np.random.default_rng(1)
    for number in range(1000):
        data = plant(random, entry, "float32", 1 + number % SIZE)
        solution = solve(entry, data)
        x, multipliers, data = in_float64(entry, solution, data)
        step = projected_step(x, multipliers, data, data["units"] ** 2 / data["factor"])
        assert solution.success and np.max(np.abs(step / data["units"])) < 0.01, number


@every_entry
@both_dtypes
@given(random=generators, rank=st.integers(1, SIZE), exponent=st.integers(-14, 0))
def test_success_means_that_tol_is_met(entry, dtype, random, rank, exponent):
    data, tol = plant(random, entry, dtype, rank, spread=2), 10.0**exponent
    solution, precision = solve(entry, data, tol=tol), np.finfo(dtype).eps
    x, multipliers, data = in_float64(entry, solution, data)
    rounding = 100 * precision * data["factor"] / data["units"]
    if not solution.success:
        assert tol < 100 * max(rounding.max(), precision)
        return
    assert np.all(np.abs(projected_step(x, multipliers, data)) <= tol + rounding)
    if has_rows(entry):
        values = rows(x, data)
        # Feasibility; and for an inequality the multiplier's sign and complementarity.
        error = values if entry.equalities else np.minimum(-values, multipliers)
        assert np.all(np.abs(error) <= tol + 100 * precision)


@every_entry
def test_fields_agree_at_any_step_limit(entry):
    data = plant(np.random.default_rng(1), entry, float)
    planted_value = entry.fits * np.sum(data["slope"] ** 2) / 2
    for limit in range(4):
        solution = solve(entry, data, max_steps=limit)
        assert solution.status == Status.MAX_STEPS and solution.steps == limit
        x = np.asarray(solution.x)
        close(solution.value / data["factor"], planted_value + excess(x, data), 1e-12)
        if entry.equalities:
            close(solution.violation, np.max(np.abs(rows(x, data))), 1e-12)


@thorough
@pytest.mark.parametrize("entry", [x for x in OTHER_FORMS if x.blocks > 8], ids=lambda x: x.name)
def test_a_long_chain_is_sparse(entry):
    data = plant(np.random.default_rng(0), entry, float)
    (choice,) = trjax.explain(lambda data: solve(entry, data).x, data)
    assert "sparse, from" in choice.reason


@functools.cache
def batched(name):
    def lane(data, push):
        def answer(slope):
            solution = solve(EVERY[name], data | {"slope": slope})
            return solution.x / data["units"].ravel(), solution.status

        return jax.jvp(answer, (data["slope"],), (push,), has_aux=True)

    return jax.jit(jax.vmap(lane))


@thorough
@every_entry
@given(random=generators)
def test_a_lane_ignores_its_neighbours_and_matches_finite_differences(entry, random):
    # With equalities, units far apart can exhaust the steps, and then there is no derivative.
    lanes = [plant(random, entry, float, spread=2 if entry.equalities else 8) for _ in range(4)]
    lanes[2]["factor"] = np.asarray(np.nan)
    if entry.equalities:  # from further away, another local answer would be as right
        planted = lanes[3]["answer"] * lanes[3]["units"]
        lanes[3]["start"] = planted + 0.1 * (lanes[3]["start"] - planted)
    pushes, step = random.normal(size=(4, entry.blocks, SIZE)), 1e-4
    stacked = jax.tree.map(lambda *each: np.stack(each), *lanes)
    x, change, status = batched(entry.name)(stacked, pushes)
    assert status[2] == Status.NONFINITE and not np.any(change[2])
    data, units = lanes[3], lanes[3]["units"].ravel()
    alone = lambda size: solve(entry, data | {"slope": data["slope"] + size * pushes[3]}).x
    close(x[3], data["answer"].ravel(), 1e-6)
    close(x[3], alone(0) / units, 1e-6)
    close(change[3], (alone(step) - alone(-step)) / (2 * step * units), 2e-3)
