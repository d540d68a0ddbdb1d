"""Wu and Zhou's Algorithm 1, beside a transcription of it."""

import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close
from .tools import derivatives, in_ball, states_of

pytestmark = pytest.mark.thorough


def objective(x):
    """Problem 77 of Hock and Schittkowski (1981)."""
    return (
        (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6
    )


def rows(x):
    first = x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 8**0.5
    return jnp.stack([first, x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5])


VALUE, GRADIENT, HESSIAN = derivatives(objective)
RESIDUAL, JACOBIAN, CURVATURES = derivatives(rows)


def multipliers(x):
    return -np.linalg.pinv(JACOBIAN(x).T) @ GRADIENT(x)  # (6)


def merit(x, penalty):
    return VALUE(x) + multipliers(x) @ RESIDUAL(x) + penalty * RESIDUAL(x) @ RESIDUAL(x)  # (5)


def wu_and_zhou(x, weight, accept):
    """It yields the point, the radius and the penalty."""
    size, penalty, earlier = 1.0, 1.0, []
    while True:
        yield x, size, penalty
        residual, jacobian, duals = RESIDUAL(x), JACOBIAN(x), multipliers(x)
        matrix = HESSIAN(x) + np.tensordot(duals, CURVATURES(x), 1)
        span, null = np.split(np.linalg.svd(jacobian)[2].T, [len(residual)], axis=1)
        square = jacobian @ span
        normal = span @ in_ball(square.T @ residual, square.T @ square, 0.8 * size)
        slope, left = null.T @ (GRADIENT(x) + matrix @ normal), (size**2 - normal @ normal) ** 0.5
        step = normal + null @ in_ball(slope, null.T @ matrix @ null, left)

        linearised = residual + jacobian @ step
        gain = residual @ residual - linearised @ linearised
        cost = (GRADIENT(x) + jacobian.T @ duals) @ step + step @ matrix @ step / 2
        cost += (multipliers(x + step) - duals) @ linearised
        if gain > 0 and penalty * gain - cost < penalty * gain / 2:  # (9)
            penalty = 2 * cost / gain + 0.1  # (10)
        merits = [merit(each, penalty) for each in [x, *earlier[-5:]]]
        reference = weight * max(merits) + (1 - weight) * merits[0]  # (7)
        ratio = (reference - merit(x + step, penalty)) / (penalty * gain - cost)
        if ratio > accept:
            x, earlier = x + step, [*earlier, x]
            size = max(size, 2 * np.linalg.norm(step)) if ratio > 0.75 else size  # (11)
        else:
            size = np.linalg.norm(step) / 4


@pytest.mark.parametrize(("weight", "accept"), [(0.5, None), (0.0, None), (0.85, 0.3)])
@pytest.mark.parametrize("start", [(2, 2, 2, 2, 2), (1, -1, 0.7, 3, -2), (-2, 3, 1, 0.5, 0)])
def test_the_iterates_are_those_of_wu_and_zhou(start, weight, accept):
    solver = trjax.SQP(reference=trjax.Nonmonotone(5, weight), accept=accept, textbook=True)
    problem = trjax.Problem(objective, constraints=trjax.Equality(rows))
    states = states_of(solver, problem, start, 1e-5)
    assert len(states) > 5
    expected = wu_and_zhou(np.array(start, float), weight, accept or 0.01)
    for state, (x, size, penalty) in zip(states, expected, strict=False):
        close(state.x, x, 1e-6)
        close([state.radius, state._flat.penalty], [size, penalty], 1e-4)
