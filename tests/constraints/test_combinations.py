"""General constraints with sets, warm starts, higher derivatives and many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import AugmentedLagrangian, Equality, Inequality, sets

from ..helpers import close, equations_of


@pytest.mark.parametrize("solver", [None, AugmentedLagrangian()], ids=["sqp", "augmented"])
def test_a_set_holds_at_every_evaluation_and_shares_the_force(solver):
    """The answer is (r^2 - h^2)^(1/2) (1, 1) / 2^(1/2), at the height h."""

    def solve(data):
        radius, height = data

        def objective(x):
            return -jnp.sum(x) - jnp.where(x @ x > radius**2 * (1 + 1e-12), 1e30, 0)

        constraints = [sets.Ball(radius), Inequality(lambda x: x[2] ** 3, upper=height**3)]
        solution = trjax.minimize(objective, [3, -1, 2], constraints=constraints, solver=solver)
        return jnp.stack([solution.x[0], solution.value, *solution.multipliers]), solution

    def exact(data):
        side = jnp.sqrt((data[0] ** 2 - data[1] ** 2) / 2)
        row = (1 - data[1] / side) / (3 * data[1] ** 2)
        return jnp.stack([side, -2 * side - data[1], data[0] / side, row])

    data = np.array([2.0, 0.5])
    slopes, solution = jax.jit(jax.jacfwd(solve, has_aux=True))(data)
    assert solution.success
    close([solution.x[0], solution.value, *solution.multipliers], exact(data), 1e-7)
    close(slopes, jax.jacfwd(exact)(data), 1e-6)


@pytest.mark.thorough
def test_second_derivatives_and_a_warm_start():
    def problem(area):
        constraint = Inequality(lambda x: x[0] * x[1], lower=area)
        return trjax.Problem(lambda x: x[0] + 4 * x[1], constraints=constraint, lower=0.1)

    def outputs(area):
        solution = trjax.solve(problem(area), [5, 5])
        return jnp.stack([solution.x[0], solution.value, solution.multipliers[0]]), solution

    exact = lambda area: jnp.stack([2 * area**0.5, 4 * area**0.5, -2 * area**-0.5])
    second, cold = jax.jit(jax.jacfwd(jax.jacrev(outputs, has_aux=True), has_aux=True))(2.0)
    close(second, jax.jacfwd(jax.jacfwd(exact))(2.0), 1e-7)
    warm = trjax.solve(problem(2.02), cold.state)
    assert warm.success and warm.steps <= cold.steps / 2
    close(warm.value, exact(2.02)[1])


@pytest.mark.thorough
def test_a_large_problem_forms_no_matrix():
    size = 2400
    target = np.random.default_rng(0).normal(size=(size // 2, 2)) + 3

    def total(stretch):
        on_circles = Equality(lambda x: jnp.sum(x**2, axis=1) - stretch**2)
        distance = lambda x: jnp.sum((x - target) ** 2)
        keywords = {"constraints": on_circles, "solver": trjax.AugmentedLagrangian()}
        solution = trjax.minimize(distance, np.ones_like(target), **keywords)
        return jnp.sum(solution.x), solution

    function = jax.jit(jax.grad(total, has_aux=True))
    slope, solution = function(2.0)
    directions = target / np.linalg.norm(target, axis=1, keepdims=True)
    assert solution.success
    close(solution.x, 2 * directions, 1e-7)
    close(slope, np.sum(directions), 1e-7)
    outputs = (
        each for equation in equations_of(function, np.array(2.0)) for each in equation.outvars
    )
    assert max(each.aval.size for each in outputs) <= 4 * size
