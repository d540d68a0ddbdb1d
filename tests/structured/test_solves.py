"""Sums of elements under each model, on sets, with constraints, and differentiated."""

import jax
import numpy as np
import pytest
import scipy.linalg

import trjax
from trjax import Elements, Separable, Status, StructuredTrustRegion, TrustRegion, models, sets

from ..helpers import close, equations_of

pytestmark = pytest.mark.thorough


def spring(pair, rest, stiffness):
    return stiffness * (pair[1] - pair[0] - rest) ** 2 / 2


def tether(x, stiffness):
    return x**2 / 2


def springs(rests):
    size = len(rests) + 1
    pairs = np.arange(size - 1)[:, None] + np.arange(2)
    return Separable(Elements(spring, pairs, rests), Elements(tether, np.arange(size)))


def exact(rests, stiffness):
    differences = np.diff(np.eye(len(rests) + 1), axis=0)
    matrix = stiffness * differences.T @ differences + np.eye(len(rests) + 1)
    return scipy.linalg.solve(matrix, stiffness * differences.T @ rests)


@pytest.mark.parametrize("solver", [StructuredTrustRegion(), TrustRegion()], ids=type)
def test_matrix_free_derivatives_by_args_and_by_data(solver):
    random = np.random.default_rng(0)
    rests, weights = random.normal(size=399), random.normal(size=400)
    solver = (
        trjax.TrustRegion(step=trjax.steps.CG()) if type(solver) is trjax.TrustRegion else solver
    )

    def output(rests, stiffness):
        solution = trjax.minimize(springs(rests), np.zeros(400), stiffness, solver=solver)
        return weights @ solution.x, solution

    function, stiffness = jax.jit(jax.grad(output, (0, 1), has_aux=True)), np.array(3.0)
    (by_rests, by_stiffness), solution = function(rests, stiffness)
    assert solution.success
    close(solution.x, exact(rests, 3.0))
    close(by_rests, weights @ exact(np.eye(399), 3.0))
    close(by_stiffness, weights @ (exact(rests, 3.0001) - exact(rests, 2.9999)) / 2e-4, 1e-6)
    outputs = (each for line in equations_of(function, rests, stiffness) for each in line.outvars)
    assert max(each.aval.size for each in outputs) <= 4 * 400


def valley(points, unit):
    u, v = points[0] / unit
    return 100 * (v - u**2) ** 2 + (1 - u) ** 2


@pytest.mark.parametrize("model", [models.SR1(), models.BFGS()], ids=type)
def test_partitioned_secant_models_on_rows_of_x(model):
    units = np.logspace(-2, 2, 10)
    objective = Separable(Elements(valley, np.arange(10)[:, None], units))
    start = np.outer(units, (-1.2, 1))
    solution = trjax.minimize(objective, start, solver=StructuredTrustRegion(model))
    assert solution.success and solution.steps < 200
    close(solution.x / units[:, None], 1, 1e-6)


def distance(x, target):
    return (x - target) ** 2


NEAREST = Separable(Elements(distance, np.arange(3), np.array([3.0, 4.0, -1.0])))


@pytest.mark.parametrize(
    ("keywords", "answer"),
    [
        ({"constraints": sets.Ball(2.5), "lower": 0}, (1.5, 2, 0)),
        ({"constraints": sets.Simplex(2)}, (0.5, 1.5, 0)),
        (
            {
                "constraints": trjax.Equality(lambda x: x @ x - 6.25),
                "lower": 0,
                "solver": trjax.AugmentedLagrangian(StructuredTrustRegion()),
            },
            (1.5, 2, 0),
        ),
    ],
    ids=["ball", "simplex", "augmented"],
)
def test_constraints(keywords, answer):
    keywords = {"solver": StructuredTrustRegion(initial=0.1)} | keywords
    solution = trjax.minimize(NEAREST, [0.1, 0, 1], **keywords)
    assert solution.success and solution.steps < 60
    close(solution.x, answer, 1e-7)


def test_a_traced_index_out_of_range_is_invalid():
    def lane(indices):
        objective = Separable(Elements(distance, indices, np.ones(2)))
        return trjax.minimize(objective, np.zeros(3), solver=StructuredTrustRegion())

    solution = jax.vmap(lane)(np.array([[0, 2], [0, 3], [-1, 0]]))
    assert list(solution.status) == [Status.CONVERGED, Status.INVALID, Status.INVALID]
    close(solution.x[0], (1, 0, 1))
