"""Programs whose multipliers are unbounded or do not exist, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..helpers import close

pytestmark = pytest.mark.thorough


def test_linear_rows_need_no_interior_and_a_huge_bound_is_as_none():
    """The first five variables can only be zero, and nothing acts on the last."""
    targets = 100 * np.cos(np.arange(10.0))
    solution = trjax.minimize(
        lambda x: jnp.sum((x[:10] - targets) ** 2),
        np.ones(11),
        lower=0,
        upper=1e12,
        constraints=trjax.Equality(lambda x: jnp.sum(x[:5])),
    )
    assert solution.success and solution.steps < 40 and solution.x[10] < 1e6
    close(solution.x[:10], np.r_[np.zeros(5), np.maximum(targets[5:], 0)], 1e-8)


def test_multipliers_do_not_run_away_from_a_singular_start():
    """A relaxation of the largest stable set of a graph (Burer, Monteiro and Zhang 2002).

    In a row of triangles, every maximal set has one node of each."""
    count = 8
    first, second = (
        np.arange(3 * count).reshape(-1, 3)[:, k].ravel() for k in ([0, 1, 2], [1, 2, 0])
    )
    rows = lambda x: (jnp.sum(x**2) - 1, jnp.sum(x[first] * x[second], axis=1))
    start = np.ones((3 * count, 2))
    solution = trjax.minimize(
        lambda x: -jnp.sum(x.sum(0) ** 2), start, constraints=trjax.Equality(rows), tol=1e-6
    )
    assert solution.success and solution.steps < 100
    close(solution.value, -count, 1e-5)


def test_infeasible_beside_many_inactive_rows():
    """Two discs that lie apart, in a polygon that holds both off its centre."""
    angles = np.linspace(0, np.pi, 12)
    discs = lambda x: jnp.array([(x[0] - 2) ** 2, (x[0] + 2) ** 2]) + x[1] ** 2
    walls = trjax.Inequality(lambda x: np.cos(angles) * x[0] + np.sin(angles) * x[1], upper=9)
    constraints = [trjax.Inequality(discs, upper=1), walls]
    solution = trjax.minimize(lambda x: x[1], [0.0, 1.0], constraints=constraints)
    assert solution.status == Status.INFEASIBLE and solution.steps < 100
    close(solution.x, [0, 0], 1e-2)
