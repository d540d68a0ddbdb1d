"""A projection is certified by its optimality conditions, or by a linear program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given

from trjax import sets
from trjax.sets.bounds import Bounds
from trjax.sets.region import make_region
from trjax.variables.layout import read_start

from ..helpers import close, generators

SIZE = 5
SETS = {
    "ball": lambda data: [sets.Ball(data["size"], data["center"])],
    "l1": lambda data: [sets.L1Ball(data["size"])],
    "simplex": lambda data: [sets.Simplex(data["size"])],
    "ordered": lambda data: [sets.Ordered()],
    "polyhedron": lambda data: [sets.Polyhedron(data["A"], data["low"], data["high"])],
    "stacked": lambda data: SETS["polyhedron"](data) + SETS["simplex"](data) + [sets.Ordered()],
    "ball and l1": lambda data: SETS["ball"](data) + SETS["l1"](data),
    "function": lambda data: [
        sets.Projection(lambda x: optax.projections.projection_l1_ball(x, data["size"]))
    ],
}


@functools.partial(jax.jit, static_argnums=0)
def project(name, data, y, weights):
    bounds = Bounds(data["lower"], data["upper"])
    region = make_region(bounds, tuple(SETS[name](data)), read_start(y).layout, y)
    nearest = region.nearest(y, weights)
    return nearest, region.contains(nearest.x)


def draw(random):
    """Data for every set at once, all holding one planted point, often on their boundaries."""
    point = np.sort(random.random(SIZE))
    gap = lambda *shape: random.choice([0, 0.1, 1, np.inf], shape, p=[0.15, 0.3, 0.3, 0.25])
    matrix = random.normal(size=(8, SIZE)).round()
    matrix[5], matrix[6], matrix[7] = matrix[0], matrix[1] + matrix[2], 0
    center = point + random.normal(size=SIZE) * 0.1 * point.sum()
    limits = {"low": matrix @ point - gap(8), "high": matrix @ point + gap(8)}
    bounds = {
        "lower": point - gap(SIZE) - 0.01 * (random.random() < 0.5),
        "upper": point + gap(SIZE),
    }
    return {"A": matrix, "size": point.sum(), "center": center, **limits, **bounds}


def conditions(name, data):
    """The set as linear rows over (x, t), with |x| <= t, for SciPy."""
    pad, identity = lambda rows: np.hstack([rows, 0 * rows]), np.eye(SIZE)
    rows = {
        "polyhedron": [(pad(data["A"]), data["low"], data["high"])],
        "simplex": [
            (pad(np.ones((1, SIZE))), data["size"], data["size"]),
            (pad(identity), 0, np.inf),
        ],
        "ordered": [(pad(np.diff(identity, axis=0)), 0, np.inf)],
        "l1": [
            (np.block([[identity, identity], [-identity, identity]]), 0, np.inf),
            (pad(np.ones((1, SIZE)))[:, ::-1], -np.inf, data["size"]),
        ],
    }
    rows |= {
        "function": rows["l1"],
        "stacked": rows["polyhedron"] + rows["simplex"] + rows["ordered"],
    }
    return [*rows[name], (pad(identity), data["lower"], data["upper"])]


@pytest.mark.parametrize("name", ["l1", "simplex", "ordered", "polyhedron", "stacked", "function"])
@given(random=generators)
def test_no_feasible_point_lies_beyond_the_projection(name, random):
    data, y = draw(random), 2 * random.normal(size=SIZE)
    weights = np.ones(SIZE) if name == "function" else 10 ** random.uniform(-2, 2, SIZE)
    nearest, contained = project(name, data, y, weights)
    x, rows = np.asarray(nearest.x), conditions(name, data)
    assert contained and np.all((x >= data["lower"]) & (x <= data["upper"]))
    for matrix, low, high in rows:
        values = matrix @ np.concatenate([x, np.abs(x)])
        assert np.all((values >= low - 1e-12) & (values <= high + 1e-12))
    force = weights * (y - x)
    cost = np.append(-force, 0 * x)
    best = scipy.optimize.milp(cost, constraints=rows, bounds=scipy.optimize.Bounds(-50, 50))
    assert -best.fun <= force @ x + 1e-6 * (1 + np.abs(force).max())
    held = force - nearest.normal
    assert np.all(
        (held > -1e-8) | (x == data["lower"]) | ((x == 0) & (name in ("simplex", "stacked")))
    )
    assert np.all((held < 1e-8) | (x == data["upper"]))


@given(random=generators)
def test_the_ball_meets_its_optimality_conditions(random):
    data, y, weights = draw(random), 3 * random.normal(size=SIZE), 10 ** random.uniform(-4, 4, SIZE)
    (x, (multiplier,), _), contained = project("ball", data, y, weights)
    offset = x - data["center"]
    assert contained and multiplier >= 0
    assert multiplier == 0 or abs(np.linalg.norm(offset) - data["size"]) < 1e-12
    pull = multiplier / data["size"]
    free = (weights * y + pull * data["center"]) / (weights + pull)
    close(x, np.clip(free, data["lower"], data["upper"]), 1e-12)


def test_two_sets_meet_at_their_corner():
    data = {"size": 1.0, "center": np.array([1.0, 1, 0, 0, 0])}
    data |= {"lower": np.full(SIZE, -np.inf), "upper": np.full(SIZE, np.inf)}
    nearest, contained = project("ball and l1", data, np.array([3.0, -1, 0, 0, 0]), np.ones(SIZE))
    assert contained
    close(nearest.x, jnp.eye(SIZE)[0], 1e-12)


@pytest.mark.parametrize("name", ["ball", "l1", "simplex", "ordered", "polyhedron", "function"])
def test_a_set_that_misses_the_bounds_is_empty(name):
    data = draw(np.random.default_rng(0))
    data |= {"lower": np.array([50.0, 0, 0, 0, 0]), "upper": np.array([60.0, 1, 1, 1, 1])}
    data |= {"low": np.full(8, -1.0), "high": np.ones(8), "A": np.ones((8, SIZE))}
    nearest, contained = project(name, data, np.zeros(SIZE), np.ones(SIZE))
    assert not contained and np.all(np.isfinite(nearest.x))


@pytest.mark.parametrize("size", [30, 40])  # either side of the switch to libraries
def test_an_order_and_its_rows_give_the_isotonic_regression(size):
    random = np.random.default_rng(0)
    y, weights = np.arange(size) / 9 + random.normal(size=size), random.uniform(0.1, 9, size)
    rows = np.tile(np.diff(np.eye(size), axis=0), (2, 1))
    data = {"A": rows, "low": 0.0, "high": np.inf, "lower": y - np.inf, "upper": y + np.inf}
    fit = lambda y: scipy.optimize.isotonic_regression(y, weights=weights).x
    tangent = random.normal(size=size)
    for name in ("ordered", "polyhedron"):
        nearest = lambda y, name=name: project(name, data, y, weights)[0]
        found, moved = jax.jvp(nearest, (y,), (tangent,))
        close(found.x, fit(y), 1e-12)
        close(found.normal, weights * (y - fit(y)), 1e-10)
        close(moved.x, (fit(y + 1e-6 * tangent) - fit(y)) / 1e-6, 1e-7)
