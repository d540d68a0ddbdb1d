"""The invariants of Conn, Gould, Sartenaer and Toint (1996)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import trjax
from trjax import Elements, Separable, StructuredTrustRegion
from trjax.solvers.structured.rules import Decreases

from ..helpers import close, generators

RULES = StructuredTrustRegion()._settings.rules
OTHER_RULES = StructuredTrustRegion(success="meaningful")._settings.rules


def random_decreases(random, count=6):
    predicted = random.normal(size=count) * 10 ** random.uniform(-3, 1, count)
    predicted *= np.sign(predicted.sum())
    errors = random.normal(size=count) * predicted.mean() * 10 ** random.uniform(-2, 0.5)
    return Decreases(predicted + errors, predicted, np.zeros(count))


@given(generators)
def test_fair_elements_make_a_success_and_a_failure_shrinks_a_radius(random):
    decreases, radii = random_decreases(random), 10 ** random.uniform(-2, 2, 6)
    meaningful, predicted = np.asarray(RULES.is_meaningful(decreases)), decreases.predicted
    assert meaningful.any()
    assert abs(predicted[~meaningful].sum()) <= RULES.mu1 * predicted.sum() * 5 / 6
    success = RULES.succeeds(decreases)
    if np.all(RULES.passes(decreases, RULES.eta2)):
        assert success and OTHER_RULES.succeeds(decreases)
    factors = RULES.resize(radii, radii * random.uniform(size=6), decreases, success) / radii
    assert np.all((factors >= 0.1 - 1e-12) & (factors <= 2 + 1e-12))
    assert success or (factors.max() <= 1 and factors.min() <= 0.5 + 1e-12)


@given(generators)
def test_one_element_is_judged_by_the_ratio(random):
    ratio = random.uniform(-0.2, 1.2)
    decreases = Decreases(np.array([3 * ratio]), np.array([3.0]), np.zeros(1))
    success = RULES.succeeds(decreases)
    assert success == (ratio >= 0.01)
    expected = 0.4 if ratio < 0.25 else 1 if ratio < 0.75 else 1.6
    close(RULES.resize(np.ones(1), np.array([0.8]), decreases, success), expected)


def valley(pair, weight):
    return weight * (pair[1] - pair[0] ** 2) ** 2 + (1 - pair[0]) ** 2


def bowl(triple, center):
    return jnp.sum((triple - center) ** 2) + triple[0] * triple[1]


PAIRS, TRIPLES = np.array([[0, 1], [1, 2], [3, 4]]), np.array([[2, 3, 5], [5, 6, 0]])
VARIANTS = {
    "plain": (StructuredTrustRegion(initial=0.3), np.inf),
    "variants": (
        StructuredTrustRegion(hybrid=True, norm=2, success="meaningful", weak_decrease=True),
        2,
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
@given(generators)
def test_a_run(name, random):
    solver, order = VARIANTS[name]
    weights, centers = 10 ** random.uniform(0, 3, 3), random.normal(size=(2, 3))
    objective = Separable(Elements(valley, PAIRS, weights), Elements(bowl, TRIPLES, centers))
    start, lower = random.uniform(-2, 2, 8), random.uniform(-3, 0.5, 8)
    keywords = {"lower": lower, "solver": solver, "max_steps": 300, "history": "iterates"}
    solution = trjax.minimize(objective, start, tol=1e-7, **keywords)
    points, radii = np.asarray(solution.history.x), np.asarray(solution.history.radius)
    assert solution.success and radii.shape == (300, 5)
    assert np.all(points >= lower) and np.all(points[:, 7] == max(start[7], lower[7]))
    assert np.all(np.diff(solution.history.value) <= 1e-13 * np.abs(solution.value))
    steps = np.diff(points, axis=0)
    lengths = np.hstack([np.linalg.norm(steps[:, each], order, -1) for each in (PAIRS, TRIPLES)])
    assert np.all(lengths <= radii[:-1] * (1 + 1e-9) + 1e-15)
    assert np.all(np.diff(radii[:, 3:], axis=0) >= 0), "an exact model never shrinks its radius"
    gradient = _gradient(objective.groups[0].data, centers, solution.x)
    close(np.maximum(-gradient, lower - solution.x), 0, 1e-7)


@jax.jit
def _gradient(weights, centers, x):
    total = lambda x: jnp.sum(valley(x[PAIRS].T, weights)) + sum(map(bowl, x[TRIPLES], centers))
    return jax.grad(total)(x)


def test_with_one_element_the_radius_follows_the_usual_rule():
    objective, solver = Separable(Elements(valley, [[0, 1]], [100.0])), VARIANTS["plain"][0]
    run = trjax.minimize(objective, [-1.2, 1], solver=solver, max_steps=15, history="iterates")
    radii, ratios, points = np.ravel(run.history.radius), run.history.ratio, run.history.x
    np.testing.assert_array_equal(run.history.accepted, ratios >= 0.01)
    for index in np.flatnonzero(run.history.accepted[1:]) + 1:
        old, length = radii[index - 1], np.max(np.abs(points[index] - points[index - 1]))
        factor = 0 if ratios[index] < 0.75 else 2
        poor = max(length / 2, old / 10)
        close(radii[index], poor if ratios[index] < 0.25 else max(old, factor * length))
    assert not np.all(run.history.accepted)
