"""Every entry point reads each kind of array alike, whatever has been called before."""

import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import trjax
import trjax.scipy
from trjax.arrays import read_array

from ..helpers import close

K = np.arange(6.0)
Y = 6 + K
GAP = K == 1
SPOILT = np.where(GAP, 9999, Y)
START, ANSWER = np.zeros(2), np.array([6.0, 1.0])


class OwnMask(np.ndarray):
    """As Astropy's `Masked`, which is no `np.ma.MaskedArray`."""

    mask = None


def with_own_mask(values, mask):
    array = values.view(OwnMask)
    array.mask = mask
    return array


FORMS = {
    "big-endian floats": lambda a: a.astype(">f8"),
    "big-endian integers": lambda a: a.astype(">i2"),
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "nothing masked": np.ma.masked_array,
    "pandas": lambda a: pd.Series(a, index=np.arange(len(a))[::-1]),
    "nullable": lambda a: pd.Series(a).astype("Int64"),
    "xarray": lambda a: xr.DataArray(a.astype(">f8")),
}
MASKED = {
    "floats": lambda a: np.ma.masked_array(np.where(GAP, 9999, a), GAP),
    "big-endian integers": lambda a: np.ma.masked_array(np.where(GAP, 9999, a).astype(">i2"), GAP),
    "a NaN beneath": lambda a: np.ma.masked_invalid(np.where(GAP, np.nan, a)),
    "another class": lambda a: with_own_mask(np.where(GAP, 9999, a), GAP),
}


def line(k, a, b):
    return a + b * k


def gaps(p, y):
    return line(K, *p) - y


class Gaps(eqx.Module):
    y: np.ndarray

    def __call__(self, p):
        return gaps(p, self.y)


def stepped(problem):
    solver = trjax.TrustRegion()
    return trjax.solve(problem, solver.step(problem, solver.init(problem, START)), solver).x


@jax.jit
def solved(problem):
    return trjax.solve(problem, START).x


square = lambda p: jnp.sum(p**2)
element = lambda p, row: (line(row[0], *p) - row[1]) ** 2
PAIRS = np.tile([0, 1], (6, 1))
ENTRIES = {
    "args": lambda form: trjax.least_squares(gaps, START, form(Y)).x,
    "a start": lambda form: trjax.least_squares(gaps, form(ANSWER), Y, max_steps=0).x,
    "curve_fit": lambda form: trjax.curve_fit(line, form(K), form(Y), START, form(Y))[0],
    "batch": lambda form: trjax.batch(lambda y: 1.0 * y)(form(ANSWER)),
    "bounds under jit": lambda form: solved(trjax.Problem(square, lower=form(ANSWER))),
    "scipy's curve_fit": lambda form: trjax.scipy.curve_fit(line, form(K), form(Y))[0],
    "scipy's bounds": lambda form: (
        trjax.scipy.least_squares(np.exp, form(ANSWER + 1), bounds=(form(ANSWER), np.inf)).x
    ),
}
MORE_ENTRIES = {
    "steps": lambda form: stepped(trjax.Problem.least_squares(gaps, form(Y))),
    "a dict in args": lambda form: (
        trjax.minimize(lambda p, data: square(gaps(p, data["y"])), START, {"y": form(Y)}).x
    ),
    "covariance": lambda form: (
        trjax.covariance(jnp.divide, START, form(ANSWER), noise=1, diagonal=True) ** 0.5
    ),
    "limits under jit": lambda form: solved(
        trjax.Problem(square, constraints=trjax.Inequality(lambda p: p, lower=form(ANSWER)))
    ),
    "a centre under jit": lambda form: solved(
        trjax.Problem(square, constraints=trjax.sets.Ball(0, form(ANSWER)))
    ),
    "a polyhedron": lambda form: solved(
        trjax.Problem(square, constraints=trjax.sets.Polyhedron(np.eye(2), form(ANSWER)))
    ),
    "elements": lambda form: (
        trjax.minimize(trjax.Separable(trjax.Elements(element, PAIRS, (form(K), form(Y)))), START).x
    ),
}


def check_every_form(entry):
    for native in (lambda a: a, lambda a: a.astype("i2")):  # after these, JAX reads raw bytes
        close(entry(native), ANSWER, 1e-6)
    for name, form in FORMS.items():
        np.testing.assert_allclose(entry(form), ANSWER, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", ENTRIES)
def test_every_form_of_array(name):
    check_every_form(ENTRIES[name])


@pytest.mark.thorough
@pytest.mark.parametrize("name", MORE_ENTRIES)
def test_every_form_of_array_elsewhere(name):
    check_every_form(MORE_ENTRIES[name])


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pd.Series([1, None], dtype="Int64"), [1, np.nan]),
        (pd.Series([True, None], dtype="boolean"), [1, np.nan]),
        (pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Float64"), [[1, 2], [np.nan, 3]]),
        ([np.ma.masked_equal([1, 2], 2), [3, 4]], [[1, np.nan], [3, 4]]),
        ([1, np.ma.masked, None], [1, np.nan, np.nan]),
        (np.ma.masked_equal([1j, 2], 2), [1j, np.nan]),
        (np.ma.masked_equal(np.float32([1, 2]), 2), np.float32([1, np.nan])),
    ],
)
def test_a_missing_entry_is_nan(given, expected):
    np.testing.assert_array_equal(read_array(given), np.array(expected), strict=True)


SWAPPED = Y.astype(">f8")


