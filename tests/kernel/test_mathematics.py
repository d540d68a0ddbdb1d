"""The kernel's own functions, judged against SciPy and NumPy, with XLA's error as the bar."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from .compare import in_kernel

UNARY = {
    **{name: getattr(np, name) for name in ["exp", "exp2", "expm1", "log", "log1p", "cbrt"]},
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ["sin", "cos", "tan"]},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ["sinh", "cosh", "tanh"]},
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
    "bessel_i0e": special.i0e,
    "bessel_i1e": special.i1e,
}
BINARY = {"pow": np.power, "atan2": np.arctan2, "rem": np.fmod}
# Where SciPy's own error is several units, these settle a disagreement.
EXACT = {
    "digamma": mpmath.digamma,
    "erfc": mpmath.erfc,
    "bessel_i1e": lambda x: mpmath.besseli(1, x) * mpmath.exp(-abs(x)),
}
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, 3.0, -3.0, np.inf, -np.inf, np.nan]
COUNT = 4000


def ranges(dtype):
    """Rows of arguments: the whole range, ever narrower ones, and the neighbours of one."""
    rng, top = np.random.default_rng(0), np.finfo(dtype).maxexp
    sizes = [2.0 ** rng.uniform(2 - top, top - 0.01, COUNT), 2.0 ** rng.uniform(-30, 30, COUNT)]
    sizes += [rng.uniform(0, high, COUNT) for high in (0.75 * top, 30, 4, 1)]
    sizes += [1 + rng.choice([-1, 1], COUNT) * 2.0 ** rng.uniform(-22, -1, COUNT)]
    return np.concatenate([sizes, np.negative(sizes)]).astype(dtype)


def errors(found, truth, floor):
    """In units of the last place, where numbers below `floor` count as that large."""
    limits = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        rounded = truth.astype(found.dtype)
        gap = abs(found - truth) / np.maximum(abs(truth), floor) / limits.eps
    flushed = (abs(truth) < 4 * limits.tiny) & (abs(found) < 4 * limits.tiny)
    same = (found == rounded) | (np.isnan(found) & np.isnan(truth)) | flushed
    return np.where(same, 0, np.nan_to_num(gap, nan=np.inf))


def assert_as_accurate(found, by_xla, truth, arguments, floor=0.0, exact=None):
    """In each row, the worst error is within 4 units, or XLA's where that is finite."""
    ours, theirs = errors(found, truth, floor), errors(np.asarray(by_xla), truth, floor)
    bar = np.maximum(4, 1.25 * np.where(theirs < 1e300, theirs, 0).max(axis=1, keepdims=True))
    disputed = np.argwhere((ours > bar) & (exact is not None))
    with mpmath.workdps(40):
        for place in map(tuple, disputed[:300]):
            truth[place] = exact(*(float(each[place]) for each in arguments))
    ours = errors(found, truth, floor)
    row, column = np.unravel_index(np.argmax(ours / bar), ours.shape)
    case = [each[row, column] for each in (*arguments, found, truth, ours)]
    assert ours[row, column] <= bar[row, 0], case


@functools.cache
def unary_results(dtype):
    x = np.concatenate([ranges(dtype), np.resize(SPECIAL, (1, COUNT))], dtype=dtype)
    function = lambda x: {name: getattr(lax, name)(x) for name in UNARY}
    return x, in_kernel(function, x.ravel()), jax.jit(function)(x)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_number(name, dtype):
    x, found, by_xla = unary_results(dtype)
    found, by_xla = found[name].reshape(x.shape), np.asarray(by_xla[name])
    with np.errstate(all="ignore"):
        truth = UNARY[name](x.astype(float))
    if name == "lgamma":  # as in C and XLA
        truth[x == -np.inf] = np.inf
    if name in ("erf_inv", "bessel_i1e"):  # SciPy drops the sign of a zero from these odd functions
        truth = np.copysign(truth, x)
    assert_as_accurate(found, by_xla, truth, [x], name in ("lgamma", "digamma"), EXACT.get(name))
    zeros = (truth == 0) & (x == 0)
    assert (np.signbit(found) == np.signbit(truth))[zeros].all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_numbers(name, dtype):
    rows, grid = ranges(dtype)[:, :500], np.meshgrid(SPECIAL, SPECIAL)
    first, second = np.repeat(rows, len(rows), 0), np.tile(rows[:, ::-1], (len(rows), 1))
    second[:, ::4] = np.rint(second[:, ::4])
    x, y = (
        np.concatenate([each, np.resize(edge, (1, 500))], dtype=dtype)
        for each, edge in zip((first, second), grid, strict=True)
    )
    function = getattr(lax, name)
    found = in_kernel(function, x.ravel(), y.ravel()).reshape(x.shape)
    with np.errstate(all="ignore"):
        truth = BINARY[name](x.astype(float), y.astype(float))
    assert_as_accurate(found, jax.jit(function)(x, y), truth, [x, y])
    assert (np.signbit(found) == np.signbit(truth))[truth == 0].all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_polygamma(dtype):
    rows = ranges(dtype)[[1, 2, 3, 4, 5, 6, 11, 12]]
    rows[0, :3] = np.inf, np.nan, 1.0
    orders = [1, 2, 3, 6]
    function = lambda x, n: [lax.polygamma(m, x) for m in (*np.array(orders, dtype), n)]
    varying = np.resize(np.array(orders, dtype), rows.shape)
    found, by_xla = in_kernel(function, rows.ravel(), varying.ravel()), function(rows, varying)
    for order, ours, theirs in zip([*orders, varying], found, by_xla, strict=True):
        truth = special.polygamma(order, rows.astype(float))
        cancelled = special.factorial(order) * 4 * 2.0**order * (rows < 0)  # between two poles
        arguments, exact = np.broadcast_arrays(order, rows), lambda n, x: mpmath.psi(int(n), x)
        assert_as_accurate(ours.reshape(rows.shape), theirs, truth, arguments, cancelled, exact)
