"""Random keys and bits, against JAX's own in XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.extend.random import threefry_2x32

import trjax
from trjax.kernel import Program, Unsupported, compiler, graph

from .compare import check, in_kernel, kernel_of

SEEDS = np.array([0, 1, -7, 2**31 - 1, 2**40 + 3])


@pytest.fixture(params=[True, False], ids=["partitionable", "original"])
def layout(request):
    with jax.threefry_partitionable(request.param):
        yield


def test_bits_and_keys_are_the_same(layout):
    def draws(seed):
        key = random.key(seed)
        keys = random.split(random.fold_in(key, seed), (2, 3))
        return (
            random.key_data(keys),
            random.split(random.PRNGKey(seed.astype(jnp.int32)), 40),
            random.bits(keys[1, 2], (), jnp.uint32),
            random.bits(key, (3, 41), jnp.uint64),
            random.bits(random.clone(key), (7,), jnp.uint8),
            jax.vmap(lambda key: random.uniform(key, (5,), jnp.float32))(keys[0]),
            keys[0, 0] == keys[seed % 2, 0],
        )

    check(draws, SEEDS)


def test_the_published_answer_of_threefry():
    """From the known-answer tests of Random123."""
    key, counter = np.uint32([[0x13198A2E, 0x03707344]]), np.uint32([[0x243F6A88, 0x85A308D3]])
    assert in_kernel(threefry_2x32, key, counter).tolist() == [[0xC4923A9C, 0x483DF7A0]]


def test_keys_pass_in_and_out_and_through_loops():
    fixed = random.split(random.key(5), 70)

    def walk(key, shared):
        def step(key, other):
            key, used = random.split(key)
            return key, random.bits(used) ^ random.bits(other)

        last, bits = lax.scan(step, key, fixed)
        return lax.select(bits[0] % 2 == 0, last, shared), bits

    keys, shared = jax.vmap(random.key)(SEEDS), random.key(9)
    kernel = kernel_of(walk, (keys, shared), shared=(1,))[0]
    found = jax.jit(lambda *inputs: kernel((len(keys),), inputs))(keys, shared)
    expected = jax.vmap(walk, (0, None))(keys, shared)
    assert found[0].dtype == keys.dtype and (found[0] == expected[0]).all()
    np.testing.assert_array_equal(found[1], expected[1])


EXACT = {
    "uniform": lambda key: random.uniform(key, (50,)),
    "bernoulli": lambda key: random.bernoulli(key, 0.3, (50,)),
    "randint": lambda key: random.randint(key, (50,), -3, 1000),
    "categorical": lambda key: random.categorical(key, jnp.arange(4.0), shape=(9,)),
    "permutation": lambda key: random.permutation(key, 40),
    "choice": lambda key: random.choice(key, 12, (4,), replace=False),
    "poisson": lambda key: random.poisson(key, jnp.array([2.0, 30.0])),
}
ROUNDED = {
    "normal": lambda key: random.normal(key, (4, 50)),
    "truncated": lambda key: random.truncated_normal(key, -1, 2, (9,)),
    "gamma": lambda key: random.gamma(key, jnp.array([0.4, 1.0, 7.0])),
    "dirichlet": lambda key: random.dirichlet(key, jnp.array([0.4, 1.0, 7.0])),
    "student": lambda key: random.t(key, 3.0, (40,)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*EXACT, *ROUNDED])
def test_distributions(name, layout):
    draw = (EXACT | ROUNDED)[name]
    check(lambda seed: draw(random.key(seed)), SEEDS, ulps=200 * (name in ROUNDED), scale=1.0)


def test_draws_that_a_loop_does_not_change_are_made_before_it():
    def function(seed, x):
        noise = lambda: random.normal(random.key(seed), (3, 50))
        return lax.fori_loop(0, 40, lambda _, x: jnp.mean(jnp.tanh(x + noise())), x)

    check(function, SEEDS, np.linspace(0, 1, len(SEEDS)), ulps=50, scale=1.0)
    program = Program(jax.make_jaxpr(function)(0, 0.0))
    users = graph.uses(compiler.translate(program, [(), ()], [0]).outputs)
    draws = [node for node in users if getattr(node.detail, "__name__", "") == "erf_inv"]
    scaled = [user for draw in draws for user in users[draw]]
    assert draws and all(user.op == "write" for each in scaled for user in users[each])


def test_other_generators_are_refused():
    with pytest.raises(Unsupported, match="rbg"):
        kernel_of(lambda seed: random.bits(random.key(seed, impl="rbg")), [SEEDS])


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.thorough), False])
def test_a_solve_with_a_key_for_each_lane(x64):
    with jax.enable_x64(x64):
        draws = lambda key: random.normal(key, (100,))
        loss = lambda x, key: jnp.mean((x - draws(key)) ** 2)
        solve = jax.vmap(lambda key: trjax.minimize(loss, 0.0, key).x)
        keys = random.split(random.key(1), 11)
        assert trjax.explain(solve, keys)[0].route == "kernel"
        np.testing.assert_allclose(solve(keys), jax.vmap(draws)(keys).mean(axis=1), atol=1e-6)