def test_arrays_that_a_function_holds():
    inner = lambda p, y=SWAPPED: gaps(p, y)
    records = np.rec.fromarrays([SWAPPED], names="y")
    for function in (
        lambda p: gaps(p, SWAPPED),
        lambda p: inner(p),
        lambda p: gaps(p, records["y"]),
        functools.partial(gaps, y=SWAPPED),
        Gaps(SWAPPED),
    ):
        close(trjax.least_squares(function, START).x, ANSWER)

    class Hidden:
        y = SWAPPED

    with pytest.raises(TypeError, match="byte order"):
        trjax.least_squares(lambda p: gaps(p, Hidden.y), START)
    with pytest.raises(ValueError, match="masked"):
        trjax.least_squares(lambda p, y=MASKED["floats"](Y): gaps(p, y), START)  # noqa: B008


def test_a_table_by_its_columns_or_as_a_matrix():
    table = pd.DataFrame({"y": Y, "label": list("abcdef")})
    for given in (table, np.rec.fromarrays([SWAPPED], names="y")):
        close(trjax.least_squares(lambda p, table: gaps(p, table["y"]), START, given).x, ANSWER)
    close(trjax.least_squares(lambda p, table: gaps(p, table.y.values), START, table).x, ANSWER)
    design = pd.DataFrame({"one": 1.0, "k": K})
    close(trjax.least_squares(lambda p, design: design @ p - Y, START, design).x, ANSWER)
    close(trjax.batch(jnp.multiply, (0, None))(np.ones(1), table.y)[0], Y)


def test_a_closed_over_mask_that_jax_would_ignore_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.utils.masked", sys)
    y = with_own_mask(SPOILT, GAP)
    with pytest.warns(UserWarning, match="whose mask JAX ignores"):
        trjax.least_squares(lambda p: gaps(p, y), START)


def test_an_image_from_xarray_with_or_without_its_labels():
    image = xr.DataArray(Y[None], dims=("row", "k"))
    for function in (
        gaps,
        lambda p, image: gaps(p, jnp.abs(image)),
        lambda p, image: gaps(p, image.sel(row=0).values),
        lambda p, _: gaps(p, image),
    ):
        close(trjax.least_squares(function, START, image).x, ANSWER)


@pytest.mark.parametrize("fit", [trjax.curve_fit, trjax.scipy.curve_fit])
@pytest.mark.parametrize("place", ["x", "y", "sigma"])
def test_a_masked_point_is_missing(fit, place):
    y, sigma = Y + 0.1 * np.cos(K), 1 + K
    line_fit, spread = np.polyfit(K[~GAP], y[~GAP], 1, w=1 / sigma[~GAP], cov=True)
    data = {"x": K, "y": np.where(GAP, -50, y), "sigma": sigma}
    fit(line, K, y, START, sigma)
    for name, masked in MASKED.items():
        if "integers" not in name or place != "y":
            given = data | {place: masked(data[place])}
            found = fit(line, given["x"], given["y"], START, given["sigma"])
            close(found[0], line_fit[::-1], 1e-6)
            close(found[1], spread[::-1, ::-1], 1e-6)


def test_masks_over_several_predictors_and_a_matrix_sigma():
    plane = lambda x, a, b: a * x[0] + b * x[1]
    x, sigma = MASKED["floats"](np.stack([K**0, K])[1]), np.ma.masked_array(np.eye(6), np.diag(GAP))
    for fit in (trjax.curve_fit, trjax.scipy.curve_fit):
        close(fit(plane, np.ma.stack([K**0, x]), SPOILT, START)[0], ANSWER, 1e-6)
        close(fit(plane, (K**0, x), SPOILT, START)[0], ANSWER, 1e-6)
        close(fit(line, K, SPOILT, START, sigma)[0], ANSWER, 1e-6)


def test_a_batch_of_masked_curves():
    curves = np.ma.masked_greater([SPOILT, Y, np.full(6, 9999)], 99)
    found, _, solution = trjax.batch(lambda y: trjax.curve_fit(line, K, y, START))(curves)
    close(found[:2], [ANSWER] * 2)
    assert solution.status[2] == trjax.Status.NONFINITE


def test_masked_data_in_args_is_nan_and_never_a_value():
    y = MASKED["floats"](Y)
    trjax.least_squares(gaps, START, Y)
    with pytest.warns(UserWarning, match="masked entries in args are NaN"):
        assert trjax.least_squares(gaps, START, y).status == trjax.Status.NONFINITE
    careful = lambda p, y: jnp.where(jnp.isnan(y), 0, gaps(p, y))
    close(trjax.least_squares(careful, START, y).x, ANSWER)


def test_a_masked_residual_of_a_black_box_is_missing():
    y = MASKED["floats"](Y)
    box = trjax.blackbox(lambda p: gaps(p, y), differences="3-point")
    close(trjax.least_squares(box, START).x, ANSWER, 1e-6)


def test_a_start_or_a_limit_cannot_be_masked():
    masked = np.ma.masked_equal(ANSWER, 1)
    for call in (
        lambda: trjax.minimize(square, masked),
        lambda: trjax.minimize(square, START, lower=masked),
        lambda: trjax.minimize(square, START, upper=list(masked)),
        lambda: trjax.Inequality(jnp.sin, upper=masked),
        lambda: trjax.sets.Polyhedron(np.eye(2), masked),
        lambda: trjax.scipy.minimize(square, masked),
    ):
        with pytest.raises(ValueError, match="mask"):
            call()
