"""Parts that users write: they solve, they run in the kernel, and they earn no false success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen_der

import trjax
from trjax import SQP, Status, TrustRegion, cauchy, models, radius, sets, steps

from ..helpers import close
from .own import Broyden, Halving, Shifted, Steepest

pytestmark = pytest.mark.thorough

STARTS = np.random.default_rng(0).uniform(-1, 1, (8, 2))


def valley(x, floor=1.0):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (floor - x[0]) ** 2


def batch(solver, **keywords):
    return jax.vmap(lambda x: trjax.minimize(valley, x, 1.0, solver=solver, **keywords))


def product(x, v, floor):
    return jax.jvp(lambda x: jax.grad(valley)(x, floor), (x,), (v,))[1]


OWN = {
    "step": TrustRegion(step=Shifted()),
    "model and search": TrustRegion(Broyden(), cauchy=Halving()),
    "product": TrustRegion(models.HessianProduct(product), steps.CG()),
}


@pytest.mark.parametrize("name", OWN)
def test_they_solve_in_the_kernel_within_bounds(name):
    solve = jax.jit(batch(OWN[name], upper=np.array([0.5, 2])))
    assert [each.route for each in trjax.explain(solve, STARTS)] == ["kernel"]
    solution = solve(STARTS)
    assert solution.success.all()
    close(solution.x, np.tile([0.5, 0.25], (8, 1)), 1e-7)


def test_they_solve_on_a_curved_set():
    target = np.array([3.0, 4, 0])
    solver = TrustRegion(step=Shifted(), cauchy=Halving())
    distance = lambda x: jnp.sum((x - target) ** 2)
    solution = trjax.minimize(distance, [0, -0.5, 0.5], constraints=sets.Ball(1), solver=solver)
    assert solution.success and solution.steps < 15
    close(solution.x, target / 5, 1e-7)


class Faulty(steps.AbstractStep):
    kind: int

    def solve(self, quadratic, radius):
        steepest = Steepest().solve(quadratic, radius)
        factors = jnp.array([1, 0, jnp.nan, -1, 1e-30, 1e300])
        return factors[self.kind] * steepest


class Constant(models.AbstractModel):
    level: float

    def curvature(self, objective, x, memory):
        return self.level * jnp.eye(len(x))


class Collapsing(radius.AbstractRadius):
    factor: float

    def update(self, trial, carry):
        return self.factor * trial.length, carry


def narrow(x):
    """On its floor, the gradient is below 1e-9 of its terms."""
    return (x[0] - x[1]) ** 2 + 1e-10 * (x[0] + x[1] - 4) ** 2


LEVELS = np.array([4, 0, np.nan, -1, 1e-30, 1e8, 1e30, 1e300])
SLACK = {"constraints": trjax.Inequality(lambda x: x[0], upper=10)}
POOR = {
    "step": (lambda each: TrustRegion(step=Faulty(each)), np.arange(6), {}),
    "model": (lambda each: TrustRegion(Constant(each)), LEVELS, {"upper": 10}),
    "rule": (lambda each: TrustRegion(radius=Collapsing(each, initial=1e-9)), LEVELS, {}),
    "model in SQP": (lambda each: SQP(Constant(each)), LEVELS, SLACK),
}


@pytest.mark.parametrize("name", POOR)
def test_a_poor_part_earns_no_false_success(name):
    make, options, keywords = POOR[name]
    solve = lambda each, x: trjax.minimize(narrow, x, solver=make(each), max_steps=200, **keywords)
    starts = np.array([[1.0, 0.5], [1, 1], [2, 2]])
    solution = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(options, starts)
    assert np.all(np.abs(solution.x[solution.success] - 2) < 1e-3)
    assert np.isfinite(solution.x).all() and solution.success[0, 2]
    assert np.any(solution.status == Status.STALLED)


def test_a_step_that_is_too_long_is_cut_back():
    problem, solver = trjax.Problem(valley), TrustRegion(None, Faulty(5), radius.Classic(0.01))
    state = solver.init(problem, [0, 1])
    close(solver.step(problem, state).x - state.x, 0.01 * np.array([2, -20]) / np.hypot(2, 20))


def test_a_changed_part_compiles_again():
    class Scaled(steps.AbstractStep):
        def solve(self, quadratic, radius):
            return shares[0] * Steepest().solve(quadratic, radius)

    problem, solver, shares = trjax.Problem(jnp.square), TrustRegion(step=Scaled()), [0.5]
    first = solver.init(problem, 1.0)._flat.trial
    shares[0] = 0.25
    close(solver.init(problem, 1.0)._flat.trial - 1, (first - 1) / 2)


def test_a_hessian_of_a_pytree_leaves_a_saddle_and_gives_derivatives():
    well = lambda p, depth: (p["b"] ** 2 - depth) ** 2 + jnp.sum((p["a"] - p["b"] ** 2) ** 2)
    solver = TrustRegion(models.Hessian(jax.hessian(well)))

    def solve(depth):
        solution = trjax.minimize(well, {"a": np.zeros(2), "b": 0}, depth, solver=solver, tol=1e-10)
        return jnp.abs(solution.x["b"])

    close(jax.value_and_grad(solve)(4.0), (2, 0.25))


@pytest.mark.parametrize("make", [SQP, lambda x: trjax.AugmentedLagrangian(TrustRegion(x))])
def test_constraints_add_their_curvature_to_a_hessian(make):
    """The objective is linear, so without theirs there would be none."""
    solver, circle = make(models.Hessian(lambda x: np.zeros((2, 2)))), lambda x: x @ x - 2
    solution = trjax.minimize(jnp.sum, [1, -2], constraints=trjax.Equality(circle), solver=solver)
    assert solution.success and solution.steps < 40
    close(solution.x, (-1, -1), 1e-7)


class Proportional(radius.AbstractRadius):
    def update(self, trial, carry):
        assert len(trial) == 5  # as rules that unpack it expect
        return 1e-3 * jax.jit(lambda x: x._replace(steps=0).gradient_norm)(trial), carry


def test_a_rule_sees_the_gradient_at_the_new_point():
    problem = trjax.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    solver = TrustRegion(radius=Proportional(initial=0.01))
    state = solver.step(problem, solver.init(problem, [-1.2, 1]))
    close(state.radius, 1e-3 * np.linalg.norm(rosen_der(np.asarray(state.x))))


@pytest.mark.parametrize("make", [TrustRegion, SQP])
def test_the_textbook_shrinks_as_the_rule_says(make):
    """Only a step below 1e-4 is finite, so there are more rejections than halving would need."""
    problem = trjax.Problem(lambda x: jnp.where(x < 1e-4, (x - 5e-5) ** 4 - x * 1e-3, jnp.nan))
    solver = make(radius=radius.Classic(shrink=0.9), textbook=True)
    history = trjax.solve(problem, 0.0, solver, max_steps=100, history=True).history
    close(history.radius[:80], 0.9 ** np.arange(1, 81))
    assert np.any(history.accepted)


class Misshapen(steps.AbstractStep):
    def solve(self, quadratic, radius):
        return quadratic.gradient, radius


class Diagonal(models.AbstractModel):
    def curvature(self, objective, x, memory):
        return jnp.ones_like(x)


class Growing(Broyden):
    def update(self, memory, move):
        return memory, move.step


class Truncated(Constant):
    def init(self, x, gradient):
        return 1

    def update(self, memory, move):
        return memory + 0.5


class Forgetful(radius.AbstractRadius):
    def update(self, trial, carry):
        return trial.length


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (TrustRegion(step=Misshapen()), r"Misshapen.solve must return a real vector of shape \(2,"),
        (TrustRegion(Diagonal()), r"Diagonal.curvature must return a real matrix of shape \(2, 2"),
        (TrustRegion(Growing()), "Growing.update must return a memory like that of init"),
        (TrustRegion(Truncated(1.0)), r"like that of init, int\[\], but it returned float"),
        (TrustRegion(radius=Forgetful()), r"must return a pair \(radius, carry\)"),
        (TrustRegion(models.Hessian(lambda x: x)), r"must return a real matrix of shape \(2, 2"),
        (TrustRegion(models.HessianProduct(lambda x, v: v[0])), "must return a pytree like x0"),
    ],
)
def test_mistakes_are_named(solver, words):
    with pytest.raises((TypeError, ValueError), match=words):
        trjax.minimize(valley, [0, 0], solver=solver)


@pytest.mark.parametrize("step", [steps.Exact(), steps.Dogleg(), steps.CG(), Shifted()])
def test_a_step_can_be_called_by_itself(step):
    matrix = np.array([[2, 1], [1, 3]])
    close(step(matrix, [1, -2], 10), (-1, 1))
    close(step(lambda v: matrix @ v, [1, -2], 10), (-1, 1))
    assert step(matrix.astype("f4"), np.float32([1, -2]), 0.1).dtype == np.float32
    with pytest.raises(ValueError, match=r"\(matrix, gradient, radius\)"):
        step([1, -2], matrix, 10)


def test_a_part_can_build_on_a_built_in_one():
    class Half(steps.Exact):
        def solve(self, quadratic, radius):
            return super().solve(quadratic, radius) / 2

    class Same(cauchy.AbstractCauchy):
        def search(self, quadratic, feasible, radius):
            return cauchy.Breakpoints().search(quadratic, feasible, radius) / 4

    problem = trjax.Problem(lambda x: x @ x, lower=-1)
    solver = TrustRegion(None, Half(), radius.Classic(10), None, Same())
    close(solver.step(problem, solver.init(problem, [2, 4])).x, (1, 2))


def test_a_step_that_is_nan_at_the_answer_can_be_unrolled():
    options = {"solver": TrustRegion(step=Steepest()), "diff": "unrolled", "max_steps": 8}
    solve = lambda a: trjax.minimize(lambda x: (x - a) ** 2, 0.0, tol=1e-9, **options).x
    close(jax.grad(solve)(2.0), 1)


def test_a_part_from_a_notebook_prints():
    part = type("Mine", (Faulty,), {"__module__": "__main__"})(2)
    assert "step=Mine(kind=2)" in repr(TrustRegion(step=part))
