"""Kolda, Lewis and Torczon (2006), beside a transcription for polygons."""

import numpy as np
import pytest

import trjax

from ..helpers import close
from .tools import states_of

pytestmark = pytest.mark.thorough

ROWS, LIMITS = np.array([[1.0, 1], [1, -2], [-2, 1]]), np.array([-1, 1.5, 1.5])
NORMALS, OFFSETS = ROWS / np.hypot(*ROWS.T)[:, None], LIMITS / np.hypot(*ROWS.T)


def broyden(x):
    first, second = (3 - 2 * x[0]) * x[0] - 2 * x[1] + 1, (3 - 2 * x[1]) * x[1] - x[0] + 1
    return abs(first) ** (7 / 3) + abs(second) ** (7 / 3)


def generators(near):
    """Of the moves that approach none of the sides with these normals."""
    if not len(near):
        return [*np.eye(2), *-np.eye(2)]
    along = [sign * np.array([-each[1], each[0]]) for each in near for sign in (1, -1)]
    return [each for each in along if np.all(near @ each <= 1e-12)] + [-near[0]] * (len(near) == 1)


def search(x, length, forcing, expansion):
    """It yields the point and the step length."""
    while True:
        yield x, length
        gaps, trials = OFFSETS - NORMALS @ x, [x]
        near = NORMALS[gaps <= length]
        for direction in [*generators(near), *near]:
            rates = NORMALS @ direction
            reach = np.min(gaps[rates > 1e-12] / rates[rates > 1e-12], initial=length)
            trials += [x + reach * direction] * bool(reach >= 1e-3 * length)
        best = min(trials, key=broyden)
        if broyden(best) < broyden(x) - forcing * length**2:
            x, length = best, expansion * length
        else:
            length /= 2


@pytest.mark.parametrize(("accept", "expansion"), [(None, 1.0), (None, 2.0), (3.0, 1.5)])
@pytest.mark.parametrize("start", [(-0.9, -0.8), (-0.2, -0.83)])
def test_the_iterates_are_those_of_the_paper(start, accept, expansion):
    options = {"initial": 0.3, "accept": accept, "expansion": expansion}
    solver = trjax.GeneratingSetSearch(**options, textbook=True)
    problem = trjax.Problem(broyden, constraints=trjax.sets.Polyhedron(ROWS, upper=LIMITS))
    states = states_of(solver, problem, start, 1e-5)
    close(states[-1].x, (-0.535380, -0.464620), 1e-4)
    expected = search(np.array(start), 0.3, accept or 1e-4, expansion)
    # The last poll fails, and keeps its length as the measure of optimality.
    for state, (x, length) in zip(states[:-1], expected, strict=False):
        close(state.x, x, 1e-9)
        close(state.radius / length, 1, 1e-9)
