"""Solves on each set: feasible at every call, second order, with right derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import trjax
from trjax import Status, TrustRegion, cauchy, sets, steps

from ..helpers import central_difference, close, rosenbrock

START = np.array([2.0, -1.0, 0.5])
ROWS = np.array([[1.0, 1, 1], [1, 1, 1], [1, -1, 0], [0, 0, 1]])
INEXACT = TrustRegion(step=steps.CG(), cauchy=cauchy.InexactArmijo())

# The set from its datum; SciPy's c(x, datum) >= 0; and the solver.
CASES = {
    "ball": (lambda b: sets.Ball(b, 0.1 * b), lambda x, b: b**2 - ((x - 0.1 * b) ** 2).sum(), None),
    "l1": (sets.L1Ball, lambda x, b: b - abs(x).sum(), INEXACT),
    "simplex": (sets.Simplex, lambda x, b: jnp.append(x, (b - x.sum()) * np.array([1, -1])), None),
    "ordered": (lambda b: sets.Ordered(), lambda x, b: jnp.diff(x), None),
    "polyhedron": (
        lambda b: sets.Polyhedron(ROWS, [b, b, None, None], [b, b, 0.1 * b, None]),
        lambda x, b: jnp.stack([b - x.sum(), x.sum() - b, 0.1 * b - x[0] + x[1]]),
        None,
    ),
    "function": (
        lambda b: sets.Projection(lambda x: optax.projections.projection_l2_ball(x, b)),
        lambda x, b: b**2 - (x**2).sum(),
        INEXACT,
    ),
}


def objective(x, a):
    return rosenbrock(x, a) / 20 + (x[2] - 0.3) ** 2 + 0.2 * jnp.exp(-3 * x[1])


@pytest.mark.parametrize("name", CASES)
def test_solve_and_differentiate(name):
    make, condition, solver = CASES[name]

    def outputs(inputs):
        a, datum, upper = inputs

        def guarded(x):  # an infeasible call would find a value that it cannot resist
            outside = jnp.any(condition(x, datum) < -1e-12) | (x[1] > upper)
            return objective(x, a) - jnp.where(outside, 1e30, 0)

        limits = {"constraints": make(datum), "upper": [None, upper, None]}
        solution = trjax.minimize(guarded, START, solver=solver, **limits)
        return jnp.append(solution.x, solution.value), solution

    both = jax.jit(lambda inputs: jax.jacrev(outputs, has_aux=True)(inputs))
    for inputs in np.array([[1.5, 0.8, 9.0], [1.5, 0.8, 0.3], [-0.4, 0.9, 9.0]]):
        jacobian, solution = both(inputs)
        assert solution.success and solution.steps < 30 and solution.violation < 1e-13
        theirs = scipy.optimize.minimize(
            lambda x, a=inputs[0]: float(objective(x, a)),
            solution.x + 0.01,
            method="SLSQP",
            bounds=[(None, None), (None, inputs[2]), (None, None)],
            constraints={"type": "ineq", "fun": condition, "args": (inputs[1],)},
            tol=1e-14,
        )
        close(solution.x, theirs.x, 2e-5)
        values = lambda inputs: np.append(both(inputs)[1].x, both(inputs)[1].value)
        close(jacobian, central_difference(values, inputs, 1e-4), 1e-5)
        close(solution.bound_multipliers[1] * (solution.x[1] > 0), -jacobian[3, 2], 1e-7)
        if name in ("l1", "simplex"):
            close(solution.multipliers[0], -jacobian[3, 1], 1e-7)


def test_second_derivatives_on_a_curved_boundary():
    def first_entry(p):
        function = lambda x: jnp.sum((x - jnp.stack([p, 1.0])) ** 2)
        return trjax.minimize(function, [0, 0], constraints=sets.Ball(1.0)).x[0]

    # The answer is p / sqrt(p^2 + 1).
    close(jax.jit(jax.hessian(first_entry))(2.0), -6 / 5**2.5)


def test_a_batch_of_polyhedra_with_repeated_rows_an_empty_one_and_odd_units():
    def lane(b, other, unit, factor):
        units = jnp.stack([unit, 1 / unit])
        rows = sets.Polyhedron(np.ones((2, 2)) / units, [b, other], [b, other])
        box = sets.Box(upper=units * 9)
        function = lambda x: factor * jnp.sum((x / units - jnp.array([2.0, 0])) ** 2)
        solution = trjax.minimize(function, [0, 0], constraints=[box, rows])
        return solution.x / units, solution.status, solution.multipliers[1].sum() / factor

    def total(b):
        others, units = b + np.array([0, 0, 0, 1]), np.array([1, 1e5, 1, 1])
        x, *rest = jax.vmap(lane, (None, 0, 0, 0))(b, others, units, np.array([1, 1e10, 1e-10, 1]))
        return jnp.sum(x[:, 0]), (x, *rest)

    gradient, (x, status, multiplier) = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert list(status) == [Status.CONVERGED] * 3 + [Status.INFEASIBLE]
    close(x[:3], [(1.5, -0.5)] * 3)
    close(multiplier[:3], 1)
    close(gradient, 1.5)


def test_a_large_simplex_in_float32():
    target = np.random.default_rng(0).normal(size=2000).astype("f4") / 100
    function = lambda x: jnp.sum((x - target) ** 2)
    solution = trjax.minimize(function, 0 * target, constraints=sets.Simplex())
    assert solution.success and solution.x.dtype == np.float32
    close(solution.x, optax.projections.projection_simplex(target), 1e-6)


def test_a_box_in_constraints_has_its_own_multiplier():
    function = lambda x: jnp.sum((x - 2) ** 2)
    solution = trjax.minimize(function, [0, 0], constraints=sets.Box(0, [1, 5]), upper=1.5)
    close(solution.x, (1, 1.5))
    close([solution.multipliers[0], solution.bound_multipliers], [(2, 0), (0, 1)])
    assert trjax.minimize(function, [0, 0], constraints=sets.Box(2, [3, 5]), upper=1.5).status == (
        Status.INFEASIBLE
    )


def test_an_oracle():
    def linear(x, gradient, length):  # for the unit ball, by bisection on the projected path
        path = lambda t: optax.projections.projection_l2_ball(x - t * gradient) - x
        halve = lambda _, t: jnp.where(jnp.linalg.norm(path(t)) > length, t / 2, t)
        return path(jax.lax.fori_loop(0, 40, halve, 1e6 * length / jnp.linalg.norm(gradient)))

    def restrict(x, step):
        along, square = x @ step, step @ step
        room = jnp.maximum(1 - x @ x, 0)
        return step * jnp.minimum((jnp.sqrt(along**2 + square * room) - along) / square, 1)

    solve = lambda a, region: trjax.minimize(rosenbrock, [0, 0], a, constraints=region)
    oracle = sets.Oracle(linear, restrict)
    on_boundary, inside = solve(1.0, oracle), solve(0.5, oracle)
    assert on_boundary.success and inside.success and on_boundary.steps < 60
    close(on_boundary.x, (0.7864151542, 0.6176983125), 1e-6)
    close(inside.x, (0.5, 0.25))
    with pytest.raises(TypeError, match="unrolled"):
        jax.jit(jax.grad(lambda a: solve(a, oracle).x[0])).trace(1.0)


@pytest.mark.parametrize("step", [None, trjax.steps.Exact()])
def test_a_step_along_a_narrow_valley_stops_on_the_bound_that_it_meets(step):
    """Just past that bound, the projected path is already far up the valley's wall."""
    valley = lambda x: 1e10 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 4) ** 2
    solver = trjax.TrustRegion(step=step, radius=trjax.radius.Classic(initial=10.0))
    solution = trjax.minimize(valley, [0.0, 0.0], upper=[1, 5], solver=solver, max_steps=2)
    close(solution.x, (1, 1))


def test_negative_curvature_towards_a_bound_does_not_leave_only_cauchy_steps():
    starts = np.random.default_rng(0).uniform(-2, 2, (4000, 8))
    solution = jax.vmap(lambda x: trjax.minimize(rosenbrock, x, lower=-1, upper=0.8))(starts)
    assert solution.success.all() and solution.steps.max() < 60
