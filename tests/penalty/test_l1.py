"""`l1=`, against closed forms, scikit-learn and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import trjax
from trjax import Status, TrustRegion, models, steps

from ..helpers import central_difference, close, rosenbrock

SIZE = 6
thorough = pytest.mark.thorough


def regression(rows, size=SIZE, seed=0):
    random = np.random.default_rng(seed)
    design = random.normal(size=(rows, size)) + random.normal(size=(rows, 1))
    truth = random.normal(size=size) * (np.arange(size) % 3 == 0)
    return design, design @ truth + 0.3 * random.normal(size=rows)


def reference(design, target, weight):
    model = Lasso(weight / len(target), fit_intercept=False, tol=1e-14, max_iter=10**6)
    return model.fit(design, target).coef_


def residuals(x, design, target):
    return design @ x - target


def cost(x, design, target):
    return jnp.sum(residuals(x, design, target) ** 2) / 2


def is_stationary(x, gradient, weights, tolerance=1e-8):
    x = np.asarray(x)
    at_zero = np.maximum(np.abs(gradient) - weights, 0)
    close(np.where(x == 0, at_zero, gradient + weights * np.sign(x)), 0, tolerance)


@jax.jit
@jax.vmap
def lassos(design, target, weights, x0):
    return trjax.least_squares(residuals, x0, (design, target), l1=weights)


def check_in_any_units(rows, dtype, far, tolerance):
    design, target = regression(rows)
    weights, ones = np.array([0.3, 3.0, 1e3]), np.ones(SIZE)
    units = [(1, ones), (far, ones), (1 / far, ones), (1, far ** np.linspace(-1, 1, SIZE))]
    cases = [
        (f**0.5 * design / x, f**0.5 * target, f * weight / x, start * x * (-1) ** np.arange(SIZE))
        for weight in weights
        for f, x in units
        for start in (0, 1e-12, 50)
    ]
    found = lassos(*(np.array(each, dtype) for each in zip(*cases, strict=True)))
    assert found.success.all() and found.x.dtype == found.value.dtype == dtype
    x = found.x.reshape(3, 4, 3, SIZE) / np.array([x for _, x in units])[:, None]
    values = found.value.reshape(3, 4, 3) / np.array([f for f, _ in units])[:, None]
    for weight, answers, value in zip(weights, x, values, strict=True):
        expected = reference(design, target, weight)
        close(answers - expected, 0, tolerance)
        assert np.all((answers == 0) == (expected == 0))
        close(value, cost(expected, design, target) + weight * np.abs(expected).sum(), tolerance)


def test_a_lasso_has_exact_zeros_in_any_units_from_any_start():
    check_in_any_units(20, np.float64, 1e10, 1e-8)


@thorough
def test_more_variables_than_data_in_float32():
    check_in_any_units(4, np.float32, 1e5, 2e-4)


def test_a_lane_with_bad_weights_is_invalid_and_alone():
    design, target = regression(20)
    weights = np.tile(np.array([0, 3, -1, np.nan, np.inf, 3])[:, None], (6, SIZE))
    found = lassos(*(np.stack(36 * [x]) for x in (design, target)), weights, np.zeros((36, SIZE)))
    assert found.status[:6].tolist() == 2 * [Status.CONVERGED] + 3 * [Status.INVALID] + [1]
    close(found.x[0], np.linalg.lstsq(design, target)[0])
    close(found.x[5], reference(design, target, 3))
    assert "l1" in found.lane(2).message


def test_mistakes_are_named():
    solve = lambda x0=(1.0, 2.0), **options: trjax.minimize(rosenbrock, x0, **{"l1": 1} | options)
    for weights in (-1.0, np.nan, np.inf, [1, -1]):
        with pytest.raises(ValueError, match="l1 must hold finite weights"):
            solve(l1=weights)
    with pytest.raises(ValueError, match="l1 has shape"):
        solve(l1=np.ones(3))
    with pytest.raises(ValueError, match="l1 has the key 'b'"):
        solve({"a": 1.0}, l1={"b": 1.0})
    with pytest.raises(TypeError, match="l1 needs real variables"):
        solve(np.ones(2, complex))
    for constraint in (trjax.sets.Ball(1.0), trjax.Equality(jnp.sum)):
        with pytest.raises(ValueError, match="l1 combines with bounds"):
            solve(constraints=constraint)
    with pytest.raises(ValueError, match="errors=True does not work with l1"):
        solve(errors=True)
    with pytest.raises(ValueError, match="profile does not work with l1"):
        trjax.profile(trjax.Problem(rosenbrock, l1=1.0), np.ones(2))
    others = trjax.SQP, trjax.AugmentedLagrangian, trjax.GeneratingSetSearch
    for solver in (*others, trjax.StructuredTrustRegion):
        with pytest.raises(ValueError, match=f"l1 needs .* is {solver.__name__}"):
            solve(solver=solver())


def test_a_stall_at_a_kink_points_to_l1():
    design, target = regression(20)
    found = trjax.minimize(lambda x: cost(x, design, target) + 3 * abs(x).sum(), np.zeros(SIZE))
    assert not found.success and "l1=" in found.message


# Free on either side; zero; at bounds on either side; at a bound of zero that the kink makes idle;
# unpenalised; and beyond a bound that excludes zero.
CENTRES = np.array([2.0, -2.0, 0.1, 3.0, -3.0, -0.1, 0.2, -1.0])
WEIGHTS = np.array([0.5, 0.6, 0.9, 0.5, 0.4, 0.9, 0.0, 0.3])
LOWER = np.array([-9, -9, -9, -9, -1, 0, -9, 0.5])
UPPER = np.array([9, 9, 9, 1, 9, 9, 9, 9.0])


def coupled(x, centres):
    return jnp.sum(jnp.cosh(x - centres)) + 0.05 * jnp.sum(x) ** 2


def answer(data, **options):
    centres, weights, lower, upper = data.reshape(4, -1)
    limits = {"lower": lower, "upper": upper}
    found = trjax.minimize(coupled, np.zeros(8), centres, l1=weights, **limits, **options)
    return jnp.concatenate([found.x, found.value[None], found.bound_multipliers])


DATA = np.concatenate([CENTRES, WEIGHTS + 1e-3, LOWER - 1e-3, UPPER])


@thorough
def test_derivatives_by_the_data_the_weights_and_the_bounds():
    solve = jax.jit(answer)
    x, _, multipliers = np.split(solve(DATA), [8, 9])
    assert np.flatnonzero(x == 0).tolist() == [2, 5]
    assert np.sign(multipliers).tolist() == [0, 0, 0, 1, -1, 0, 0, -1]
    is_stationary(x, jax.grad(coupled)(x, CENTRES) + multipliers, WEIGHTS + 1e-3)
    expected = central_difference(solve, DATA, 1e-5)
    close(jax.jit(jax.jacfwd(answer))(DATA), expected, 1e-6)
    reverse = jax.jit(jax.jacrev(lambda data: answer(data, diff="strict")))
    close(reverse(DATA), expected, 1e-6)
    second = jax.jit(jax.jacfwd(jax.jacrev(answer)))(DATA)
    close(second, central_difference(reverse, DATA, 1e-5), 1e-5)


@thorough
def test_unrolled_derivatives():
    unrolled = jax.jit(jax.jacrev(lambda data: answer(data, diff="unrolled", max_steps=15)))
    close(unrolled(DATA), central_difference(jax.jit(answer), DATA, 1e-5), 1e-5)


@thorough
def test_a_batch_of_hypergradients_is_in_the_kernel_and_survives_bad_lanes():
    design, target = regression(20)

    def total(weights, target):
        fit = lambda w: trjax.least_squares(residuals, np.zeros(SIZE), (design, target), l1=w).x
        return jnp.sum(jax.vmap(fit)(weights))

    weights, gradient = np.array([0, 3, 1e3, np.nan, -1]), jax.jit(jax.grad(total, (0, 1)))
    assert {each.route for each in trjax.explain(gradient, weights, target)} == {"kernel"}
    expected, by_target = np.zeros(5), 0
    for lane, x in enumerate([np.linalg.lstsq(design, target)[0], reference(design, target, 3)]):
        columns = design[:, x != 0]
        pulled = np.linalg.solve(columns.T @ columns, np.ones(columns.shape[1]))
        expected[lane], by_target = -pulled @ np.sign(x[x != 0]), by_target + columns @ pulled
    close(np.concatenate(gradient(weights, target)), np.append(expected, by_target))


@thorough
def test_a_dict_names_some_keys_and_a_loose_tol_leaves_no_near_zero():
    centres = {"bias": 0.1, "w": np.array([2.0, 0.3])}
    distance = lambda p: sum(jnp.sum((p[key] - centres[key]) ** 2) for key in p) / 2
    start = {"bias": 0.1, "w": np.array([1.5, 1e-6])}
    with jax.debug_nans():
        found = trjax.minimize(distance, start, l1={"w": 0.5}, tol=1e-3)
    assert found.success and found.x["w"][1] == 0
    close([found.x["bias"], found.x["w"][0]], [0.1, 1.5])


@thorough
def test_stepping_resuming_and_a_path_of_warm_starts():
    data, solver = regression(20), TrustRegion()
    problem = lambda weight: trjax.Problem(cost, data, l1=weight)
    state = solver.step(problem(1e3), solver.init(problem(1e3), np.ones(SIZE)))
    close(state.value, cost(state.x, *data) + 1e3 * np.abs(state.x).sum())
    for weight in (1e3, 30.0, 3.0, 0.3, 1e3):
        found = trjax.solve(problem(weight), state, solver)
        state = found.state
        assert found.success
        close(found.x, reference(*data, weight))


@thorough
@pytest.mark.parametrize(
    "solver",
    [
        None,
        TrustRegion(models.LBFGS()),
        TrustRegion(step=steps.CG(), reference=trjax.Nonmonotone()),
    ],
)
def test_a_nonconvex_objective(solver):
    starts = 2 * np.random.default_rng(0).normal(size=(16, SIZE))
    weights = np.geomspace(0.01, 5, 16)
    solve = lambda x0, weight: trjax.minimize(rosenbrock, x0, l1=weight, solver=solver)
    found = jax.jit(jax.vmap(solve))(starts, weights)
    assert found.success.all() and np.any(found.x == 0)
    is_stationary(found.x, jax.vmap(jax.grad(rosenbrock))(found.x), weights[:, None], 1e-5)


@thorough
def test_a_large_lasso_and_its_derivative_are_matrix_free():
    design, target = regression(100, 1200)
    weight = 0.05 * np.abs(target @ design).max()
    solve = lambda w: trjax.least_squares(residuals, np.zeros(1200), (design, target), l1=w).x
    x, slope = jax.jit(lambda weight: jax.jvp(solve, (weight,), (1.0,)))(weight)
    expected = reference(design, target, weight)
    close(x, expected, 1e-7)
    assert np.array_equal(x == 0, expected == 0)
    columns = design[:, expected != 0]
    close(slope[x != 0], -np.linalg.solve(columns.T @ columns, np.sign(x[x != 0])), 1e-7)
    assert not slope[x == 0].any()
