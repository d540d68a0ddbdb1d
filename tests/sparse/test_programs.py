"""Sparse nonlinear programs, through the public functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close
from .problems import SIDE, effort, grid_edges, motion

START = np.zeros((100, 2))


def problem(target, rows=motion, most=2.0):
    return trjax.Problem(
        effort, target, constraints=trjax.Equality(rows), upper=np.array([9, most])
    )


@pytest.mark.parametrize(
    "route", ["kernel", pytest.param("xla", marks=pytest.mark.thorough)], indirect=True
)
def test_a_batch_of_trajectories_with_statuses_and_derivatives(route):
    push = lambda target: trjax.solve(problem(target), START).x[7, 1]
    whole = lambda target: (trjax.solve(problem(target), START), jax.grad(push)(target))
    targets = np.array([0.3, -1.0, 1.4, 2.0, np.nan])
    solutions, slopes = jax.jit(jax.vmap(whole))(targets)
    failures = [trjax.Status.INFEASIBLE, trjax.Status.NONFINITE]
    np.testing.assert_array_equal(solutions.status, [trjax.Status.CONVERGED] * 3 + failures)
    close(solutions.x[:3, :, 1], np.sinh(targets[:3, None]) * np.ones(100), 1e-9)
    close(slopes, np.append(np.cosh(targets[:3]), [0, 0]), 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [None, trjax.SQP(reference=trjax.Nonmonotone())])
def test_repeated_and_full_rows_and_inequalities(solver):
    twice = trjax.Equality(lambda *inputs: (motion(*inputs), motion(*inputs)[0]))
    mean = trjax.Inequality(lambda path, _: jnp.mean(path[:50, 1]), lower=1.5)
    each = trjax.Inequality(lambda path, _: jnp.exp(path[:, 1]), upper=20.0)

    def late_push(target):
        rows = [twice, mean, each]
        solution = trjax.minimize(effort, START, target, constraints=rows, solver=solver)
        return solution.x[-1, 1], solution

    push, slope, solution = jax.jit(lambda t: jax.jvp(late_push, (t,), (1.0,), has_aux=True))(1.0)
    assert solution.success and solution.state._flat.structure is not None
    close([push, slope], [2 * np.sinh(1) - 1.5, 2 * np.cosh(1)], 1e-8)


@pytest.mark.thorough
def test_float32():
    with jax.enable_x64(False):
        solution = trjax.solve(problem(1.0), START)
    assert solution.success
    close(solution.x[:, 1], np.sinh(1), 1e-3)


@pytest.mark.thorough
def test_a_program_beyond_the_dense_limit_on_the_host():
    """The least squared flows along a grid's edges are those of its potential."""
    edges, count = grid_edges(), SIDE**2
    potential = np.random.default_rng(0).normal(size=count)
    flows = potential[edges[:, 0]] - potential[edges[:, 1]]
    net = lambda flows: jnp.zeros(count).at[edges[:, 0]].add(flows).at[edges[:, 1]].add(-flows)

    def solve(scale):
        balance = trjax.Equality(lambda x: net(x) - scale * net(flows))  # its rows sum to zero
        cost = lambda x: jnp.sum(x**2)
        return trjax.minimize(cost, 0 * flows, constraints=balance, solver=trjax.SQP())

    assert "QDLDL" in trjax.explain(solve, jnp.ones(()))[0].reason
    solution, change = eqx.filter_jit(eqx.filter_jvp)(solve, (jnp.ones(()),), (jnp.ones(()),))
    assert solution.success
    close([solution.x, change.x], [flows, flows], 1e-8)


def permuted(path, order):
    return motion(path[order], 1.0)


@pytest.mark.thorough
def test_a_state_never_meets_another_pattern():
    first, second = np.arange(100), np.random.default_rng(0).permutation(100)
    posed = lambda order: trjax.Problem(effort, order, constraints=trjax.Equality(permuted))
    state = trjax.SQP().init(posed(first), START)
    step = jax.jit(trjax.SQP().step)  # which traces the indices
    assert step(posed(first), state).status == trjax.Status.RUNNING
    assert step(posed(second), state).status == trjax.Status.INVALID
    solution = trjax.solve(posed(second), state)
    assert solution.success
    close(np.sinh(solution.x[second, 0]), np.sinh(1) * np.arange(1, 101) / 100, 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("knots", [100, 400])
def test_a_stored_state_that_is_not_sparse_opens_and_goes_on(knots, tmp_path):
    start, order = np.zeros((knots, 2)), np.arange(knots)
    posed = lambda order: trjax.Problem(effort, order, constraints=trjax.Equality(permuted))
    stored = jax.jit(lambda order: trjax.solve(posed(order), start, max_steps=2).state)(order)
    like = eqx.filter_eval_shape(lambda: trjax.solve(posed(order), start).state)
    assert like._flat.structure is not None
    trjax.save(tmp_path / "state", stored)
    state = trjax.load(tmp_path / "state", like)
    assert eqx.tree_equal(state, stored)
    assert trjax.solve(posed(order), state, max_steps=1).steps == 3
