"""Each call goes to SciPy and to trjax, and the results are compared."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import trjax

from ..helpers import close

START = [2, 0, 1]


def bowl(x, tilt=1.0):
    return (x[0] - 1) ** 4 + (x[0] - tilt * x[1]) ** 2 + (x[1] - 2.5) ** 2 + (x[2] + x[0]) ** 2


def in_numpy(x, tilt=1.0):
    return float(bowl(np.asarray(x), tilt))


def gradient(x, tilt=1.0):
    gap, total = x[0] - tilt * x[1], x[2] + x[0]
    slopes = [2 * (x[0] - 1) ** 3 + gap + total, x[1] - 2.5 - tilt * gap, total]
    return 2 * np.array(slopes, float)


def hessian(x, tilt=1.0):
    first = 6 * (float(x[0]) - 1) ** 2 + 2
    return 2 * np.array([[first, -tilt, 1], [-tilt, tilt**2 + 1, 0], [1, 0, 1]])


def both(function=bowl, accuracy=2e-4, missing=(), **keywords):
    ours = trjax.scipy.minimize(function, START, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = scipy.optimize.minimize(function, START, **keywords)
    assert ours.success is True and theirs.success
    assert type(ours.x) is np.ndarray and ours.x.dtype == float and isinstance(ours.fun, float)
    assert set(theirs) - set(ours) <= set(missing)
    for name in {"x", "fun", "multipliers", "hess", "grad"} & set(theirs):
        close(ours[name], theirs[name], 10 * accuracy if name != "x" else accuracy)
    return ours, theirs


def test_defaults_work_in_float64_whatever_jax_is_set_to():
    with jax.enable_x64(False):
        ours, theirs = both()
        columns = trjax.scipy.minimize(bowl, pd.Series(START))
    assert ours.status == theirs.status and np.max(np.abs(gradient(ours.x))) < 1e-9
    close(ours.hess_inv, np.linalg.inv(hessian(ours.x)), 1e-7)
    np.testing.assert_array_equal(columns.x, ours.x)


@pytest.mark.parametrize(
    "bounds", [[(None, 1.2), (0, None), (None, None)], Bounds([-np.inf, 0, -np.inf], [1.2, 9, 9])]
)
def test_bounds_and_args(bounds):
    ours, theirs = both(bounds=bounds, args=0.5, method="L-BFGS-B")
    close(ours.jac, theirs.jac, 1e-3)
    assert ours.hess_inv.todense().shape == (3, 3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "trust-exact", "jac": gradient, "hess": hessian, "args": (0.5,)},
        {"method": "Newton-CG", "jac": gradient, "hessp": lambda x, v: hessian(x) @ v},
        {"jac": gradient},
    ],
)
def test_given_derivatives_in_numpy_are_used(keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours, _ = both(in_numpy, **keywords)
    assert ours.nfev < 60


def test_a_given_gradient_is_used_and_may_come_with_the_value():
    both(lambda x: (jax.lax.stop_gradient(bowl(x)), jax.grad(bowl)(x)), jac=True)


@pytest.mark.thorough
def test_a_derivative_free_method_is_a_search():
    calls = []
    counted = lambda x: in_numpy(calls.append(np.array(x)) or x)
    with jax.enable_x64(False):
        ours = trjax.scipy.minimize(counted, START, method="Nelder-Mead", bounds=[(0, 1.2)] * 3)
        assert ours.nfev == len(calls) and np.max(calls) <= 1.2 and np.min(calls) >= 0
        short = trjax.scipy.minimize(
            counted, START, method="Nelder-Mead", bounds=[(0, 1.2)] * 3, options={"maxfev": 9}
        )
    close(ours.x, scipy.optimize.minimize(bowl, START, bounds=[(0, 1.2)] * 3, tol=1e-14).x, 1e-6)
    assert (short.success, short.status) == (False, 1) and short.nfev <= 9


def test_constraints_as_dicts():
    constraints = [
        {"type": "ineq", "fun": lambda x, cap: [cap - x @ x, x[0] + 5], "args": (4,)},
        {"type": "eq", "fun": lambda x: float(x[0] - x[2] - 1), "jac": lambda x: [1, 0, -1]},
    ]
    both(constraints=constraints, options={"ftol": 1e-10})


def test_constraints_as_objects():
    constraints = [
        LinearConstraint([[1, 1, 1]], -np.inf, 1),
        NonlinearConstraint(lambda x: x[0] * x[1], 2, 5),
    ]
    internal = "barrier_parameter barrier_tolerance cg_niter cg_stop_cond constr_nfev constr_nhev"
    internal += " constr_njev constr_penalty execution_time"
    ours, theirs = both(
        method="trust-constr",
        constraints=constraints,
        bounds=Bounds(-3, 3),
        missing=internal.split(),
    )
    for name in ("v", "constr", "jac"):
        jax.tree.map(lambda *pair: close(*pair, 2e-3), ours[name], theirs[name])


def test_callbacks_and_stopping_options():
    seen, solve = [], lambda **keywords: trjax.scipy.minimize(bowl, START, **keywords)
    full = solve(callback=seen.append, options={"return_all": True})
    assert len(seen) == full.nit
    np.testing.assert_array_equal(full.allvecs, [START, *seen])

    def stop(intermediate_result):
        close(intermediate_result.fun, bowl(intermediate_result.x))
        raise StopIteration

    for keywords in ({"callback": stop}, {"options": {"maxiter": 1}}):
        ours, theirs = solve(**keywords), scipy.optimize.minimize(bowl, START, **keywords)
        assert [ours[name] for name in ("success", "status", "nit")] == [False, theirs.status, 1]
    for keywords in ({"tol": 1e-2}, {"options": {"ftol": 1e-2}}, {"options": {"xtol": 1e-2}}):
        loose = solve(**keywords)
        assert loose.success and loose.nit < full.nit
    assert solve(tol=1e-30).success
    with pytest.warns(OptimizeWarning, match="`c1`"):
        solve(options={"c1": 0.1})


def test_an_array_changed_in_place_is_seen():
    centre = np.zeros(1)
    function = lambda x: jnp.sum((x - centre) ** 2)
    for centre[0] in (1, 2):
        close(trjax.scipy.minimize(function, 0).x, centre)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "simplex"}, "Unknown solver"),
        ({"bounds": [(0, 1)] * 2}, "3 variables"),
        ({"bounds": [(1, 0)] * 3}, "lower bound"),
        ({"constraints": {"type": "le", "fun": sum}}, r"constraints\[0\]"),
        ({"jac": lambda x: x[:2]}, "`jac`"),
        ({"jac": True}, "pair"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        trjax.scipy.minimize(bowl, START, **keywords)


def test_nelder_mead_goes_on_from_a_kink():
    function = lambda x: (float(x[0]) - 3) ** 2 + x[1] ** 2 + 20 * abs(x[0] - x[1])
    found = trjax.scipy.minimize(function, [1, 1], method="Nelder-Mead")
    assert found.success
    close(found.x, 1.5, 1e-4)
    found = trjax.scipy.minimize(function, [0, 0], method="Nelder-Mead", bounds=[(0, 1.2)] * 2)
    close(found.x, 1.2, 1e-4)
    for budget in (50, 150, 200):
        found = trjax.scipy.minimize(
            function, [1, 1], method="Nelder-Mead", options={"maxfev": budget}
        )
        assert found.fun == function(found.x) and (not found.success or found.fun < 4.5001)
        assert found.nfev <= budget + 1
