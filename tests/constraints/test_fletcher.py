"""The method of Wu and Zhou, for equalities alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import SQP, Equality, Nonmonotone, Status, models

from ..helpers import close

pytestmark = pytest.mark.thorough


def objective(x, bend):
    return 2 * (x @ x - 1) - x[0] + bend * jnp.sin(3 * x[0] + x[1])


def circle(x, bend):
    return x @ x - 1 + bend * x[0] ** 3


def states_of(solver, bend, start):
    problem = trjax.Problem(objective, bend, constraints=Equality(circle))
    states = [solver.init(problem, np.array(start, float), tol=1e-10)]
    while states[-1].status == Status.RUNNING and len(states) < 60:
        states.append(solver.step(problem, states[-1]))
    assert states[-1].status == Status.CONVERGED
    return states


def with_options(weight, radius):
    return SQP(reference=Nonmonotone(5, weight), radius=trjax.radius.Classic(initial=radius))


def test_the_maratos_example_takes_its_full_steps():
    states = states_of(with_options(0.0, 1.0), 0.0, (np.cos(0.5), np.sin(0.5)))
    assert states[1].value > states[0].value and abs(circle(states[1].x, 0)) > 0.1
    lengths = np.linalg.norm(np.diff([state.x for state in states], axis=0), axis=1)
    np.testing.assert_allclose(lengths[:4], (0.55, 0.13, 8.5e-3, 3.6e-5), rtol=0.05)
    close(states[-1].x, (1, 0))


def test_the_predicted_reduction_is_accurate_to_second_order():
    """The reduction is first order in the radius, so the ratio's error is too."""
    first_ratio = lambda radius: states_of(with_options(0.0, radius), 0.3, (0.4, 1.3))[1].ratios[0]
    errors = np.abs([first_ratio(radius) - 1 for radius in (1e-2, 1e-3, 1e-4)])
    assert np.all(errors[1:] < 0.12 * errors[:-1]) and errors[0] < 0.05


@pytest.mark.parametrize("weight", [0.0, 0.85])
@pytest.mark.parametrize("start", np.random.default_rng(0).normal(size=(6, 2)) * 3)
def test_invariants(start, weight):
    states = states_of(with_options(weight, 1.0), 0.3, start)
    for before, after in itertools.pairwise(states):
        assert np.linalg.norm(after.x - before.x) <= before.radius * (1 + 1e-9)
        assert after._flat.penalty >= before._flat.penalty or before._flat.restoring
        iterate, proposal = before._flat.iterate, before._flat.proposal
        residual = iterate.linear.residual
        if not proposal.jump:
            assert proposal.gain >= -1e-25
            close(proposal.gain, residual @ residual - proposal.residual @ proposal.residual)


def test_bfgs_fit_with_structured_constraints_in_float32():
    def residuals(x, target):
        return x["point"] - target, x["spare"]

    constraints = [
        Equality(lambda x, target: {"sum": jnp.sum(x["point"]) - 1, "spare": x["spare"] - 2}),
        Equality(lambda x, target: jnp.zeros((2, 1))),
    ]

    def fit(target):
        start = {"point": np.zeros(2, "f4"), "spare": np.float32(0)}
        keywords = {"constraints": constraints, "solver": SQP(models.BFGS())}
        solution = trjax.least_squares(residuals, start, target, **keywords)
        return solution.x["point"], solution

    slopes, solution = jax.jacfwd(fit, has_aux=True)(np.float32([2, 0]))
    assert solution.success and solution.value.dtype == np.float32
    close(solution.x["point"], (1.5, -0.5), 1e-5)
    close(slopes[:, 0], (0.5, -0.5), 1e-5)
    close([solution.multipliers[0][name] for name in ("sum", "spare")], (0.5, -2), 1e-5)
    assert solution.multipliers[1].shape == (2, 1)
