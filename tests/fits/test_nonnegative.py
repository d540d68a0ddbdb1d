"""Non-negative fits whose columns are so alike that most of the bounds hold."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import trjax


@pytest.mark.parametrize("size", [8, pytest.param(24, marks=pytest.mark.thorough)])
def test_correlated_columns(size):
    """At 24 they are dependent to rounding, though the few that an answer uses are not."""
    random, times = np.random.default_rng(0), np.linspace(0, 1, 60)[:, None]
    decays = [np.exp(-times * np.geomspace(*ends, size)) for ends in ((0.3, 60), (1, 8))]
    peaks = np.exp(-(((times - random.random((16, 1, size))) / 0.5) ** 2))
    matrices = np.concatenate([np.repeat(decays, 8, axis=0), peaks])
    amounts = random.random((32, size)) * (random.random((32, size)) < 0.3)
    data = np.einsum("bmn,bn->bm", matrices, amounts) + random.normal(0, 0.01, (32, 60))
    starts = np.tile([[0.0], [1.0]], (16, size))

    solve = lambda start, *args: trjax.least_squares(
        lambda x, a, b: a @ x - b, start, args, lower=0
    )
    solution = jax.vmap(solve)(starts, matrices, data)
    least = [nnls(a, b, maxiter=9999)[1] ** 2 / 2 for a, b in zip(matrices, data, strict=True)]
    assert solution.success.all() and solution.steps.max() < 100
    np.testing.assert_allclose(solution.value, least, rtol=1e-9)
