"""Convex problems built around a known answer, with random units, rank, active set and dtype."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trjax

from ..helpers import close, generators
from .solvers import every_solver

pytestmark = [every_solver, pytest.mark.thorough]
SIZE = 5


def objective(x, data, library=jnp):
    gap = x / data["units"] - data["answer"]
    images = data["matrix"] @ gap
    curved = library.sum(images**2 / 2 + images**4 / 40)
    return data["factor"] * (curved + data["slope"] @ gap)


def gradient(x, data):
    """By hand, in float64."""
    data = {name: np.asarray(value, float) for name, value in data.items()}
    images = data["matrix"] @ (np.asarray(x, float) / data["units"] - data["answer"])
    inner = data["matrix"].T @ (images + images**3 / 10) + data["slope"]
    return data["factor"] * inner / data["units"]


def row(x, data):
    gap = x / data["units"] - data["answer"]
    return data["normal"] @ gap + 0.1 * gap @ gap - data["slack"]


def plant(random, entry, dtype, rank=SIZE, spread=8):
    answer, sides = random.normal(size=SIZE), random.integers(-1, 2, SIZE)
    sides[0] = 0  # leaves the row a variable of its own, so that the multipliers are unique
    units, factor = (
        10 ** random.uniform(-spread, spread, SIZE),
        10 ** random.uniform(-spread, spread),
    )
    left, right = np.linalg.qr(random.normal(size=(2, SIZE, SIZE)))[0]
    matrix = left * (random.uniform(0.3, 3, SIZE) * (np.arange(SIZE) < rank)) @ right
    normal = random.normal(size=SIZE) + 3 * (np.arange(SIZE) == 0)
    force = random.integers(2) * random.uniform(0.3, 2) if entry.constraints else 0
    room = np.where(random.random((2, SIZE)) < 0.3, np.inf, random.uniform(0.5, 3, (2, SIZE)))
    data = {
        "answer": answer,
        "matrix": matrix,
        "slope": -sides * random.uniform(0.3, 2, SIZE) - force * normal,
        "normal": normal,
        "slack": 0 if force else 1,
        "units": units,
        "factor": factor,
        "lower": (answer - np.where(sides < 0, 0, room[0])) * units,
        "upper": (answer + np.where(sides > 0, 0, room[1])) * units,
        "start": (answer + random.normal(size=SIZE)) * units,
    }
    return {name: np.asarray(value, dtype) for name, value in data.items()}


def solve(entry, data, tol=None):
    return trjax.minimize(
        entry.pose(objective, SIZE),
        data["start"],
        data,
        lower=data["lower"],
        upper=data["upper"],
        constraints=trjax.Inequality(row, upper=0) if entry.constraints else (),
        solver=entry.solver,
        tol=tol,
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_all_are_solved(entry, dtype):
    random = np.random.default_rng(0)
    cases = (plant(random, entry, dtype, 1 + number % SIZE) for number in range(200))
    assert all(solve(entry, data).success for data in cases)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(random=generators, rank=st.integers(1, SIZE))
def test_success_means_the_planted_answer(entry, dtype, random, rank):
    data = plant(random, entry, dtype, rank)
    solution, digits = solve(entry, data), np.finfo(dtype).eps ** 0.5
    assert solution.x.dtype == dtype
    assert np.all((data["lower"] <= solution.x) & (solution.x <= data["upper"]))
    assert solution.success
    exact = {name: value.astype(float) for name, value in data.items()}
    assert abs(objective(np.asarray(solution.x, float), exact, np)) <= 10 * digits * exact["factor"]
    if rank == SIZE:
        close(solution.x / data["units"], data["answer"], 100 * digits)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(random=generators, rank=st.integers(1, SIZE), exponent=st.integers(-14, 0))
def test_success_means_that_tol_is_met(entry, dtype, random, rank, exponent):
    data = plant(random, entry, dtype, rank, spread=2)
    solution = solve(entry, data, 10.0**exponent)
    x, residual = np.asarray(solution.x, float), gradient(solution.x, data)
    rounding = 100 * np.finfo(dtype).eps * data["factor"] / data["units"]
    if entry.constraints:
        residual += solution.multipliers[0] * jax.grad(row)(x, data)
    error = np.abs(np.clip(-residual, data["lower"] - x, data["upper"] - x))
    assert not solution.success or np.all(error <= 10.0**exponent + rounding)
    assert solution.success or 10.0**exponent < 100 * max(rounding.max(), np.finfo(dtype).eps)


@functools.cache
def batched(solve_one):
    def lane(data, push):
        answer = lambda slope: solve_one(data | {"slope": slope}).x / data["units"]
        return jax.jvp(answer, (data["slope"],), (push,))

    return jax.jit(jax.vmap(lane))


SOLVERS = {}


@given(random=generators)
def test_a_lane_ignores_its_neighbours_and_matches_finite_differences(entry, random):
    lanes = [plant(random, entry, float) for _ in range(4)]
    lanes[2]["factor"] = np.asarray(np.nan)
    pushes, step = random.normal(size=(4, SIZE)), 1e-4
    function = batched(SOLVERS.setdefault(entry.name, functools.partial(solve, entry)))
    x, change = function(jax.tree.map(lambda *each: np.stack(each), *lanes), pushes)
    data = lanes[3]
    alone = lambda size: solve(entry, data | {"slope": data["slope"] + size * pushes[3]}).x
    close(x[3], alone(0) / data["units"], 1e-6)
    close(change[3], (alone(step) - alone(-step)) / (2 * step * data["units"]), 2e-3)
