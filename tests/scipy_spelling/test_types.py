"""The types that SciPy's users pass, and the fields that they read."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import trjax.scipy

from ..helpers import close

K = np.arange(6.0)
Y = 3 + K / 2 + np.cos(K) / 10
GAP = K == 1
YEARS = np.arange(1990, 1996, dtype=np.int32)
DATES = pd.Series(pd.date_range("2020-01-01", periods=6))


@pytest.mark.parametrize(
    ("model", "x", "start"),
    [
        (lambda s, a, b: a + b * s.shift(1).fillna(0), pd.Series(K), [1, 1]),
        (lambda s, a, b: a + b * s / s.std(), pd.Series(K), [1, 0]),
        (lambda s, a, b: a + b * (s - s[0]), pd.Series(K, index=range(5, -1, -1)), [1, 1]),
        (lambda s, *p: np.array(p)[s], pd.Series([0, 0, 0, 1, 1, 1]), [1, 1]),
        (lambda s, a, b: a + b * (s - s[0]).dt.days, DATES, [1, 1]),
        (lambda s, a, b: s.map({"u": a, "v": b}), pd.Series(list("uuuvvv")), [1, 1]),
        (lambda table, a, b: a + b * table.k, pd.DataFrame({"k": K}), [1, 1]),
        (lambda d, a, b: a + b * d.shift(k=1, fill_value=0), xr.DataArray(K, dims="k"), [1, 1]),
        (lambda d, a, b: a + b * d["v"], xr.Dataset({"v": ("k", K)}), [1, 1]),
    ],
)
def test_a_model_gets_what_scipy_gives_it(model, x, start):
    ours = trjax.scipy.curve_fit(model, x, Y, start)
    for pair in zip(ours, scipy.optimize.curve_fit(model, x, Y, start), strict=True):
        close(*pair, 1e-6)


def test_a_series_suits_jax_and_high_powers():
    found = trjax.scipy.curve_fit(lambda s, a, b: a + b * jnp.abs(s), pd.Series(K), Y)[0]
    close(found, np.polyfit(K, Y, 1)[::-1])
    y = 2 + 1e-9 * (1.0 * YEARS) ** 3
    found = trjax.scipy.curve_fit(lambda s, a, b: a + b * s**3, pd.Series(YEARS), y, [1, 1e-8])[0]
    close(found * [1, 1e9], [2, 1], 1e-6)


def test_a_masked_point_with_a_table_and_a_jacobian():
    model, y = lambda table, a, b: a + b * table.k, np.ma.masked_array(Y + 99 * GAP, GAP)
    slopes = lambda table, a, b: np.stack([table.k**0, table.k], axis=1)
    found = trjax.scipy.curve_fit(model, pd.DataFrame({"k": K}), y, jac=slopes)[0]
    close(found, np.polyfit(K[~GAP], Y[~GAP], 1)[::-1])


@pytest.mark.parametrize("jac", ["2-point", lambda p, y: np.stack([K**0, K], axis=1)])
def test_a_masked_residual_is_missing(jac):
    y = np.ma.masked_array(Y + 99 * GAP, GAP)
    found = trjax.scipy.least_squares(lambda p, y: p[0] + p[1] * K - y, [0, 0], jac, args=(y,))
    assert found.success and found.fun[1] == 0 and not found.jac[1].any()
    close(found.x, np.polyfit(K[~GAP], Y[~GAP], 1)[::-1], 1e-7)


def test_a_residual_gains_nothing_by_becoming_masked():
    found = trjax.scipy.least_squares(lambda p: np.ma.log(p) + 3, [9, 9], method="lm")
    close(found.x, np.exp(-3), 1e-7)


def test_a_function_in_jax_never_reads_raw_bytes():
    gaps = lambda p, y: jnp.subtract(p[0] + p[1] * jnp.asarray(K), y)
    for native in (Y, np.int16(K)):  # from now on, JAX takes any array of these shapes
        gaps(np.ones(2), native)
    for y in (K.astype(">i2"), K.astype(">f8")):
        close(trjax.scipy.least_squares(gaps, [1, 1], args=(y,)).x, [0, 1])
        close(trjax.scipy.least_squares(lambda p, y=y: gaps(p, y), [1, 1]).x, [0, 1])
    with pytest.raises(ValueError, match="masked"):
        trjax.scipy.least_squares(gaps, [1, 1], args=(np.ma.masked_array(Y, GAP),))


def test_a_fixed_parameter_uses_no_degree_of_freedom():
    x, y = np.arange(1.0, 5), np.array([2.1, 3.9, 6.2, 7.8])
    bounds = [0, -np.inf], [0, np.inf]
    p, covariance = trjax.scipy.curve_fit(lambda x, a, b: a + b * x, x, y, bounds=bounds)
    slope = x @ y / (x @ x)
    close(p, [0, slope])
    close(covariance, np.diag([0, np.sum((y - slope * x) ** 2) / 3 / (x @ x)]))


METHODS = "Nelder-Mead Powell CG BFGS Newton-CG L-BFGS-B TNC COBYLA COBYQA SLSQP dogleg"
METHODS += " trust-constr trust-ncg trust-exact trust-krylov"


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS.split())
def test_each_field_is_there_or_in_the_manual(method):
    manual = (Path(__file__).parents[2] / "docs/migrating.md").read_text()
    given = {"jac": lambda x: np.sinh(x), "hess": lambda x: np.diag(np.cosh(x))}
    ours, theirs = (
        library.minimize(lambda x: np.cosh(x).sum(), [1, 2], method=method, **given)
        for library in (trjax.scipy, scipy.optimize)
    )
    assert [name for name in theirs if name not in ours and f"`{name}`" not in manual] == []
    if "hess" in theirs:
        close(ours.hess, theirs.hess, 1e-5)
