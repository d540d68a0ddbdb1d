"""Conn, Gould, Sartenaer and Toint (1996), beside a transcription of their algorithm."""

import itertools

import numpy as np
import pytest

import trjax

from ..helpers import close, rosenbrock
from .tools import derivatives, states_of

pytestmark = pytest.mark.thorough

PAIRS = np.arange(5)[:, None] + [0, 1]
CHAIN = trjax.Separable(trjax.Elements(rosenbrock, PAIRS))
VALUE, GRADIENT, HESSIAN = derivatives(rosenbrock)


def radii_after(radii, lengths, actual, predicted, success):
    """Step 4. Of each interval that the paper allows, the radius that suits the step's length."""
    share = predicted.mean()
    for size, length, gain, promise in zip(radii, lengths, actual, predicted, strict=True):
        good = fair = abs(gain) <= 0.1 * share  # (2.56)
        if abs(promise) > 0.05 * share:  # (2.48)
            good, fair = gain >= promise - 0.25 * share, gain >= promise - 0.75 * share
        if good and success:
            yield max(size, 2 * length)
        else:
            yield size if fair else np.clip(length / 2, size / 10, size / 2)


@pytest.mark.parametrize("accept", [None, 0.1])
@pytest.mark.parametrize("upper", [np.inf, 0.8])
@pytest.mark.parametrize("start", [(-1.2, 1) * 3, (2, -2, 0.5, 0, -1, 3)])
def test_each_iteration_is_one_of_the_papers(start, upper, accept):
    """The paper allows any feasible step within the 2-norm regions that meets (2.36)."""
    solver = trjax.StructuredTrustRegion(accept=accept, textbook=True)
    states = states_of(solver, trjax.Problem(CHAIN, upper=upper), start, 1e-4)
    close(states[0].radius, np.ones(5), 0)
    corners = 0
    for before, after in itertools.pairwise(states):
        x, radii = np.asarray(before.x), np.asarray(before.radius)
        step = np.asarray(before._flat.trial) - x
        pairs, lengths = list(zip(x[PAIRS], step[PAIRS], strict=True)), np.hypot(*step[PAIRS].T)
        actual = np.array([VALUE(u) - VALUE(u + s) for u, s in pairs])
        predicted = np.array([-GRADIENT(u) @ s - s @ HESSIAN(u) @ s / 2 for u, s in pairs])

        assert np.all(x + step <= upper) and np.all(lengths <= radii * (1 + 1e-9))
        corners += np.any(np.abs(step[PAIRS]).max(axis=1) > 1.1 * radii / 2**0.5)
        slope = np.linalg.norm(np.minimum(x - GRADIENT(x), upper) - x)
        curvature = 1 + 2 * max(np.abs(HESSIAN(u)).sum(axis=1).max() for u, _ in pairs)
        reach = max(radii.min(), np.linalg.norm(step))
        assert predicted.sum() >= 0.01 * slope * min(slope / curvature, reach, 1)  # (2.36)

        success = actual.sum() >= (accept or 0.01) * predicted.sum()  # (2.43)
        close(after.x, x + success * step, 1e-12)
        close(after.radius, list(radii_after(radii, lengths, actual, predicted, success)), 1e-9)
    assert corners  # some step left the box that is inscribed in a region
