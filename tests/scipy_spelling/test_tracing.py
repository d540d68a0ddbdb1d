"""Functions whose meaning changes when they are traced get SciPy's answers."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax.scipy
from trjax.scipy._checking import Doubt, doubt_at

from ..helpers import close

MASKED = np.ma.masked_greater([1.0, 99.0, 3.0], 9)


def guarded(function, otherwise):
    def safe(x):
        try:
            return function(x)
        except Exception:
            return otherwise

    return safe


def doubles_a_view(x):
    head = x[:1]
    head *= 2
    return ((x - 1) ** 2).sum()


def sorts(x):
    x.sort()
    return ((x - np.array([2, 1])) ** 2).sum() + 0.1 * x[1] ** 2


def normalises(x):
    w, total = x, x.sum()
    w /= total
    return ((x - np.array([0.3, 0.7])) ** 2).sum() + (total - 2) ** 2


def asks_the_type(x):
    return ((x - 1) ** 2).sum() + (x[0] ** 2 if isinstance(x, np.ndarray) else 0)


exponential = lambda x: np.sum((np.exp(x) - 2) ** 2)
CHANGED = {
    "an except": (guarded(exponential, 1e10), [0, 0]),
    "an except that has the start's value": (guarded(exponential, 2.0), [0, 0]),
    "a view": (doubles_a_view, [3, 3]),
    "a view that the start hides": (doubles_a_view, [0, 0]),
    "a division in place": (normalises, [0.5, 0.5]),
    "isinstance": (asks_the_type, [0, 0]),
    "a mask": (lambda x: ((MASKED - x[0]) ** 2).sum() + x[1] ** 2, [0, 1]),
    "no slope at the start": (lambda x: (x @ x) ** 0.5 - x[0] * 3 + x @ x, [0, 0]),
}


def case_of(name):
    is_quick = name in ("an except", "a view", "a view that the start hides", "a mask")
    return pytest.param(name, marks=() if is_quick else pytest.mark.thorough)


@pytest.mark.parametrize("name", list(map(case_of, CHANGED)))
def test_an_objective(name):
    function, start = CHANGED[name]
    found = trjax.scipy.minimize(function, start)
    assert found.success and found.fun == pytest.approx(function(found.x.copy()))
    close(found.x, scipy.optimize.minimize(function, start).x, 1e-4)


@pytest.mark.thorough
def test_a_sort_in_place():
    found = trjax.scipy.minimize(sorts, [0, 3], method="Nelder-Mead")
    assert found.fun == pytest.approx(sorts(found.x.copy())) and found.fun > 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("otherwise", [1e10, 0.0])
def test_a_constraint(otherwise):
    row = {"type": "ineq", "fun": guarded(lambda x: 1 - np.exp(x[0]), otherwise)}
    found = trjax.scipy.minimize(lambda x: ((x - 1) ** 2).sum(), [0, 0], constraints=row)
    assert found.success
    close(found.x, [0, 1], 1e-6)


@pytest.mark.thorough
def test_a_gradient():
    slope = guarded(lambda x: np.array([2 * x[0] - 2, 2 * x[1] - 2]), np.zeros(2))
    close(trjax.scipy.minimize(lambda x: ((x - 1) ** 2).sum(), [0, 0], jac=slope).x, 1)


def rotation(p):
    length = jnp.sqrt(jnp.where(p @ p > 0, p @ p, 1))
    return jnp.where(p @ p > 0, jnp.sin(length) * p / length, 0) - jnp.array([0.3, 0.4])


@pytest.mark.parametrize("lower", [-np.inf, pytest.param(0, marks=pytest.mark.thorough)])
def test_a_guard_that_hides_the_slope(lower):
    found = trjax.scipy.least_squares(rotation, [0, 0], bounds=(lower, np.inf))
    assert found.success
    close(found.x, np.pi / 6 * np.array([0.6, 0.8]), 1e-7)


def test_a_guard_among_far_steeper_variables():
    found = trjax.scipy.least_squares(
        lambda p: jnp.append(rotation(p[:2]), 1e3 * (p[2] - 500)), [0, 0, 0]
    )
    close(found.x, [*np.pi / 6 * np.array([0.6, 0.8]), 500], 1e-7)


@pytest.mark.parametrize(
    ("function", "slope", "x"),
    [
        (lambda x: (x - 1) @ (x - 1), lambda step: 0, [1, 1]),
        (lambda x: x @ x - 2 * x.sum() + 2, lambda step: 0, [1, 1]),
        (lambda x: np.abs(x).sum(), lambda step: step.sum(), [0, 0]),
        (lambda x: np.maximum(x - 1, 0), lambda step: step / 2, [1, 1]),
        (lambda x: 1e12 + x, lambda step: step, [1e-9, 5]),
        (lambda x: np.sqrt(x - 1), lambda step: np.inf * step, [1, 1]),
    ],
)
def test_minima_kinks_offsets_and_edges_raise_no_doubt(function, slope, x):
    values = lambda x: np.ravel(function(x))
    rounded = lambda x: values(x) * (1 + 1e-15)
    along = lambda step: np.ravel(slope(step))
    bounds = np.full(2, -np.inf), np.full(2, np.inf)
    assert doubt_at(np.array(x, float), 9, values, rounded, bounds, 2e-16, along) == Doubt.NONE


def test_the_check_keeps_within_the_bounds():
    lower, upper, seen = np.array([0, 1, 2, -9.0]), np.array([5, 1, 2 + 1e-9, 0]), []
    record = lambda x: seen.append(x) or x
    doubt = doubt_at(
        np.array([0, 1, 2, 0.0]), 9, record, record, (lower, upper), 2e-16, np.zeros_like
    )
    assert doubt == Doubt.SLOPE and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
