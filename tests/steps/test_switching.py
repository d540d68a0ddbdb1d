"""The default of a problem of middle size: cheap steps that keep the dense method's guarantees."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close

SIZE = 64
RANDOM = np.random.default_rng(0)
BASIS, ROWS = (np.linalg.qr(RANDOM.normal(size=(rows, SIZE)))[0] for rows in (SIZE, SIZE + 12))
EVEN = np.linspace(1, 2, SIZE)
but_first = lambda first: np.r_[first, EVEN[1:]]


def quartic(x, matrix, slope):
    return x @ matrix @ x / 2 + (x @ x) ** 2 / 4 - slope @ x


@jax.jit
@jax.vmap
def minimise(eigenvalues, start, slope):
    found = trjax.minimize(quartic, start, (BASIS * eigenvalues @ BASIS.T, slope))
    return found.x, found.value, found.success, found.state._flat.memory.is_dense


def test_only_the_lanes_that_need_it_turn_dense_and_they_leave_saddles():
    # The third and fourth start in a subspace that leads to the saddle at zero.
    lowest, zeros, inside = np.array([1, -1, -1, -1e-3]), np.zeros(SIZE), BASIS[:, 1:].sum(axis=1)
    answer = RANDOM.normal(size=SIZE)
    slope = BASIS * EVEN @ BASIS.T @ answer + (answer @ answer) * answer
    x, value, success, is_dense = minimise(
        np.array([but_first(each) for each in lowest]),
        np.array([zeros, zeros, inside, inside]),
        np.array([slope, zeros, zeros, zeros]),
    )
    assert success.all()
    assert not is_dense[0] and is_dense[1]
    close(x[0], answer)
    np.testing.assert_allclose(value[1:], -(lowest[1:] ** 2) / 4, rtol=1e-8)


def fit(singular_values, data, **options):
    matrix = ROWS * singular_values @ BASIS.T
    return trjax.least_squares(lambda x: matrix @ x - data, np.zeros(SIZE), **options)


SPECTRA = np.array([EVEN, np.geomspace(1, 1e-4, SIZE), np.geomspace(1, 1e-9, SIZE)])
SPECTRA = np.vstack([SPECTRA, but_first(1e-5), but_first(1e-9)])


def test_an_ill_conditioned_fit_and_its_derivative_are_resolved():
    answer, weights = RANDOM.normal(size=(2, SIZE))

    def weighted(data, singular_values):
        found = fit(singular_values, data)
        return weights @ found.x, (found.x, found.success, found.state._flat.memory.is_dense)

    data = SPECTRA * (BASIS.T @ answer) @ ROWS.T
    gradients, (x, success, is_dense) = jax.jit(jax.vmap(jax.grad(weighted, has_aux=True)))(
        data, SPECTRA
    )
    assert success.all() and is_dense.tolist() == [False, True, True, True, True]
    expected = (BASIS.T @ weights) / SPECTRA @ ROWS.T
    for lane, spectrum in enumerate(SPECTRA):
        allowed = 1e-13 / spectrum.min()
        close(x[lane], answer, allowed)
        unit = np.abs(expected[lane]).max()
        close(gradients[lane] / unit, expected[lane] / unit, max(allowed, 1e-11))


@pytest.mark.thorough
@pytest.mark.parametrize("step", [None, trjax.steps.CG()])
def test_parameters_that_the_data_do_not_determine_are_named(step):
    matrix = ROWS * EVEN @ BASIS.T
    data, solver = RANDOM.normal(size=len(matrix)), trjax.TrustRegion(step=step)
    solve = lambda matrix: trjax.least_squares(
        lambda x: matrix @ x - data, np.zeros(SIZE), solver=solver
    )
    assert "not determined" not in solve(matrix).message
    matrix[:, 7] = matrix[:, 3]
    assert "[3, 7]" in solve(matrix).message


def chain(x, depth):
    return jnp.sum((x**2 - depth) ** 2) + jnp.sum(jnp.diff(x) ** 2)


def test_a_banded_objective_leaves_a_saddle_and_has_its_derivative():
    value = lambda depth: jnp.sum(trjax.minimize(chain, np.zeros(SIZE), (depth,)).x ** 2)
    assert "a band of width 1" in trjax.explain(value, 1e-3)[0].reason
    close(jax.value_and_grad(value)(1e-3), (SIZE * 1e-3, SIZE))


def test_a_banded_fit_turns_dense_where_its_normal_equations_fail():
    answer = np.sin(np.arange(SIZE))

    @jax.vmap
    def solve(weight):
        residuals = lambda x: jnp.append(jnp.diff(x - answer, 2), weight * (x - answer))
        found = trjax.least_squares(residuals, np.zeros(SIZE))
        return found.x, found.success, found.state._flat.memory.is_dense

    weights = np.array([1, 1e-9])
    assert "a band of width 2" in trjax.explain(solve, weights)[0].reason
    x, success, is_dense = jax.jit(solve)(weights)
    assert success.all() and is_dense.tolist() == [False, True]
    close(x, [answer, answer], 1e-6)


@pytest.mark.thorough
def test_bounds_hold_back_negative_curvature_without_a_dense_step(route):
    curvatures = but_first(-1)
    matrix = np.diag(curvatures) + 0.01 * BASIS @ np.diag(EVEN) @ BASIS.T
    answer = np.r_[1.0, RANDOM.uniform(-0.5, 0.5, SIZE - 1)]
    slope = matrix @ answer + np.eye(SIZE)[0] * 3
    objective = lambda x: x @ matrix @ x / 2 - slope @ x
    solve = functools.partial(trjax.minimize, objective, lower=-1.0, upper=1.0)
    found = jax.jit(jax.vmap(solve))(np.zeros((2, SIZE)))
    assert found.success.all() and not found.state._flat.memory.is_dense.any()
    close(found.x[0], answer)


def test_the_choice_follows_the_cost_and_explain_gives_it():
    def reason(residuals, size=36):
        return trjax.explain(lambda: trjax.least_squares(residuals, np.ones(size)).x)[0].reason

    def costly(x):
        return jax.lax.fori_loop(0, 5000, lambda _, x: jnp.sin(x) + jnp.mean(x), x)

    assert "dense, as its loops are too long" in reason(costly)
    assert "a dense step costs only about 18 products" in reason(costly)
    problem = trjax.Problem.least_squares(lambda x: jnp.tanh(BASIS @ x) - x)
    step = trjax.default_solver(problem, np.ones(SIZE))._step
    assert isinstance(step, trjax.steps.Switching) and SIZE / 2 < step.products < 2 * SIZE
    assert f"products={step.products}" in repr(step)


@pytest.mark.thorough
@pytest.mark.parametrize("lowest", [1.0, 1e-10])
def test_unrolled_derivatives_pass_through_either_kind_of_step(lowest):
    matrix, slope = BASIS * but_first(lowest) @ BASIS.T, 0.1 * BASIS[:, 1]

    def value(slope):
        found = trjax.minimize(quartic, slope, (matrix, slope), diff="unrolled", max_steps=12)
        return found.value, found.x

    gradient, x = jax.jit(jax.grad(value, has_aux=True))(slope)
    close(matrix @ x + (x @ x) * x, slope)
    close(gradient, -x, 1e-6)


@pytest.mark.thorough
def test_steps_by_hand_and_a_resumed_run_turn_dense_as_the_whole_run_does():
    matrix = BASIS * but_first(-1e-3) @ BASIS.T
    problem, start = trjax.Problem(quartic, (matrix, np.zeros(SIZE))), BASIS[:, 1:].sum(axis=1)
    whole, solver = trjax.solve(problem, start), trjax.default_solver(problem, start)
    resumed = trjax.solve(problem, trjax.solve(problem, start, solver, max_steps=3).state)
    assert resumed.steps == whole.steps
    close(resumed.x, whole.x, 1e-12)
    state = solver.init(problem, start)
    while state.status == trjax.Status.RUNNING:
        state = solver.step(problem, state)
    np.testing.assert_allclose(state.value, -1e-6 / 4, rtol=1e-8)
