"""jaxlie's groups as variables."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import trjax
from trjax import Status
from trjax.variables.groups import geometry_of

from ..helpers import close
from .problems import SEEN, cost, kabsch, load_groups, matrix_of, misfit

SO2, SE2, SO3, SE3 = load_groups()
thorough = pytest.mark.thorough
START = SE3(np.array([3.0, 0, 0, 0, 0, 0, 0]))  # not normalised
FAR = trjax.Inequality(lambda pose, seen: pose.translation()[0], upper=50.0)


def generator(group, step):
    """The matrix in the Lie algebra."""
    size, turns = group.space_dim, 1 if group.space_dim == 2 else 3
    matrix, turn = np.zeros((group.matrix_dim,) * 2), step[-turns:]
    matrix[:size, :size] = turn * [[0, -1], [1, 0]] if size == 2 else np.cross(np.eye(3), turn)
    matrix[: len(step) - turns, -1] += step[:-turns]
    return matrix


@pytest.mark.parametrize("group", [SO2, SE2, SO3, SE3])
def test_a_step_is_the_exponential_on_the_right(group):
    random = np.random.default_rng(1)
    point = group.exp(random.normal(size=group.tangent_dim))
    steps = np.outer([0, 1e-9, 1e-4, 0.03, 0.09, 0.2, 1, 9], random.normal(size=group.tangent_dim))
    points = np.tile(point.parameters(), (len(steps), 1))
    found = group(jax.jit(geometry_of(point, points.dtype).retract)(points, steps))
    moves = np.array([scipy.linalg.expm(generator(group, step)) for step in steps])
    close(found.as_matrix(), np.asarray(point.as_matrix()) @ moves, 1e-13)


def test_a_batch_of_fits_in_the_kernel(monkeypatch):
    monkeypatch.setenv("TRJAX_NATIVE", "1")
    starts = SE3.exp(np.random.default_rng(2).normal(size=(16, 6)) * 3).parameters()
    starts = SE3(np.vstack([START.parameters(), np.zeros(7), np.eye(7)[1], starts]))
    solve = jax.vmap(lambda start: trjax.least_squares(misfit, start, SEEN))
    assert trjax.explain(solve, starts)[0].route == "kernel"
    solution = solve(starts)
    good = np.arange(19) != 1
    assert np.all(solution.status == np.where(good, Status.CONVERGED, Status.NONFINITE))
    close(matrix_of(solution.x)[good], np.tile(kabsch(SEEN), (18, 1, 1)))
    close(np.linalg.norm(solution.x.rotation().wxyz[good], axis=1), 1, 1e-15)
    assert solution.bound_multipliers.shape == (19, 6)
    assert "SE3(float64[19, 7])" in repr(solution) and "SE3([" in repr(solution.lane(0))


@thorough
@pytest.mark.parametrize(
    ("solver", "constraints"),
    [
        (trjax.TrustRegion(trjax.models.BFGS(), reference=trjax.Nonmonotone()), ()),
        (trjax.TrustRegion(step=trjax.steps.CG()), ()),
        (trjax.GeneratingSetSearch(), ()),
        (trjax.SQP(), FAR),
        (trjax.AugmentedLagrangian(), FAR),
    ],
)
def test_every_solver_finds_the_pose_and_its_fields_agree(solver, constraints):
    problem = trjax.Problem(cost, SEEN, constraints=constraints)
    for limit in (0, 1, 2, 3, 5, 8, 1000):
        solution = trjax.solve(problem, START, solver, max_steps=limit)
        close(solution.value, cost(solution.x, SEEN), 1e-12)
    assert solution.success
    close(matrix_of(solution.x), kabsch(SEEN), 1e-6)


@thorough
def test_groups_of_each_kind_beside_a_bounded_variable_in_float32():
    kinds = {"a": SO2, "b": SE2, "c": SO3, "d": SE3}
    random, narrow = np.random.default_rng(3), lambda x: np.asarray(x, np.float32)
    targets = {k: x.exp(2 * random.normal(size=(2, 1, x.tangent_dim))) for k, x in kinds.items()}
    targets = jax.tree.map(narrow, targets)
    start = jax.tree.map(narrow, {k: x.identity((2, 1)) for k, x in kinds.items()} | {"s": 1.0})

    def residuals(x):
        return [x[k].as_matrix() - targets[k].as_matrix() for k in kinds], x["s"] + 1

    solution = trjax.least_squares(residuals, start, lower={"s": 0.0})
    assert solution.success
    assert {each.dtype for each in jax.tree.leaves(solution.x)} == {np.dtype("float32")}
    for key in kinds:
        close(solution.x[key].as_matrix(), targets[key].as_matrix(), 1e-5)
    close([solution.x["s"], solution.bound_multipliers["s"]], [0, -1], 1e-6)


@thorough
def test_a_rotation_may_wind_many_times():
    """The valley is a helix, whose lowest point is five turns away."""

    def residuals(x):
        return 5 * (x[0].unit_complex - jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])), x[1] - 31

    solution = trjax.least_squares(residuals, (SO2.identity(), jnp.zeros(())))
    assert solution.success
    close(solution.x[0].unit_complex, [np.cos(31), np.sin(31)])


@thorough
def test_a_second_derivative_where_no_step_is_taken():
    exact = SE3.from_matrix(jnp.vstack([kabsch(SEEN), np.eye(4)[3]]))
    answer = lambda seen: matrix_of(trjax.minimize(cost, exact, seen).x)

    def derivatives(function):
        along = lambda t: jnp.sum(jnp.sin(function(SEEN + t * np.cos(SEEN))))
        return jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))(0.0)

    with jax.debug_nans():
        close(derivatives(answer), derivatives(kabsch), 1e-7)


@thorough
def test_an_unrolled_derivative():
    def sine(angle):
        nearness = lambda x: -x.unit_complex @ jnp.array([jnp.cos(angle), jnp.sin(angle)])
        solution = trjax.minimize(nearness, SO2.identity(), diff="unrolled", max_steps=12)
        return solution.x.unit_complex[1]

    close(jax.jit(lambda angle: jax.jvp(sine, (angle,), (1.0,)))(2.5), [np.sin(2.5), np.cos(2.5)])


@thorough
def test_an_active_constraint_on_a_rotation_and_its_derivative():
    def angle(most):
        limit = trjax.Inequality(lambda x: x.unit_complex[1], upper=jnp.sin(most))
        nearness = lambda x: jnp.sum((x.unit_complex - np.array([0.6, 0.8])) ** 2)
        return trjax.minimize(nearness, SO2.exp(np.array([-1.0])), constraints=limit).x.log()[0]

    close(jax.value_and_grad(angle)(0.3), (0.3, 1), 1e-7)


@thorough
def test_stepping_saving_resuming_and_history(tmp_path):
    problem, solver = trjax.Problem(cost, SEEN), trjax.TrustRegion()
    whole = trjax.solve(problem, START, solver, history="iterates", max_steps=20)
    close(jax.vmap(cost, (0, None))(whole.history.x, SEEN), whole.history.value, 1e-12)
    state = first = solver.init(problem, START)
    for step in range(3):
        state = solver.step(problem, state)
        close(state.x.parameters(), whole.history.x.parameters()[step], 1e-12)
    trjax.save(tmp_path / "state", state)
    resumed = trjax.solve(problem, trjax.load(tmp_path / "state", first), solver)
    assert resumed.success and resumed.steps == whole.steps
    close(resumed.x.parameters(), whole.x.parameters(), 1e-12)
    warm = trjax.solve(trjax.Problem(cost, SEEN[::-1]), resumed.state, solver)
    close(matrix_of(warm.x), kabsch(SEEN[::-1]))


@thorough
def test_multistart():
    wavy = lambda x: -jnp.cos(3 * x.log()[0] - 6) - 0.3 * jnp.cos(x.log()[0] - 2)
    best = trjax.multistart(trjax.Problem(wavy), SO2.exp(np.array([[0.0], [1.5], [-2.0]])))
    close(best.x.log(), [2])


@thorough
def test_a_sparse_graph_of_rotations_and_its_derivative():
    count, random = 60, np.random.default_rng(4)
    angles = np.linspace(0, 9, count)
    first, second = np.r_[0 : count - 1, 0 : count - 3], np.r_[1:count, 3:count]

    def residuals(turns, origin):
        z = turns.unit_complex[:, 0] + 1j * turns.unit_complex[:, 1]
        moves = np.exp(1j * (angles[second] - angles[first]))
        return z[second] - z[first] * moves, z[0] - jnp.exp(1j * origin)

    start = SO2.exp((angles + 0.5 * random.normal(size=count))[:, None])
    solve = lambda origin: trjax.least_squares(residuals, start, origin).x.unit_complex[:, 1]
    assert "sparse, from" in trjax.explain(solve, 0.5)[0].reason
    found = jax.jit(lambda origin: jax.jvp(solve, (origin,), (1.0,)))(0.5)
    close(found, [np.sin(angles + 0.5), np.cos(angles + 0.5)])


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        (START, {"l1": 1.0}, "l1 applies to a variable on a manifold"),
        (SE3(np.ones(4)), {}, "last axis of a SE3 must have length 7"),
    ],
)
def test_mistakes(start, options, words):
    with pytest.raises(ValueError, match=words):
        trjax.minimize(cost, start, SEEN, **options)


@thorough
def test_jaxlie_is_not_imported():
    code = "import sys, trjax; trjax.default_solver(trjax.Problem(abs), 1.0)"
    code += "; assert 'jaxlie' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
