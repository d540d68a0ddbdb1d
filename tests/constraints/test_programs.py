"""Both solvers for general constraints, against published answers and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..contract.solvers import Entry
from ..helpers import close
from .programs import (
    HS7,
    HS39,
    HS43,
    HS71_ANSWER,
    INF,
    REPEATED,
    hs71,
    objective,
    program,
    rows,
    solve,
)

ENTRIES = [Entry("programs", None), Entry("penalised", trjax.AugmentedLagrangian())]
pytestmark = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)

ANSWERS = {
    "hs71": (hs71(), HS71_ANSWER),
    "hs43": (HS43, (0, 1, 2, -1)),
    "hs39": (HS39, (1, 1, 0, 0)),
    "hs7": (HS7, (0, 3**0.5)),
    "hs6": (program("hs6", (-1.2, 1), [(0, 0)]), (1, 1)),
    "repeated": (REPEATED, (0.5, 0.5)),
    "surplus": (program("lines", (3, -1), [(1, 1), (1, 1), (3, 3)]), (2, -1)),
    "no limits": (program("lines", (3, -1), []), (1, 0)),
    "range": (program("lines", (3, -1), [(2, 3)]), (1.5, 0.5)),
    "weakly active": (program("lines", (3, -1), [(1, INF)]), (1, 0)),
    "nan at a trial": (program("log", (30, 0.1), [(0, INF)]), (1, 1)),
    "zero jacobian": (program("ring", (0, 0), [(2, 2)]), (-1, -1)),
    "start outside": (program("ring", (-9, 9), [(-INF, 1)], lower=(-0.6, -5)), (-0.6, -0.8)),
}


@pytest.mark.parametrize("tol", [None, 1e-9])
@pytest.mark.parametrize("name", ANSWERS)
def test_finds_a_kkt_point(entry, name, tol):
    data, answer = ANSWERS[name]
    solution = solve(entry.solver, data, tol=tol)
    assert solution.status == Status.CONVERGED
    close(solution.x[: len(answer)], answer, 1e-4 if tol and name == "weakly active" else 1e-6)
    gradient, values, jacobian = _derivatives(solution.x, data)
    (multipliers,), (lower, upper) = solution.multipliers, data["limits"]
    close(gradient + multipliers @ jacobian + solution.bound_multipliers, 0, 1e-7)
    assert np.all((multipliers <= 1e-7) | (values >= upper - 1e-4))
    assert np.all((multipliers >= -1e-7) | (values <= lower + 1e-4))
    close(solution.violation, np.max(np.abs(values - np.clip(values, lower, upper))), 1e-13)
    assert solution.violation <= 1e-9 and solution.optimality <= (tol or 1e-7)


@jax.jit
def _derivatives(x, data):
    return jax.grad(objective)(x, data), rows(x, data), jax.jacfwd(rows)(x, data)


@pytest.mark.parametrize(
    "factors", [(1e-10, 1, 1, 1), (1e10, 1, 1, 1), (1, 1e10, 1e-10, 1), (1e10, 1e-10, 1e10, 1)]
)
def test_units_of_the_functions_do_not_matter(entry, factors):
    solution = solve(entry.solver, hs71(factors=factors))
    assert solution.success
    close(solution.x, HS71_ANSWER, 1e-6)


@pytest.mark.parametrize(
    ("data", "least"),
    [
        (program("lines", (3, 1), [(1, INF), (-INF, 0)]), 0.5),
        (program("lines", (3, 1), [(1, 1)], lower=(2, 0)), 1),
        (program("ring", (3, 1), [(-1, -1)]), 1),
    ],
)
def test_infeasible_returns_the_least_violation(entry, data, least):
    solution = solve(entry.solver, data)
    assert solution.status == Status.INFEASIBLE
    close(solution.violation, least, 1e-4)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (program("ray", (0, 1), [(0, 0)]), Status.UNBOUNDED),
        (program("ring", (3, 4), [(1, INF)]), Status.UNBOUNDED),
        (program("log", (-1, 1), [(0, INF)]), Status.NONFINITE),
        (program("lines", (0, 1), [(2, 1), (0, 0)]), Status.INVALID),
    ],
)
def test_failure_is_named(entry, data, status):
    assert _batch(entry.name)(_stacked([data] * 6))[0][1][0] == status


def test_fields_agree_at_any_step_limit(entry):
    for limit in range(8):
        solution = solve(entry.solver, hs71(), max_steps=limit)
        assert solution.status == Status.MAX_STEPS and solution.steps == limit
        a, b, c, d = np.asarray(solution.x)
        close(solution.value, a * d * (a + b + c) + c, 1e-13)
        violation = max(25 - a * b * c * d, abs(a**2 + b**2 + c**2 + d**2 - 40))
        close(solution.violation, violation, 1e-12)


def _stacked(programs):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *programs)


def _outputs(solution):
    parts = (solution.x, solution.value[None], *solution.multipliers, solution.bound_multipliers)
    return jnp.concatenate(parts)


def _moved(data, change):
    """`change` moves p, each row's limits, and the lower bounds."""
    moved = {"p": change[0], "limits": change[1:4], "lower": change[4] * (data["lower"] != 0)}
    return data | {name: data[name] + each for name, each in moved.items()}


@functools.cache
def _batch(name):
    solver = next(entry.solver for entry in ENTRIES if entry.name == name)

    def lane(change, data):
        solution = solve(solver, _moved(data, change))
        return _outputs(solution), (solution.x, solution.status)

    derivative = lambda data: jax.jacrev(lane, has_aux=True)(jnp.zeros(5), data)[::-1]
    return jax.jit(jax.vmap(derivative))


def test_derivatives_match_finite_differences(entry):
    smooth = [hs71(), HS43, HS39, HS7]
    failed = program("lines", (3, 1), [(1, INF), (-INF, 0)])
    _, jacobians = _batch(entry.name)(_stacked([*smooth, REPEATED, failed]))
    for data, jacobian in zip(smooth, jacobians, strict=False):
        at = lambda change, data=data: _outputs(solve(entry.solver, _moved(data, change)))
        columns = [(at(move) - at(-move)) / 2e-4 for move in 1e-4 * np.eye(5)]
        close(jacobian, np.transpose(columns), 2e-5)
    assert np.all(np.isfinite(jacobians))
    close(jacobians[4, :2, 0], (0.5, -0.5))
    close(jacobians[4, :2, 1] + jacobians[4, :2, 2], (0.5, 0.5))
    assert not np.any(jacobians[5])
