"""`default_solver`: public parts, which print as code and change nothing when passed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Equality, Problem, sets
from trjax.tracing.closures import _equations as equations


def residuals(x):
    return jnp.append(3 * (x[1:] - x[:-1] ** 2), 1 - x)


def chain(x):
    return jnp.sum(residuals(x) ** 2)


def full(x):
    return chain(x) + jnp.sum(x) ** 2


ROW = Equality(lambda x: x @ x - 1)
CASES = {
    "fixed work": (Problem(chain, upper=0.9), 3, "max_factorisations=2"),
    "a fit": (Problem.least_squares(residuals), 3, "GaussNewton"),
    "dense": (Problem(chain, constraints=sets.Ball(1.0)), 40, "steps.Exact(tolerance=0.2)"),
    "banded": (Problem(chain, lower=0), 40, "steps.Switching(products="),
    "sparse": (Problem(chain), 400, "sparse=True"),
    "matrix-free": (Problem(full), 400, "steps.CG()"),
    "a polyhedron": (
        Problem(chain, constraints=sets.Polyhedron(np.ones((1, 3)), upper=1)),
        3,
        "active_set=True",
    ),
    "a program": (Problem(chain, constraints=ROW), 3, "SQP("),
    "a large program": (Problem(full, constraints=ROW), 1100, "inner=TrustRegion("),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_program_of_the_default(name):
    problem, size, words = CASES[name]
    solver = trjax.default_solver(problem, start := np.full(size, 0.5))
    assert words in repr(solver)
    rebuilt = eval(repr(solver), {name: getattr(trjax, name) for name in trjax.__all__})
    assert eqx.tree_equal(jax.tree.leaves(solver), jax.tree.leaves(rebuilt))

    def steps_of(solver):
        """The traced loop, whose options are still in the solver's leaves."""
        program = jax.make_jaxpr(lambda x: trjax.solve(problem, x, solver, diff="none").x)(start)
        (plan,) = (x.params["plan"] for x in equations(program) if "plan" in x.params)
        return plan.is_flat, [x.primitive.name for x in equations(plan.program)]

    assert steps_of(rebuilt) == steps_of(None)


def test_it_gives_the_same_iterates_and_states():
    problem, start = CASES["fixed work"][0], np.array([-1.2, 1, 0])
    solver = trjax.default_solver(problem, start)
    runs = [trjax.solve(problem, start, x, max_steps=5) for x in (None, solver)]
    assert runs[0].steps == 5 and eqx.tree_equal(*runs)
    assert trjax.solve(problem, runs[0].state, solver).success


def test_a_black_box_gets_a_search():
    solver = trjax.default_solver(Problem(trjax.blackbox(np.sum)), np.zeros(2))
    assert eqx.tree_equal(eval(f"trjax.{solver}"), trjax.GeneratingSetSearch())
    chosen = trjax.GeneratingSetSearch(poll="complete", forcing=0.5, textbook=True)
    assert eqx.tree_equal(eval(f"trjax.{chosen}"), chosen)


def test_the_augmented_lagrangian_takes_a_small_fit():
    solver = trjax.AugmentedLagrangian()
    solution = trjax.least_squares(
        lambda x: x - np.array([3, 4]), [1, 0], constraints=ROW, solver=solver
    )
    np.testing.assert_allclose(solution.x, (0.6, 0.8), 1e-7)
