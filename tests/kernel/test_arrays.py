"""Operations on arrays against XLA: in registers, in loops, and on data that lanes share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from .compare import check

SHAPES = [(1, 1), (3, 4), (2, 45), (37, 3), (11, 9), (34, 35)]
LANES = 5


def whole_numbers(shape, dtype="float64", seed=0):
    """Their sums are exact in any order."""
    return np.random.default_rng(seed).integers(-9, 10, (LANES, *shape)).astype(dtype)


def rearranged(x, y):
    rows, columns = x.shape
    return {
        "transpose": (x * y).T + 1,
        "reshape": (x + y).reshape(columns, rows),
        "ravel": (x.T * 2).ravel()[::-1],
        "slice": (x - y)[rows // 2 :, ::2],
        "difference": jnp.diff(x * x, axis=1),
        "reverse": lax.rev(x + 1, [0, 1]) * y,
        "broadcast": x[:, None, :] * y[:2, None][:, 0],
        "concatenate": jnp.concatenate([x, y + 1, x[:0]]),
        "many": jnp.concatenate([x, y, x * y, x[:, :1], y], axis=1),
        "stack": jnp.stack([x, y], axis=1),
        "unstack": jnp.unstack(x + y, axis=0)[-1],
        "split": jnp.split(x * 3, [columns // 2], axis=1),
        "pad": lax.pad(x + y, y[0, 0], [(2, -1, 1), (-1, 3, 0)]),
        "tile": jnp.tile(x, (2, 1)),
        "roll": jnp.roll(x, 2, axis=1),
        "triangle": jnp.tril(x) + jnp.eye(rows, columns, dtype=x.dtype),
        "diagonal": jnp.diagonal(x),
        "select": lax.select_n(abs(x).astype("int32") % 3, x, y, x + y),
    }


def reduced(x, y):
    results = {"dots": (x @ y.T, x.T @ y, jnp.einsum("ij,ij->j", x, y), x[:, :0] @ y[:, :0].T)}
    for axis in (0, 1, None):
        for name in ("sum", "max", "min", "any", "all", "argmax", "argmin", "cumsum"):
            results[f"{name} {axis}"] = getattr(jnp, name)(x + y, axis=axis)
        results[f"prod {axis}"] = jnp.prod(jnp.sign(2 * x + 1), axis=axis)
    return results | {
        "centred": x - jnp.sum(x - jnp.max(x, axis=0), axis=1, keepdims=True),
        "running": (lax.cummax(x, 1, True), lax.cummin(y, 0), lax.cumprod(jnp.sign(x), 1)),
    }


@pytest.mark.parametrize("function", [rearranged, reduced])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_shapes(function, shape):
    number = SHAPES.index(shape)
    dtype, shared = ["float64", "int32", "float32"][number % 3], [1] * (number % 2)
    x, y = whole_numbers(shape, dtype), whole_numbers(shape, dtype, 1)
    check(function, x, y[0] if shared else y, shared=shared)


@pytest.mark.parametrize("length", [1, 5, 16, 45])
def test_order_with_ties_and_special_values(length):
    values = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, *range(-3, 4), *range(-3, 4)]
    x = np.random.default_rng(0).choice(values, (21, 2, length))

    def function(x):
        ordered = jnp.sort(x), jnp.argsort(x), jnp.argsort(x, axis=0), jnp.lexsort(x)
        extremes = jnp.max(x, 1), jnp.min(x, 1), jnp.argmax(x, 1), jnp.argmin(x, 1)
        finite = jnp.nan_to_num(x, posinf=9, neginf=-9)
        places = jnp.searchsorted(jnp.sort(finite[0]), finite[1])
        return ordered, extremes, lax.top_k(finite, min(length, 3)), jnp.median(finite), places

    check(function, x)


def indexed(x, index):
    first, values = index[0], jnp.arange(1, len(index) + 1, dtype=x.dtype)
    rows = values[:, None] * x[0]
    results = {
        "row": x[first],
        "entry": x[first, index[1]],
        "window": lax.dynamic_slice(x * 2, (first, index[1]), (2, 2)),
        "update": lax.dynamic_update_slice(x, x[:2, :2] + 50, (first, index[1])),
        "along": jnp.take_along_axis(x, index[None, :] + 0 * x[:, :1].astype(index.dtype), 1),
        "unchanged": x,
    }
    for mode in ("fill", "clip"):
        place = x.at[index]
        results[mode] = (
            place.get(mode=mode),
            x.at[index, index[::-1]].get(mode=mode),
            x.at[first].set(7.0, mode=mode),
            x.at[:, first].multiply(3.0, mode=mode),
            *(change(rows, mode=mode) for change in (place.add, place.min, place.max)),
            x.at[index, index[::-1]].subtract(values, mode=mode),
        )
    return results


@pytest.mark.parametrize(
    ("shape", "count", "dtype", "shared"),
    [
        ((3, 2), 2, "int32", []),
        ((5, 7), 40, "int64", [0]),
        ((40, 3), 4, "uint32", []),
        ((34, 35), 36, "int32", [1]),
    ],
)
def test_indices_out_of_range_are_clamped_or_dropped(shape, count, dtype, shared):
    far = [np.iinfo(dtype).min, np.iinfo(dtype).max, 2**30, 1000]
    near = np.arange(-max(shape) - 2, max(shape) + 2).astype(dtype)
    places = np.concatenate([near, np.array(far * 2, dtype)])
    index = np.random.default_rng(0).choice(places, (40, count))
    x = np.tile(whole_numbers(shape), (8, 1, 1))
    check(indexed, x[0] if 0 in shared else x, index[0] if 1 in shared else index, shared=shared)


def test_a_broken_promise_to_stay_in_bounds_touches_no_other_memory():
    def function(x, index):
        place = x.at[index]
        return place.get(mode="promise_in_bounds"), place.add(1, mode="promise_in_bounds")

    check(function, whole_numbers((50,)), np.array([[2**31 - 1, 3, 50]] * LANES, "int32"))


@pytest.mark.parametrize("order", [1, 3, 12, 18])
def test_factorisations_and_convolutions(order):
    def function(a, b):
        positive = a @ a.T + order * jnp.eye(order)
        lower = jnp.linalg.cholesky(positive)
        return {
            "cholesky": lower,
            "indefinite": jnp.linalg.cholesky(-positive),
            "lu": jax.scipy.linalg.lu_factor(a),
            "solve": jnp.linalg.solve(positive + a, b),
            "logdet": jnp.linalg.slogdet(positive),
            "both sides": jax.scipy.linalg.cho_solve((lower, True), b),
            "right": lax.linalg.triangular_solve(positive, b.T, unit_diagonal=order < 9),
            "convolve": jnp.convolve(a.ravel(), b[:, 0], "same"),
            "logsumexp": lax.cumlogsumexp(a.ravel()),
        }

    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(LANES, order, order)), rng.normal(size=(LANES, order, 2))
    check(function, a, b, ulps=200, scale=1.0)


def test_a_long_sum_keeps_its_accuracy():
    x = np.random.default_rng(0).uniform(1, 2, (3, 100_000)).astype("float32")
    check(lambda x, exact: (jnp.sum(x) - exact) / exact + 1, x, x.sum(1, "f8").astype("f4"), ulps=4)
