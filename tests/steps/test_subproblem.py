"""The steps against the optimality conditions of the subproblem, and an eigenvalue solution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import trjax
from trjax import TrustRegion, radius, steps
from trjax.linalg.quadratic import Quadratic
from trjax.steps.base import Request

from ..helpers import close, generators, random_symmetric

METHODS = {
    "exact": steps.Exact(),
    "loose": steps.Exact(0.1),
    "dogleg": steps.Dogleg(),
    "cg": steps.CG(),
    "lanczos": steps.Lanczos(),
}


@functools.partial(jax.jit, static_argnums=(0, 4))
def solve(name, gradient, matrix, length, preconditioned=False, guess=0.0):
    precondition = (lambda v: v / (0.1 + jnp.abs(jnp.diag(matrix)))) if preconditioned else None
    residual = 1e-10 * jnp.linalg.norm(gradient)
    request = Request(length, jnp.asarray(True), guess + 0 * length, residual, precondition)
    return METHODS[name]._solve(Quadratic(gradient, matrix), request).step


def value(gradient, matrix, step):
    return float(gradient @ step + step @ matrix @ step / 2)


def least_value(gradient, matrix, length):
    """By strong duality: the maximum of a concave function of the shift."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    squares, least = (vectors.T @ gradient) ** 2, max(0, -eigenvalues[0])

    def dual(exponent):
        extra = np.exp(exponent)
        return (np.sum(squares / (eigenvalues + least + extra)) + (least + extra) * length**2) / 2

    grid = np.linspace(-45, 15, 200)
    middle = grid[np.argmin([dual(each) for each in grid])]
    bounds, options = (middle - 0.4, middle + 0.4), {"xatol": 1e-10}
    return -scipy.optimize.minimize_scalar(dual, bounds=bounds, options=options).fun


def subproblem(random, size, kind):
    matrix = random_symmetric(random, size, 0.01 if kind == "convex" else -1.0)
    gradient, lowest = random.normal(size=size), np.linalg.eigh(matrix)[1][:, 0]
    if kind in ("hard", "nearly hard"):
        gradient -= lowest * (gradient @ lowest - (1e-7 if kind == "nearly hard" else 0))
    return gradient * (kind != "saddle"), matrix, np.float64(10 ** random.uniform(-2, 2))


KINDS = st.sampled_from(["convex", "indefinite", "hard", "nearly hard", "saddle"])


@pytest.mark.parametrize(("name", "loss"), [("exact", 1e-9), ("loose", 0.1)])
@pytest.mark.parametrize("size", [5, 40])
@given(random=generators, kind=KINDS, guess=st.sampled_from([0.0, 0.3, 100.0]))
def test_exact_reaches_the_global_minimum(name, loss, size, random, kind, guess):
    gradient, matrix, length = subproblem(random, size, kind)
    step = solve(name, gradient, matrix, length, guess=guess)
    assert np.linalg.norm(step) <= length * (1 + 1e-12)
    assert (
        value(gradient, matrix, step) <= (1 - loss) * least_value(gradient, matrix, length) + 1e-14
    )


@pytest.mark.parametrize("name", ["dogleg", "cg", "lanczos"])
@given(random=generators, kind=st.sampled_from(["convex", "indefinite"]))
def test_inexact_steps_beat_the_cauchy_point(name, random, kind):
    gradient, matrix, length = subproblem(random, 40, kind)
    step = solve(name, gradient, matrix, length)
    line = -np.linspace(0, length, 200)[:, None] * gradient / np.linalg.norm(gradient)
    assert np.linalg.norm(step) <= length * (1 + 1e-12)
    assert value(gradient, matrix, step) <= min(value(gradient, matrix, s) for s in line) + 1e-12
    newton = -np.linalg.solve(matrix, gradient)
    if kind == "convex" and np.linalg.norm(newton) < length:
        close(step, newton, 1e-7)


@pytest.mark.parametrize("preconditioned", [False, True])
@given(random=generators, kind=st.sampled_from(["convex", "indefinite"]))
def test_lanczos_goes_on_along_the_boundary(preconditioned, random, kind):
    gradient, matrix, length = subproblem(random, 40, kind)
    step = solve("lanczos", gradient, matrix, length, preconditioned)
    assert np.linalg.norm(step) <= length * (1 + 1e-12)
    assert value(gradient, matrix, step) <= 0.999 * least_value(gradient, matrix, length)


def test_the_hard_case_through_the_solver():
    solver = TrustRegion(step=steps.Exact(), radius=radius.Classic(initial=1.0))

    def first_step(diagonal, gradient):
        problem = trjax.Problem(quadratic, (np.array(diagonal), np.array(gradient)))
        return solver.step(problem, solver.init(problem, [0, 0])).x

    quadratic = lambda x, diagonal, gradient: x @ (gradient + diagonal * x / 2)
    x, y = first_step([1.0, -1.0], [1.0, 0.0])
    close([x, abs(y)], [-0.5, 0.75**0.5], 1e-7)
    np.testing.assert_allclose(first_step([1.0, 1e-18], [1e-17, 0.0]), (-1e-17, 0))


@pytest.mark.parametrize("signature", ["v", "x, v, *args"])
def test_a_preconditioner_makes_one_product_enough(signature):
    matrix = random_symmetric(np.random.default_rng(0), 8, 0.01)
    inverse = np.linalg.inv(matrix)
    function = lambda x, inverse: x["a"] @ matrix @ x["a"] / 2 - jnp.sum(x["a"])
    if signature == "v":
        step = steps.CG(lambda v: {"a": inverse @ v["a"]}, max_iterations=1)
    else:
        step = steps.Lanczos(lambda x, v, inverse: {"a": inverse @ v["a"]}, max_iterations=1)
    solver = TrustRegion(step=step, radius=radius.Classic(1e4))
    solution = trjax.minimize(function, {"a": np.zeros(8)}, inverse, solver=solver, tol=1e-9)
    assert solution.success and solution.steps == 1
    close(solution.x["a"], inverse.sum(1))
