"""Programs and states from trjax 0.1, which took the entries of a group as plain numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..helpers import close
from .problems import SEEN, cost, kabsch, load_groups, matrix_of
from .released_states import FOLDER, solves

SO2, SE2, SO3, SE3 = load_groups()
thorough = pytest.mark.thorough
START, TARGET = SO2(np.array([1.0, 0])), np.array([3.0, 4])
warns = lambda words="": pytest.warns(UserWarning, match=f"{words}.*plain numbers")


def distance(x):
    return jnp.sum((x.unit_complex - TARGET) ** 2) / 2


@pytest.mark.parametrize(
    ("options", "words", "answer"),
    [
        ({"lower": -10}, "bound", TARGET),
        pytest.param({"upper": SO2(np.array([2.0, 9]))}, "bound", [2, 4], marks=thorough),
        pytest.param({"constraints": trjax.sets.Ball(2.5)}, "set", TARGET / 2, marks=thorough),
        pytest.param(
            {"solver": trjax.TrustRegion(trjax.models.HessianProduct(lambda x, v: v))},
            "Hessian",
            TARGET,
            marks=thorough,
        ),
    ],
)
def test_what_needs_entries_gets_them(options, words, answer):
    with warns(words):
        solution = trjax.minimize(distance, START, **options)
    assert solution.success
    close(solution.x.unit_complex, answer, 1e-6)
    close(solution.to_pandas().to_numpy()[0, :2].astype(float), answer, 1e-6)


@thorough
def test_other_entry_points():
    problem, solver = trjax.Problem(distance, lower=-10, upper=10), trjax.TrustRegion()
    misfit = lambda x: jnp.tile(x.unit_complex - TARGET, 2)
    model = lambda t, x: x.unit_complex[0] + t * x.unit_complex[1]
    free = trjax.solve(trjax.Problem(distance), START, max_steps=1).state
    for find in (
        lambda: trjax.solve(problem, solver.init(problem, START)).x,
        lambda: trjax.solve(problem, free).x,
        lambda: trjax.multistart(problem, 2, like=START).x,
        lambda: trjax.multistart(problem, SO2(np.eye(2))).x,
        lambda: trjax.curve_fit(model, np.arange(3.0), 3 + 4 * np.arange(3.0), START, lower=-9)[0],
    ):
        with warns():
            close(find().unit_complex, TARGET)
    with warns():
        close(trjax.covariance(misfit, SO2(TARGET), lower=-10, noise=1), np.eye(2) / 2)
    with warns():
        trjax.default_solver(problem, START)


@thorough
def test_optax():
    optax = pytest.importorskip("optax")
    loss, optimiser = lambda x: distance(x["turn"]), trjax.optax.trust_region()

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    with warns("Optax"):
        x = {"turn": START}
        state = optimiser.init(x)
        for _ in range(10):
            x, state = step(x, state)
    close(x["turn"].unit_complex, TARGET)


@thorough
def test_the_path_of_a_planar_rotation():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    solution = trjax.minimize(distance, START, history="iterates", max_steps=20)
    ax = trjax.plot.path(distance, solution, resolution=5, ax=Figure().subplots())
    points = next(x for x in ax.lines if x.get_label() == "iterates").get_xydata()
    assert len(points) == solution.steps + 1
    close(points[[0, -1]], [[1, 0], TARGET / 5])


@thorough
@pytest.mark.parametrize("kind", [trjax.Equality, lambda row: trjax.Inequality(row, upper=0)])
def test_a_unit_norm_constraint_has_no_effect(kind):
    rows = kind(lambda pose, seen: jnp.sum(pose.wxyz_xyz[:4] ** 2) - 1)
    starts = np.random.default_rng(0).normal(size=(16, 7))
    solve = lambda start: trjax.minimize(cost, SE3(start), SEEN, constraints=rows)
    solution = jax.vmap(solve)(starts)
    assert solution.success.all() and solution.steps.max() < 40
    close(matrix_of(solution.x), np.broadcast_to(kabsch(SEEN), (16, 3, 4)), 1e-6)


@thorough
def test_only_a_row_that_holds_everywhere_is_dropped():
    rows = lambda x, norm: jnp.array([jnp.sum(x.unit_complex**2) - norm, x.unit_complex[0] - 0.8])
    solve = lambda norm: trjax.minimize(
        lambda x, _: distance(x), SO2(TARGET), norm, constraints=trjax.Equality(rows)
    )
    solution = jax.vmap(solve)(np.array([1.0, 2]))
    assert list(solution.success) == [True, False]
    close(solution.x.unit_complex[0], [0.8, 0.6])


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        pytest.param("fit", [0.88433073, 0.65718731, -0.01826439, 1.42278123], 2.7899863),
        pytest.param("sqp", [0.49266562, 0.70241423, 0.01358625, 0.153711], 18.70845886),
    ],
)
@thorough
def test_a_released_state_opens_and_goes_on(name, point, value, tmp_path):
    problem, start, solver = solves(SE2)[name]
    like = trjax.solve(problem, start, solver, max_steps=0)
    with warns("The state in"):
        state = trjax.load(FOLDER / f"{name}.eqx", like.state)
    with warns("The state in"):
        solution = trjax.load(FOLDER / f"{name}.trjax", like)
    trjax.save(tmp_path / "again", state)
    with warns("The state in"):
        again = trjax.load(tmp_path / "again", like.state)
    close(solution.x["pose"].unit_complex_xy, point, 1e-7)
    for each in (state, solution.state, again):
        assert (each.steps, each.status) == (2, Status.RUNNING)
        close(each.x["pose"].unit_complex_xy, point, 1e-7)
        close(each.value, value, 1e-7)
        end = trjax.solve(problem, each, solver)
        assert end.value < 1e-12 and end.steps > 2
        close(end.x["pose"].translation(), [1, 2], 1e-6)


@thorough
@pytest.mark.parametrize("name", ["fit", "sqp"])
def test_a_state_in_format_1(name):
    problem, start, solver = solves(SE2)[name]
    like = eqx.filter_eval_shape(solver.init, problem, start)
    with warns("The state in"):
        state = trjax.load(FOLDER / f"{name}_format1.eqx", like)
    assert state.steps == 2
    close(trjax.solve(problem, state, solver).x["pose"].translation(), [1, 2], 1e-6)


@thorough
def test_a_released_state_of_other_variables_is_refused():
    _, start, solver = solves(SE2)["fit"]
    other = trjax.Problem.least_squares(lambda x: jnp.tile(x["pose"].log(), 2) * x["scale"])
    like = solver.init(other, start | {"pose": SE3.identity()})
    for name in ("fit.eqx", "fit.trjax"):
        with pytest.raises(ValueError, match="does not match"):
            trjax.load(FOLDER / name, like)
