"""Covariances are in the tangent space at the answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close
from .problems import CLOUD, SEEN, kabsch, load_groups, misfit

SO2, _, _, SE3 = load_groups()
pytestmark = pytest.mark.thorough


def covariance_of(seen):
    """For T exp(v, w), whose points move by R (v + w x p)."""
    rows = np.vstack([np.c_[np.eye(3), np.cross(np.eye(3), point).T] for point in CLOUD])
    best = kabsch(seen)
    squares = jnp.sum((CLOUD @ best[:, :3].T + best[:, 3] - seen) ** 2)
    return squares / (seen.size - 6) * np.linalg.inv(rows.T @ rows)


def test_a_pose():
    residuals = lambda x: misfit(x["pose"], SEEN)
    solution = trjax.least_squares(residuals, {"pose": SE3.identity()}, errors=True)
    close(solution.covariance, expected := covariance_of(SEEN), 1e-10)
    close(trjax.covariance(residuals, solution.x), expected, 1e-10)
    close(solution.errors["pose"], errors := np.diag(expected) ** 0.5)
    row = solution.to_pandas().iloc[0]
    close(list(row[[f"pose[{k}]" for k in range(7)]]), solution.x["pose"].parameters())
    close(list(row[[f"pose.tangent[{k}]_error" for k in range(6)]]), errors)
    assert len(row) == 7 + 6 + 3 and "pose.tangent[5] = 0 +/- " in repr(solution)


def test_a_curve_s_phase_and_its_profile():
    t = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    model = lambda t, phase: jnp.c_[jnp.cos(t), jnp.sin(t)] @ phase.unit_complex
    phase, covariance, _ = trjax.curve_fit(
        model, t, np.cos(t - 3), SO2.identity(), sigma=1.0, absolute_sigma=True
    )
    close([phase.log()[0], covariance[0, 0]], [3, 1 / 4])
    # The cost is 4 (1 - cos(step)), and rises by half the square of the normal quantile.
    problem = trjax.Problem.least_squares(lambda phase: model(t, phase) - np.cos(t - 3))
    end = np.arccos(1 - 1.959963985**2 / 8)
    close(trjax.profile(problem, phase, noise=1.0), [[-end], [end]], 1e-5)
