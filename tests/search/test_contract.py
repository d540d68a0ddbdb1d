"""The contract, where it applies to a solver that reads only values."""

import numpy as np
import pytest

import trjax
from trjax import Status

from ..contract import test_answers, test_transforms
from ..contract.menu import batch_gradient, case, solve
from ..contract.solvers import Entry
from ..helpers import close

SEARCH = Entry("search", trjax.GeneratingSetSearch(), leaves_saddles=True)
pytestmark = pytest.mark.parametrize("entry", [SEARCH], ids=["search"])

test_units_do_not_matter = test_answers.test_units_do_not_matter
test_minimisers_that_are_not_isolated = test_answers.test_minimisers_that_are_not_isolated
test_saddle = test_answers.test_saddle
test_bound_multipliers = test_answers.test_bound_multipliers_have_the_documented_signs
test_one_bad_lane = test_transforms.test_one_bad_lane_harms_no_other
test_shared_gradient = test_transforms.test_failed_lanes_leave_a_shared_gradient_finite
test_portable = test_transforms.test_program_is_portable_and_does_not_grow_with_the_batch


@pytest.mark.parametrize("name", test_answers.ANSWERS)
def test_finds_the_answer(entry, name):
    data, answer = test_answers.ANSWERS[name]
    solution = solve(entry, data)
    assert solution.success and solution.violation == 0 and solution.steps < 200
    # Values near 1e9 are 1e-7 apart, so they locate x to the root of that.
    close(solution.x, answer, 1e-3 if name == "large offset" else 1e-6)
    np.testing.assert_array_equal(solution.aux, solution.x)


@pytest.mark.parametrize("name", [name for name in test_answers.FAILURES if "wrong" not in name])
def test_failure_is_named(entry, name):
    test_answers.test_failure_is_named(entry, name)


@pytest.mark.parametrize("start", [(1e-9, 1), (1e-30, 1e-30), (0, 0), (300, -200)])
def test_a_start_that_misleads_about_sizes(entry, start):
    solution = solve(entry, case("rosenbrock", start))
    assert solution.success
    close(solution.x, 1, 1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_tol_limits_the_step_length(entry, tol):
    solution = solve(entry, case("kink", (3, 1), 0.7), tol=tol)
    assert solution.success and tol / 4 < solution.state.radius == solution.optimality <= tol
    close(solution.x[0], 0.7, 2 * tol)


def test_tol_below_rounding_is_no_success(entry):
    assert solve(entry, case("exponential", (0, 0), 3.3), tol=1e-30).status == Status.STALLED


def test_derivatives_at_and_off_bounds(entry):
    cases = [case("chain", (0, 0), 2, upper=(limit, np.inf)) for limit in (1, 5, 2.001)]
    cases += [case("chain", (2, 2), 2), case("exponential", (0, 0), 2)]
    gradient = batch_gradient(entry, cases, (0, 1, 0, 0, 0))[0]
    close(gradient["p"], (0, 1, 1, 1, 0.5), 1e-7)
    close(gradient["upper"][:, 0], (1, 0, 0, 0, 0), 1e-7)
