"""Functions that JAX cannot trace, or must not."""

import collections
import contextlib
import logging
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import trjax
from trjax.scipy._calls import Call

from ..helpers import close

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.05 * np.sin(9 * T) + 2 * (T == 0)


def gaps(p):
    return p[0] * np.exp(-p[1] * T) - Y


@contextlib.contextmanager
def no_compiling(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_twenty_equations(jac):
    function = lambda x: np.exp(x) - np.arange(1, 21)
    found = trjax.scipy.least_squares(function, np.zeros(20), jac)
    assert found.success and found.nfev <= 15
    close(found.x, np.log(np.arange(1, 21)), 1e-12)


@pytest.mark.parametrize("method", ["trf", "lm"])
def test_a_zero_jacobian_at_the_minimum(method):
    found = trjax.scipy.least_squares(lambda x: (x - 0.3) ** 2 + 5, 2.0, method=method)
    assert found.success and found.nfev < 25
    close(found.x, 0.3, 1e-6)


@pytest.mark.parametrize(("shift", "cost"), [(5, 12.5), (-4, 0)])
def test_a_callback_sees_no_step_uphill_from_a_possible_saddle(shift, cost):
    costs = [shift**2 / 2]
    note = lambda intermediate_result: costs.append(intermediate_result.cost)
    found = trjax.scipy.least_squares(lambda x: x**2 + shift, 0.0, callback=note)
    assert found.success and np.all(np.diff(costs) <= 0)
    close([found.cost, costs[-1]], [cost, cost])


def test_new_models_and_lengths_of_data_compile_nothing(caplog):
    trjax.scipy.curve_fit(lambda t, a, b: a * np.exp(-b * t), T, Y)
    trjax.scipy.minimize(lambda x: math.cosh(x[0] - 1) + x[1] ** 2, [0, 1])
    with no_compiling(caplog):
        line = trjax.scipy.curve_fit(lambda t, a, b: a * t + b, T[:7], Y[:7])[0]
        least = trjax.scipy.minimize(lambda x: math.exp(x[0]) - x[0] + (x[1] - 2) ** 2, [1, 1])
    close(line, np.polyfit(T[:7], Y[:7], 1), 1e-7)
    close(least.x, [0, 2], 1e-7)


def test_a_loss_as_a_function():
    cauchy = lambda z: np.stack([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])
    ours = trjax.scipy.least_squares(gaps, [1, 1], loss=cauchy, f_scale=0.1)
    theirs = scipy.optimize.least_squares(gaps, ours.x, loss="cauchy", f_scale=0.1, gtol=1e-13)
    for name in ("x", "cost", "jac", "grad"):
        close(ours[name], theirs[name], 1e-5)
    with pytest.raises(ValueError, match="`loss` must return"):
        trjax.scipy.least_squares(gaps, [1, 1], loss=np.log1p)


@pytest.mark.parametrize("size", [6, 400])
@pytest.mark.parametrize("form", ["pattern", "matrix", "operator"])
def test_sparse_jacobians(size, form):
    answer = 1 + np.sin(np.arange(size)) / 2
    chain = lambda x: x**3 + 2 * x - np.append(x[1:], 0)
    matrix = lambda x: scipy.sparse.diags_array([3 * x**2 + 2, -np.ones(size - 1)], offsets=[0, 1])
    given = {
        "pattern": {"jac_sparsity": matrix(answer)},
        "matrix": {"jac": matrix},
        "operator": {"jac": lambda x: aslinearoperator(matrix(x))},
    }
    found = trjax.scipy.least_squares(
        lambda x: chain(x) - chain(answer), np.ones(size), **given[form]
    )
    assert found.success and scipy.sparse.issparse(found.jac) == (form != "operator")
    close(found.x, answer, 1e-10)
    close(found.jac @ answer, matrix(answer) @ answer, 1e-6)


@pytest.mark.thorough
def test_a_large_fit_in_jax():
    answer = 1 + np.sin(np.arange(400)) / 2
    chain = lambda x: x**3 + 2 * x - jnp.append(x[1:], 0)
    gaps, seen = lambda x: chain(x) - chain(answer), []
    found = trjax.scipy.least_squares(gaps, np.ones(400))
    assert found.success and found.jac.shape == (400, 400)
    stop = lambda intermediate_result: seen.append(intermediate_result) or next(iter(()))
    assert trjax.scipy.least_squares(gaps, np.ones(400), callback=stop).status == -2
    assert seen[0].nit == 1 and np.allclose(seen[0].fun, gaps(seen[0].x))
    close(found.x, answer, 1e-12)


def test_a_fit_in_jax_has_exact_derivatives():
    t = np.arange(6.0)
    function = lambda p: jnp.exp(-((t / p.at[0].get()) ** p[1])) - np.exp(-((t / 2) ** 0.6))
    found = trjax.scipy.least_squares(function, [1, 1])
    close(found.x, [2, 0.6], 1e-13)
    close(found.jac[1:], jax.jacfwd(function)(jnp.array(found.x))[1:], 1e-14)


def test_a_stall_is_a_success_only_if_the_function_is_rough():
    rough = lambda p: gaps(p) + 1e-9 * np.sin(1e12 * (p[0] + 3 * p[1]) + 50 * T)
    found = trjax.scipy.least_squares(rough, [1, 1])
    assert found.success
    close(found.x, scipy.optimize.least_squares(gaps, [1, 1]).x, 1e-2)
    wrong = lambda p: -np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])
    assert not trjax.scipy.least_squares(gaps, [1, 1], wrong).success
    wall = lambda p: gaps(p) if p[0] < 2 else np.nan * T
    assert not trjax.scipy.least_squares(wall, [1, 1]).success
    below_rounding = trjax.scipy.minimize(
        lambda x: math.cosh(x[0] - 0.3) + x[1] ** 2 + x[1] * x[0] / 3, [0, 1], tol=1e-30
    )
    assert "xtol" not in below_rounding.message


