"""Dai and Xu (2003), and Sartenaer (1993), beside transcriptions of them."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import TrustRegion, models, radius

from ..helpers import close, rosenbrock
from .tools import bfgs, derivatives, in_ball, states_of

pytestmark = pytest.mark.thorough

VALUE, GRADIENT, HESSIAN = derivatives(rosenbrock)
STARTS = [(-1.2, 1, 0.3), (2, -2, 1.5), (0.1, 0.9, -0.8)]


def resized(size, step, average, accepted):
    """(2.2), with the constants of `Classic`."""
    if average < 0.25 or not accepted:
        return 0.35 * np.linalg.norm(step)
    return max(size, 2 * np.linalg.norm(step)) if average > 0.75 else size


@pytest.mark.parametrize("secant", [False, True])
@pytest.mark.parametrize(("weight", "accept"), [(1.0, None), (0.9, None), (0.5, 0.2)])
@pytest.mark.parametrize("start", STARTS)
def test_the_iterates_are_those_of_dai_and_xu(start, weight, accept, secant):
    model, rule = models.BFGS() if secant else None, radius.Recursive(weight)
    solver = TrustRegion(model, radius=rule, accept=accept, textbook=True)
    states = states_of(solver, trjax.Problem(rosenbrock), start, 1e-4)
    assert len(states) > 10
    x, size, matrix, average = np.array(start, float), 1.0, np.eye(3), None
    for before, after in itertools.pairwise(states):  # Algorithm 2.1
        matrix, gradient = matrix if secant else HESSIAN(x), GRADIENT(x)
        step = np.asarray(before._flat.trial) - x  # go on from it, or BFGS would amplify rounding
        close(step / size, in_ball(gradient, matrix, size) / size, 1e-6)
        ratio = (VALUE(x) - VALUE(x + step)) / -(gradient @ step + step @ matrix @ step / 2)
        average = ratio if average is None else weight * ratio + (1 - weight) * average
        size = resized(size, step, average, ratio > (accept or 0))
        if ratio > (accept or 0):
            x, matrix = x + step, bfgs(matrix, step, GRADIENT(x + step) - gradient)
        close(after.x, x, 1e-12)
        close([after.radius, after.ratios[0]], [size, ratio], 1e-6)


def armijo(x, model, project, size):
    """Algorithm 1b."""
    for parameter in 0.5 ** np.arange(60):
        step = project(x - parameter * GRADIENT(x)) - x
        if model(step) <= 0.1 * GRADIENT(x) @ step and np.linalg.norm(step) <= size:
            return step
    raise AssertionError


SETS = {
    "box": (trjax.sets.Box(-1.5, 0.8), lambda x: x.clip(-1.5, 0.8)),
    "ball": (trjax.sets.Ball(1.2), lambda x: x * min(1, 1.2 / np.linalg.norm(x))),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("start", STARTS)
def test_each_iteration_is_one_of_sartenaers(start, name):
    """The paper allows any feasible step in the ball that does as well as the Cauchy point."""
    region, project = SETS[name]
    problem = trjax.Problem(rosenbrock, constraints=region)
    states = states_of(TrustRegion(textbook=True), problem, start, 1e-4)
    assert states[0].radius == 1 and len(states) > 4
    for before, after in itertools.pairwise(states):
        x, size = np.asarray(before.x), float(before.radius)
        step = np.asarray(before._flat.trial) - x
        model = lambda step, x=x: GRADIENT(x) @ step + step @ HESSIAN(x) @ step / 2
        close(project(x + step), x + step, 1e-12)
        assert np.linalg.norm(step) <= size * (1 + 1e-12)
        assert model(step) <= model(armijo(x, model, project, size)) + 1e-12
        ratio = (VALUE(x + step) - VALUE(x)) / model(step)
        close(after.x, x + step * (ratio > 0), 1e-12)
        close([after.ratios[0], after.radius], [ratio, resized(size, step, ratio, ratio > 0)], 1e-3)


def test_the_ratio_is_the_true_one_where_rounding_hides_the_decrease():
    problem = trjax.Problem(lambda x: 1e20 + jnp.sum(x**2))
    first_ratio = lambda solver: solver.step(problem, solver.init(problem, [0.5])).ratios[0]
    assert first_ratio(TrustRegion(textbook=True)) == 0
    close(first_ratio(TrustRegion()), 1)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: TrustRegion(accept=1), ValueError, "0 <= accept < 1"),
        (lambda: TrustRegion(scaling=True, textbook=True), ValueError, "is a ball"),
        (lambda: trjax.SQP(accept=-0.1), ValueError, "0 <= accept < 1"),
        (lambda: trjax.StructuredTrustRegion(accept=0.02, eta1=0.02), TypeError, "only one"),
        (lambda: trjax.GeneratingSetSearch(accept=0.1, forcing=0.1), TypeError, "only one"),
        (lambda: trjax.GeneratingSetSearch(model=True, textbook=True), ValueError, "no model"),
        (
            lambda: trjax.minimize(jnp.sum, [1.0], lower=0, solver=trjax.SQP(textbook=True)),
            ValueError,
            "only equalities",
        ),
    ],
)
def test_options_that_conflict_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
