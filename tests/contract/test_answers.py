"""Success is earned, bounds hold, NaN rejects, degeneracy is ordinary, and fields agree."""

import jax
import numpy as np
import pytest

from trjax import Status

from ..helpers import close
from .menu import case, objective, solve
from .solvers import every_solver

pytestmark = every_solver

ANSWERS = {
    "rosenbrock": (case("rosenbrock", (-1.2, 1)), (1, 1)),
    "large offset": (case("rosenbrock", (-1.2, 1), 1e9), (1, 1)),
    "far start": (case("exponential", (40, -1e4), 2), (np.log(2), np.log(2))),
    "nan at a trial": (case("log", (10, 0)), (1, 0)),
    "undefined below the bound": (case("power", (3, 0), lower=0, upper=5), (0, 0)),
    "infinite curvature at the bound": (case("root_power", (3, 0), lower=0), (0, 1)),
    "start outside": (case("power", (-3, 9), lower=0, upper=5), (0, 0)),
    "start on a bound": (case("bowl", (0, 0.5), lower=0, upper=1), (0, 0)),
    "start on the lower bound": (case("bowl", (0, 0), 0.5, lower=0, upper=1), (0.5, 0)),
    "start on the upper bound": (case("bowl", (1, 0), 0.5, lower=0, upper=1), (0.5, 0)),
    "active bound": (case("rosenbrock", (-1.2, 1), upper=(0.5, np.inf)), (0.5, 0.25)),
    "fixed": (case("coupled", (0, 0), lower=(1, -np.inf), upper=(1, np.inf)), (1, 2.5)),
    "all fixed": (case("coupled", (0, 0), lower=(1, 2), upper=(1, 2)), (1, 2)),
    "answer of zero": (case("bowl", (0.3, -2)), (0, 0)),
    "singular": (case("quartic", (1, 1), 0.1), (0.1, 0)),
    "singular at zero": (case("quartic", (1, 1)), (0, 0)),
    "cancelling terms": (case("cancelling", (0, 1), 3.1), (3.1, 0)),
    "linear": (case("slope", (0.1, 0.2), lower=-1, upper=1), (1, 0.2)),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_finds_the_answer(entry, name):
    data, answer = ANSWERS[name]
    solution = solve(entry, data)
    if entry.interior and name == "linear":  # every feasible second variable is an answer
        assert data["lower"][1] < solution.x[1] < data["upper"][1]
        answer = (1, solution.x[1])
    assert solution.status == Status.CONVERGED and solution.success
    close(solution.x, answer, 1e-6)
    assert solution.violation == 0


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
@pytest.mark.parametrize("units", [1, 1e-8, 1e8, (1e-5, 1e4)])
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_units_do_not_matter(entry, factor, units, upper):
    data = case("rosenbrock", (-1.2, 1), upper=(upper, np.inf), factor=factor, units=units)
    solution = solve(entry, data)
    assert solution.success
    close(solution.x / data["units"], (1, 1) if upper > 1 else (0.5, 0.25), 1e-6)


@pytest.mark.parametrize(("tol", "error"), [(1e-6, 6.3e-3), (1e-12, 6.3e-5)])
def test_tol_limits_the_gradient(entry, tol, error):
    solution = solve(entry, case("quartic", (1, 0), 0.1), tol=tol)
    assert solution.success and solution.optimality <= tol
    close(solution.optimality, 4 * abs(solution.x[0] - 0.1) ** 3, 1e-15)
    assert error / 10 < abs(solution.x[0] - 0.1) <= error


def test_unreachable_tol_stalls_at_the_answer(entry):
    solution = solve(entry, case("exponential", (0, 0), 3.3, factor=1e30), tol=1e-30)
    assert solution.status == Status.STALLED or solution.optimality == 0
    assert solution.steps < 200
    close(solution.x, np.log(3.3))


FAILURES = {
    "always nan": (case("constant", (1, 1), np.nan), Status.NONFINITE),
    "always infinite": (case("constant", (1, 1), np.inf), Status.NONFINITE),
    "infinite start": (case("bowl", (np.inf, 0)), Status.NONFINITE),
    "start outside the domain": (case("log", (-1, 0)), Status.NONFINITE),
    "wrong derivative": (case("wrong_slope", (1, 0)), Status.STALLED),
    "wrong derivative under an offset": (case("wrong_slope", (1, 0), 1e6), Status.STALLED),
    "wrong and tiny": (case("wrong_slope", (1, 0), factor=1e-20), Status.STALLED),
    "linear": (case("parabola", (0, 0), 0), Status.UNBOUNDED),
    "concave": (case("parabola", (0, 0), -1), Status.UNBOUNDED),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failure_is_named(entry, name):
    data, status = FAILURES[name]
    solution = solve(entry, data)
    assert solution.status == status and not solution.success
    assert solution.message.startswith(status.name)
    if status == Status.NONFINITE:
        assert solution.steps == 0


def test_a_kink_is_no_success_away_from_it(entry):
    solution = solve(entry, case("kink", (3, 1), 0.7))
    assert not solution.success or np.allclose(solution.x, (0.7, 0), atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [case("slope", (1, 0), lower=-1, upper=1), case("bowl", (2, 0), 2), case("constant", (1, 2))],
)
def test_start_at_the_answer(entry, data):
    solution = solve(entry, data)
    assert solution.success and solution.steps == 0
    np.testing.assert_array_equal(solution.x, data["start"])


def test_minimisers_that_are_not_isolated(entry):
    line, circle = solve(entry, case("valley", (5, -1), 2)), solve(entry, case("circle", (1, 1)))
    assert line.success and circle.success
    close([np.sum(line.x), np.linalg.norm(circle.x)], [2, 1], 1e-7)
    assert np.max(np.abs(line.x)) < 100


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize(
    ("start", "limits"),
    [((1, 0), {}), ((0, 0), {}), ((0, 0), {"lower": 0}), ((0, 0), {"upper": 0})],
)
def test_saddle(entry, start, limits, tol):
    solution = solve(entry, case("saddle", start, **limits), tol=tol)
    assert solution.success
    # Without a dense exact Hessian it may stop at the saddle, the only other stationary point.
    stays = not entry.leaves_saddles and abs(solution.x[1]) < 0.5
    close(np.abs(solution.x), (0, 0 if stays else 1), 1e-7)


def test_fields_agree_at_any_step_limit(entry):
    data, values = case("rosenbrock", (-1.2, 1)), []
    for limit in range(15):
        solution = solve(entry, data, max_steps=limit)
        assert solution.status == Status.MAX_STEPS and solution.steps == limit
        assert solution.evaluations == limit + 1
        np.testing.assert_array_equal(np.ravel(solution.aux), solution.x)
        values.append(solution.value)
        x, y = solution.x
        close(solution.value, 100 * (y - x**2) ** 2 + (1 - x) ** 2, 1e-13)
        gradient = (-400 * x * (y - x**2) - 2 * (1 - x), 200 * (y - x**2))
        close(solution.optimality, np.max(np.abs(gradient)), 1e-12)
    assert values[0] == pytest.approx(24.2) and values[-1] < values[0]
    assert np.all(np.diff(values) <= 0), "an unfinished run returns its best point"


def test_bound_multipliers_have_the_documented_signs(entry):
    data = case("coupled", (0, 5), lower=(-np.inf, 4), upper=(-1, np.inf))
    solution = solve(entry, data)
    close(solution.x, (-1, 4))
    close(solution.bound_multipliers, (2, -1))
    close(solution.bound_multipliers, -jax.grad(lambda x: objective(x, data)[0])(solution.x))
