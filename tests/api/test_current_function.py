"""An answer belongs to the function as it is now, and only a new program compiles."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import trjax
import trjax.scipy

from ..helpers import close, rosenbrock

TARGET = 0.0
SETTINGS = types.SimpleNamespace(nested={"list": [0]})
BUFFER = np.zeros(1)
TABLE = pandas.DataFrame({"y": [0.0]})


@pytest.fixture
def compilations():
    found = []
    listen = lambda name, *_, **__: found.extend([name] * name.endswith("backend_compile_duration"))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def aim_at(target):
    global TARGET
    TARGET = BUFFER[0] = TABLE["y"] = float(target)
    SETTINGS.nested["list"][0] = target


class Gap:
    def __call__(self, x):
        return jnp.sum(self.deep(x, 6) ** 2)

    def deep(self, x, depth):
        return self.deep(x, depth - 1) if depth else x - TARGET


@jax.custom_jvp
def with_rule(x):
    return x


with_rule.defjvp(lambda x, change: (with_rule(x[0]), TARGET * change[0]))


@jax.custom_vjp
def with_backward_rule(x):
    return x


with_backward_rule.defvjp(lambda x: (x, None), lambda _, change: (TARGET * change,))

FUNCTIONS = {
    "a method": Gap(),
    "an integer in a container": lambda x: jnp.sum((x - SETTINGS.nested["list"][0]) ** 2),
    "an array filled in place": lambda x: jnp.sum((x - BUFFER) ** 2),
    "an index filled in place": lambda x: jnp.sum((x - jnp.arange(9.0)[BUFFER.astype(int)]) ** 2),
    "a table": lambda x: jnp.sum((x - TABLE["y"].to_numpy()) ** 2),
    "a branch": lambda x: jax.lax.cond(x[0] < 99, lambda: jnp.sum((x - BUFFER) ** 2), lambda: 0.0),
}
GAP, START = Gap(), np.zeros(1)
ELEMENTS = trjax.Separable(trjax.Elements(GAP, [[0]]))
LEVEL = trjax.Equality(lambda x: x - TARGET)
POINT = trjax.sets.Projection(lambda x: jnp.maximum(x, TARGET))
square = lambda x: jnp.sum(x**2)
batched = trjax.batch(lambda x: trjax.minimize(GAP, x).x)
ENTRIES = {
    "elements": lambda: trjax.minimize(ELEMENTS, START).x,
    "elements within a function": lambda: trjax.minimize(lambda x: 2 * ELEMENTS(x), START).x,
    "a constraint": lambda: trjax.minimize(square, START, constraints=LEVEL).x,
    "a projection": lambda: trjax.minimize(square, START, constraints=POINT).x,
    "init": lambda: trjax.TrustRegion().init(trjax.Problem(GAP), START).value ** 0.5,
    "batch": lambda: batched(np.zeros((2, 1))),
    "a new jit": lambda: jax.jit(lambda: trjax.minimize(FUNCTIONS["a table"], START).x)(),
    "covariance": lambda: trjax.covariance(lambda x: x / TARGET, START, noise=1) ** 0.5,
    "scipy": lambda: trjax.scipy.minimize(GAP, START).x,
    "a rule": lambda: trjax.TrustRegion().init(slope_of(with_rule), START)._flat.optimality,
    "a backward rule": lambda: (
        trjax.solve(slope_of(with_backward_rule), START, max_steps=0).optimality
    ),
}


def slope_of(identity):
    return trjax.Problem(lambda x: jnp.sum(identity(x)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_whatever_a_function_reads_is_current(name):
    for target in (2, 5):
        aim_at(target)
        close(trjax.minimize(FUNCTIONS[name], START).x, target)


@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_point_is_current(name):
    for target in (2, 5):
        aim_at(target)
        close(ENTRIES[name](), target, 1e-6)


@pytest.mark.thorough
def test_a_radius_rule_is_current():
    class Fixed(trjax.radius.AbstractRadius):
        def update(self, trial, carry):
            return TARGET + 0 * trial.radius, carry

    problem, solver = trjax.Problem(square), trjax.TrustRegion(radius=Fixed(initial=1.0))
    for target in (2, 5):
        aim_at(target)
        assert solver.step(problem, solver.init(problem, [99.0])).radius == target


def test_new_values_and_new_lambdas_do_not_compile_again(compilations):
    for index in range(30):
        a, start = 1 + index / 100, ([5, 5], np.ones(2), jnp.full(2, 0.5))[index % 3]
        shift, gain = np.full(2, index / 50), 1.0 + index
        keywords = {"upper": 9 + index, "tol": (1e-9, None)[index % 2], "max_steps": 200 + index}

        def function(x, a, link, shift=shift, gain=gain):
            return link(gain * rosenbrock(x - shift, a)) + jax.nn.relu(x[0] - 50)

        found = np.asarray(trjax.minimize(function, start, (a, lambda v: v), **keywords).x)
        close(found - shift, (a, a * a), 1e-7)
        if index == 2:
            assert compilations
            compilations.clear()
    assert not compilations


def host(x):
    return np.sum((x - TARGET) ** 2)


BOX = trjax.blackbox(host)
REPEATED = {
    "a black box within a function": lambda x: 2 * BOX(x),
    "a check": lambda x: GAP(eqx.error_if(x, x > 99, "too large")),
    "a loop": lambda x: jax.lax.scan(lambda total, _: (total + GAP(x), None), 0.0, length=2)[0],
    "a rule": lambda x: GAP(x) + jnp.sum(with_rule(x) + with_backward_rule(x)) * 0,
}


@pytest.mark.parametrize("name", REPEATED)
def test_an_unchanged_function_does_not_compile_again(name, compilations):
    aim_at(2)
    trjax.minimize(REPEATED[name], START)
    compilations.clear()
    close(np.asarray(trjax.minimize(REPEATED[name], START).x), 2, 1e-6)
    assert not compilations


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_is_data(make):
    keys = jax.random.split(make(0), 4)
    in_args = lambda key: trjax.minimize(
        lambda x, key: (x - jax.random.uniform(key)) ** 2, 0.0, key
    )
    closed = lambda key, a: trjax.minimize(lambda x: (x - a * jax.random.uniform(key)) ** 2, 0.0).x
    draws = jax.vmap(jax.random.uniform)(keys)
    close(jax.vmap(in_args)(keys).x, draws)
    close(jax.vmap(jax.grad(closed, 1), (0, None))(keys, 2.0), draws)
    close(trjax.batch(closed, (0, None))(keys, 1.0), draws)
    close([closed(key, 1.0) for key in keys], draws)


K = np.arange(6)


@pytest.mark.parametrize("times", [1.6e9 + 20 * K, 1.6e9 + K, 1_600_000_000_000 + 20_000 * K])
def test_data_that_32_bits_would_ruin_is_named(times):
    line = lambda p, t: p[0] + p[1] * (t - t[0]) - K
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="x64"):
            trjax.least_squares(line, [0, 0], times)
        with pytest.warns(UserWarning, match="x64"):
            trjax.least_squares(lambda p: line(p, jnp.asarray(1.0 * times)), [0, 0])


@pytest.mark.filterwarnings("error")
def test_ordinary_data_is_not():
    data = (np.linspace(0, 1e10, 6), 2000.0 + K, np.full(6, 0.1), np.r_[np.nan, K[1:] / 7])
    with jax.enable_x64(False):
        assert trjax.minimize(lambda x, *data: (x - data[1][0]) ** 2, 0.0, data).success
