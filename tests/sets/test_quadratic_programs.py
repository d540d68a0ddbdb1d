"""A convex model on a polyhedron is minimised directly, however nearly parallel its rows are."""

import jax
import numpy as np
import pytest

import trjax

from ..helpers import close


@jax.jit
@jax.vmap
def solved(hessian, slope, rows, lower, upper):
    inside = trjax.sets.Polyhedron(rows, lower, upper)
    cost = lambda x: x @ (hessian @ x / 2 + slope)
    return trjax.minimize(cost, 0 * slope, constraints=inside, lower=-1)


@pytest.mark.parametrize("spread", [1, 1e-3, 1e-6])
def test_planted_answers(spread):
    random = np.random.default_rng(0)
    half, rows = random.normal(size=(300, 6, 6)), random.normal(size=(300, 5, 6))
    rows[:, 1::2] = (1 - spread) * rows[:, :-1:2] + spread * rows[:, 1::2]
    hessian, x = half @ half.mT + np.eye(6), np.maximum(random.normal(size=(300, 6)), -1)
    active, amounts = random.random((300, 5)) < 0.5, random.uniform(0.1, 1, (300, 5))
    active[:, -1] = True
    slope = (x == -1) - np.einsum("lij,lj->li", hessian, x)
    slope -= np.einsum("lk,lkj->lj", active * amounts, rows)
    upper = np.einsum("lkj,lj->lk", rows, x) + ~active * amounts * spread
    solution = solved(hessian, slope, rows, np.where(np.arange(5) == 4, upper, -np.inf), upper)
    assert solution.success.all() and np.median(solution.steps) <= 2
    assert np.all(solution.x >= -1)
    close(solution.x, x, 1e-10 / spread)
