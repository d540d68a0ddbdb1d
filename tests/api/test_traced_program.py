"""The program that is solved is the user's function, and only its equal shares its solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_derivatives import SymbolicZero

import trjax
from trjax.tracing.traced import Traced

from ..helpers import close
from .test_current_function import compilations  # noqa: F401

ONE, TWO = jnp.array(1.0), jnp.array(2.0)


def filtered_square(share):
    """(x - d)^2, whose rule puts the minimum at `share` times d."""
    square = eqx.filter_custom_vjp(lambda x, d: (x - d) ** 2)
    square.def_fwd(lambda _, x, d: ((x - d) ** 2, None))
    square.def_bwd(lambda _, g, __, x, d: 2 * g * (x - share * d))
    return lambda x: square(x, ONE)


def product(side):
    times = jax.custom_jvp(jnp.multiply)
    times.defjvp(lambda x, dx: (x[0] * x[1], (dx[0] * x[1], x[0] * dx[1])[side]))
    return lambda x: times(x, TWO)


def scaled_cotangent(by_output):
    same = jax.custom_vjp(lambda x: 3 * x)
    same.defvjp(lambda x: (3 * x,) * 2, lambda y, g: (g * (y if by_output else g),))
    return same


def with_a_shortcut(slope, count, refuses=False):
    """Its rule depends on `slope` only where the other operands have no tangent."""
    total = jax.custom_jvp(lambda *x: sum(x))

    def rule(x, dx):
        if all(isinstance(each, SymbolicZero) for each in dx[1:]):
            return sum(x), slope * dx[0]
        if refuses:
            raise NotImplementedError
        return sum(x), sum(each for each in dx if not isinstance(each, SymbolicZero))

    total.defjvp(rule, symbolic_zeros=True)
    return lambda x: total(x, *[ONE] * count)


def with_aux(slope):
    pair = jax.custom_vjp(lambda x: (x, x))
    refuse = lambda g: g[0] * slope if isinstance(g[1], SymbolicZero) else 1 / 0
    pair.defvjp(lambda x: ((x.value,) * 2, None), lambda _, g: (refuse(g),), symbolic_zeros=True)
    return lambda x: pair(x)[0]


def key_of(function):
    return Traced(function, (np.float64(1),), differentiated=True).program


@pytest.mark.parametrize(
    ("make", "is_shared"),
    [
        (filtered_square, False),
        (product, True),
        (scaled_cotangent, True),
        (with_aux, False),
        (lambda slope: with_a_shortcut(slope, 3), True),
        (lambda slope: with_a_shortcut(slope, 2, refuses=True), False),
        (lambda slope: with_a_shortcut(slope, 6), False),
    ],
)
def test_rules_that_differ_have_keys_that_differ(make, is_shared):
    assert key_of(make(0)) != key_of(make(1))
    assert (key_of(make(1)) == key_of(make(1))) == is_shared


def test_a_rule_that_raises_is_shared_only_with_itself():
    def make():
        broken = jax.custom_jvp(jnp.sin)
        broken.defjvp(lambda *_: 1 / 0)
        return broken

    jitted = jax.jit(make())
    assert key_of(make()) != key_of(make()) and key_of(jitted) == key_of(jitted)


def test_each_rule_gives_its_own_answer():
    start = lambda share: trjax.solve(trjax.Problem(filtered_square(share)), 3.0, max_steps=0)
    close([start(1.0).optimality, start(0.5).optimality], [4, 5])


def test_a_literal_zero_after_another_number():
    for c, answer in ((1.0, 1), (0.0, 2), (1.0, 1)):
        function = lambda x, c=c: (jnp.sqrt(c * x[0]) + x[0] - 2) ** 2 + (x[1] - 0.5) ** 2
        close(trjax.minimize(function, [3, 3]).x, (answer, 0.5))


def check_bins(residuals, t, size, wrap=lambda f: f):
    """Each variable is the mean of its bin, by the user's own call."""
    y = np.cos(np.arange(len(t)))
    bins = np.asarray(residuals(jnp.arange(size, dtype=float), t, 0)).astype(int)
    counts = np.bincount(bins)

    def fit(t, y):
        x = trjax.least_squares(residuals, np.zeros(size), (t, y)).x
        return x, trjax.covariance(residuals, x, (t, y), noise=1, diagonal=True)

    x, variances = wrap(fit)(t, y)
    close(x, np.bincount(bins, y) / counts, 1e-5)
    close(variances, 1 / counts, 1e-5)


def binned(x, t, y):
    return x[jnp.floor(t / 0.1).astype(int)] - y


def test_points_on_the_edges_of_bins():
    t = 0.025 * np.arange(1600)
    assert np.any(np.floor(t / 0.1) != np.floor(t * 10))  # as XLA may compute it
    check_bins(binned, t, 400)


EDGES = np.arange(1.0, 10)
BINNINGS = {
    "in NumPy": binned,
    "in JAX": lambda x, t, y: binned(x, jnp.asarray(t), y),
    "jitted": jax.jit(binned),
    "a cast": lambda x, t, y: x[(t / 0.1).astype(int)] - y,
    "a search": lambda x, t, y: x[jnp.digitize(t / 0.1, EDGES)] - y,
    "comparisons": lambda x, t, y: x[jnp.sum(t[:, None] / 0.1 >= EDGES, axis=1)] - y,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", BINNINGS)
def test_other_ways_to_bin(name):
    t = 0.025 * np.arange(40)
    check_bins(BINNINGS[name], t, 10)
    check_bins(BINNINGS[name], jnp.asarray(t), 10, jax.jit)
    with jax.enable_x64(False):
        check_bins(BINNINGS[name], t, 10)


def test_new_bins_do_not_compile_again(compilations):  # noqa: F811
    function = lambda x, t, width: x[jnp.floor(t / width).astype(int)] - t
    for width in (0.1, 0.3, 0.7):
        compilations.clear()
        t = width * np.array([0, 0.5, 1 + width])
        close(trjax.least_squares(function, np.zeros(2), (t, width)).x, [width / 4, t[2]])
    assert not compilations


def test_a_reference_is_read_as_it_is_now():
    target = jax.new_ref(jnp.zeros(3))

    def function(x):
        first = jax.lax.cond(x[0] < 99, lambda: target[0], lambda: 0.0)
        rest = jax.lax.fori_loop(1, 3, lambda k, total: total + target[k], 0.0)
        return jnp.sum((x - jax.jit(lambda: target[::2])() - first - rest) ** 2)

    for value in (1.0, 2.0):
        target[...] = value * jnp.arange(1.0, 4)
        close(trjax.minimize(function, np.zeros(2)).x, value * np.array([7, 9]))


def test_a_traced_reference_has_a_derivative_and_none_is_written():
    def answer(value):
        return trjax.minimize(lambda x, ref: (x - ref[...] ** 2) ** 2, 0.0, jax.new_ref(value)).x

    close(jax.jit(jax.grad(answer))(3.0), 6)
    calls = jax.new_ref(0)

    def counting(x):
        calls[...] += 1
        return x**2

    with pytest.raises(ValueError, match="can only read"):
        trjax.minimize(counting, 1.0)