def test_both_kinds_of_run_go_on_past_a_tolerance_below_rounding():
    calls, answer = [], trjax.scipy.least_squares(gaps, [1, 1]).x
    counted = lambda p: calls.append(p) or 1e9 * gaps(p)
    slopes = lambda p: 1e9 * np.exp(-p[1] * T)[:, None] * np.column_stack([T**0, -p[0] * T])
    fit = trjax.scipy.least_squares(counted, [1, 1], slopes, gtol=1e-6)
    assert fit.nfev == len(calls)
    gradient = lambda p: 2e-9 * gaps(p) @ slopes(p) + 1e-20  # which never rounds to zero
    least = trjax.scipy.minimize(lambda p: gaps(p) @ gaps(p), [1, 1], jac=gradient, tol=1e-30)
    for found in (fit, least):
        assert found.success and "below rounding" in found.message
        close(found.x, answer, 1e-6)


def test_the_stopping_test_knows_the_precision_of_a_function():
    found = trjax.scipy.minimize(lambda x: np.float32(math.cosh(x[0] - 0.3) + x[1] ** 2), [0, 1])
    assert found.success and found.nit < 15
    close(found.x, [0.3, 0], 1e-3)


def test_a_traceable_function_with_a_gradient_in_numpy():
    function = lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2
    found = trjax.scipy.minimize(
        function, [0, 0], jac=lambda x: np.array([2 * x[0] - 4, 2 * x[1] - 2])
    )
    close(found.x, [2, 1])


class Recorder:
    def __init__(self, library):
        self.library, self.points, self.last = library, [], None

    def value(self, x):
        self.points.append(x)
        return self.library.sum((x - np.array([2, 1])) ** 2)

    def gradient(self, x):
        self.last = x.copy()
        return 2 * (x - np.array([2, 1]))


