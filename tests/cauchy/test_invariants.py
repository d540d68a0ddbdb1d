"""The invariants of Sartenaer (1993), on random boxes and a ball."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given

from trjax import cauchy, sets
from trjax.linalg.quadratic import Quadratic
from trjax.sets.bounds import Bounds
from trjax.sets.intersection import Group
from trjax.sets.region import Region
from trjax.sets.views import view_from

from ..helpers import close, generators, random_symmetric

pytestmark = pytest.mark.thorough

SEARCHES = {
    "armijo": cauchy.Armijo(),
    "paper's armijo": cauchy.Armijo(initial=1.0),
    "goldstein": cauchy.Goldstein(initial=1e-6),
    "breakpoints": cauchy.Breakpoints(),
    "inexact armijo": cauchy.InexactArmijo(),
    "bisection": cauchy.InexactBisection(),
}


def view_of(lower, upper, ball=False):
    body = Group((sets.Ball(0.6, jnp.full(4, 0.25)),), True) if ball else None
    return view_from(Region(Bounds(lower, upper), body), jnp.zeros(4), jnp.ones(4))


@functools.partial(jax.jit, static_argnums=(0, 1))
def search(name, ball, gradient, matrix, lower, upper, radius):
    view, quadratic = view_of(lower, upper, ball), Quadratic(gradient, matrix)
    descent = view.project(-gradient)
    return SEARCHES[name]._search(quadratic, view, descent, radius, radius > 0).step, descent


def draw(random):
    lower, upper = 10 ** random.uniform(-3, 1, (2, 4)) * (random.random((2, 4)) > 0.2)
    matrix = random_symmetric(random, 4) * 10 ** random.uniform(-1, 3)
    return random.normal(size=4), matrix, -lower, upper, np.float64(10 ** random.uniform(-2, 1))


@pytest.mark.parametrize(
    ("name", "ball"),
    [*((name, False) for name in SEARCHES), ("goldstein", True), ("bisection", True)],
)
@given(random=generators)
def test_feasible_with_sufficient_decrease(name, ball, random):
    gradient, matrix, lower, upper, radius = problem = draw(random)
    step, descent = search(name, ball, *problem)
    value, measure = gradient @ step + step @ matrix @ step / 2, np.linalg.norm(descent)
    assert np.all((step >= lower) & (step <= upper)) and np.linalg.norm(step) <= radius * (
        1 + 1e-12
    )
    assert not ball or np.linalg.norm(step - 0.25) <= 0.6 + 1e-14
    if name != "breakpoints":
        assert value <= 0.1 * gradient @ step + 1e-15
    # The other searches may stop at nu_4 = 0.01, or at the paper's even smaller least length.
    share = 0.05 if name in ("armijo", "paper's armijo", "breakpoints") else 1e-6
    assert (
        -value >= share * measure * min(measure / (1 + np.linalg.norm(matrix, 2)), radius) - 1e-15
    )


@given(random=generators)
def test_armijo_stops_at_the_first_halving_that_passes(random):
    gradient, matrix, lower, upper, radius = problem = draw(random)
    path = (np.clip(-gradient / 2**count, lower, upper) for count in range(60))
    passes = lambda s: np.linalg.norm(s) <= radius and 0.9 * gradient @ s + s @ matrix @ s / 2 <= 0
    close(search("paper's armijo", False, *problem)[0], next(filter(passes, path)), 1e-14)


@given(random=generators)
def test_breakpoints_finds_the_first_minimiser_on_the_path(random):
    gradient, matrix, lower, upper, radius = problem = draw(random)
    path = np.clip(-np.geomspace(1e-8, 1e5, 40_000)[:, None] * gradient, lower, upper)
    path = path[np.linalg.norm(path, axis=1) <= radius]
    values = path @ gradient + np.sum(path @ matrix * path, axis=1) / 2
    first = np.argmax(np.append(np.diff(values) > 0, True))
    np.testing.assert_allclose(search("breakpoints", False, *problem)[0], path[first], rtol=2e-3)


@jax.jit
def linear(gradient, lower, upper, length):
    return view_of(lower, upper).linear(gradient, length, 0.9, length > 0).step


@given(random=generators)
def test_the_built_in_oracle_reaches_its_share_of_the_best_slope(random):
    gradient, _, lower, upper, length = draw(random)
    path = lambda exponent: np.clip(-gradient * 10**exponent, lower, upper)
    excess = lambda exponent: np.linalg.norm(path(exponent)) - length
    best = path(9 if excess(9) < 0 else scipy.optimize.brentq(excess, -9, 9))
    step = linear(gradient, lower, upper, length)
    assert np.linalg.norm(step) <= length * (1 + 1e-12) and gradient @ step <= 0.9 * gradient @ best


class Steep(Quadratic):
    """A wall so steep that a halving jumps from a long step to a short one."""

    def __call__(self, step):
        return self.gradient @ step + (jnp.sum(step**2) / 1e-13) ** 8 * 3e-7


@functools.partial(jax.jit, static_argnums=0)
def search_steep(name, gradient, lower, upper):
    model, view = Steep(gradient, jnp.zeros_like), view_of(lower, upper)
    step = SEARCHES[name]._search(model, view, -gradient, jnp.ones(()), jnp.asarray(True)).step
    return step, model(step) / (gradient @ step)


@pytest.mark.parametrize("name", ["inexact armijo", "bisection"])
@given(random=generators)
def test_the_restricted_path_ends_neither_long_nor_short(name, random):
    lower, upper = -(10 ** random.uniform(-6.5, -5, 4)), 10 ** random.uniform(-6.5, -5, 4)
    step, kept = search_steep(name, random.normal(size=4), lower, upper)
    assert 0.1 <= kept <= 0.9 and np.all((step >= lower) & (step <= upper))