@pytest.mark.parametrize("library", [np, jnp])
def test_a_function_that_keeps_its_argument_sees_only_numpy(library):
    recorder = Recorder(library)
    with jax.enable_x64(False):
        found = trjax.scipy.minimize(recorder.value, [0, 0], jac=recorder.gradient)
        assert found.nfev == len(recorder.points)
        close(trjax.scipy.minimize(recorder.value, [0, 0]).x, [2, 1])
        close(trjax.scipy.least_squares(recorder.gradient, [0, 0]).x, [2, 1])
    close(found.x, [2, 1])
    assert {type(each) for each in (*recorder.points, recorder.last)} == {np.ndarray}


LOG = {"values": collections.deque(maxlen=1), "calls": 0}


def logged(x):
    LOG["values"].append(x @ x)
    return x @ x


def counted(x):
    LOG["calls"] += 1
    return x @ x


@pytest.mark.parametrize(
    ("function", "is_traced"),
    [
        (lambda x: x @ x + T[3], True),
        (jax.jit(lambda x: x @ x), True),
        (lambda x: jnp.sin(counted(x)), True),
        (counted, False),
        (lambda x: jnp.sin(logged(x)), False),
        (lambda x: print(x) or x @ x, False),
        (lambda x: x[0] if x[0] > 0 else x[1], False),
    ],
)
def test_which_functions_are_traced(function, is_traced):
    assert (Call(function, (np.ones(2),)).traced() is not None) == is_traced


def test_an_exception_reaches_the_caller():
    def function(x):
        return math.sqrt(x[0]) + math.cosh(x[1])

    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        trjax.scipy.minimize(function, [1, 1])


@pytest.mark.thorough
def test_hessians_in_numpy_of_the_objective_and_a_constraint():
    circle = scipy.optimize.NonlinearConstraint(
        lambda x: float(x @ x), 1, 1, lambda x: 2 * x[None], lambda x, v: 2 * v[0] * np.eye(2)
    )
    keywords = {"jac": lambda x: np.exp(x), "hess": "2-point", "constraints": circle}
    found = trjax.scipy.minimize(
        lambda x: np.exp(x).sum(), [0, -1], method="trust-constr", **keywords
    )
    assert found.success and found.nit < 10
    close(found.x, [-(0.5**0.5)] * 2)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": ([0.0], [4.0, 5])}, "`bounds`"),
        ({"jac": lambda p: np.ones((30, 2, 1))}, "`jac` must return"),
        ({"jac": lambda p: np.ones((2, 30))}, "`jac` must return"),
        ({"jac_sparsity": np.ones((29, 2))}, "sparsity has shape"),
        ({"diff_step": [1e-6] * 3}, "3 steps"),
        ({"x_scale": -1}, "`x_scale`"),
    ],
)
def test_wrong_shapes_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        trjax.scipy.least_squares(gaps, [1, 1], **keywords)


def test_the_factorisation_of_full_output():
    model = lambda t, a, b: a * np.exp(-b * t)
    p, covariance, details, *_ = trjax.scipy.curve_fit(model, T, Y, None, 1, True, full_output=True)
    theirs = scipy.optimize.curve_fit(model, T, Y, p, full_output=True)[2]
    assert {name: np.shape(each) for name, each in details.items()} == {
        name: np.shape(each) for name, each in theirs.items()
    }
    triangle, order = np.triu(details["fjac"].T[:2]), details["ipvt"]
    close(np.linalg.inv(triangle.T @ triangle), covariance[np.ix_(order, order)])


def test_a_function_that_fills_one_array_again_and_again():
    output = np.empty_like(T)

    def filled(p):
        output[:] = gaps(np.asarray(p))
        return output

    expected = trjax.scipy.least_squares(gaps, [1, 1])
    found = trjax.scipy.least_squares(filled, [1, 1])
    filled([0, 0])
    close(found.x, expected.x, 1e-12)
    close(found.fun, expected.fun, 1e-12)
