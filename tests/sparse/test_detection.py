"""A pattern holds every nonzero of the derivative, and for these operations nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from trjax.sparse.dependence import TooDense
from trjax.sparse.detection import Detector

RANDOM = np.random.default_rng(0)
PICKS, WEIGHTS = np.array([3, -1, 3, 0, 7]), RANDOM.normal(size=(3, 2))
SPARSE = BCOO.fromdense(np.eye(3, 4) + np.eye(3, 4, 2))
grid = lambda x: x.reshape(4, 3)


@jax.custom_jvp
def crossed(x):
    return jnp.zeros_like(x)


crossed.defjvp(lambda x, dx: (crossed(*x), dx[0][::-1]))


def solved(block):
    return jnp.linalg.solve(jnp.outer(block, jnp.sin(block)) + 9 * jnp.eye(3), block)


def integrated(state):
    return lax.fori_loop(0, 3, lambda _, y: y + jnp.sin(jnp.roll(y, 1)), state)


FUNCTIONS = {
    "differences": lambda x: jnp.diff(x**2, 2) / x[0],
    "rearranging": lambda x: jnp.vstack([grid(x).T, jnp.tile(x[:2], 2)])[::-1, ::2],
    "padding": lambda x: lax.pad(grid(x), x[0], [(1, -1, 1), (-1, 2, 0)]),
    "stacks": lambda x: jnp.stack(jnp.split(x, 3)[1:], 1) * jnp.unstack(grid(x))[0][:2],
    "gathers": lambda x: (
        x[PICKS] * grid(x)[PICKS % 4, PICKS % 3] + x.at[PICKS * 2].get(mode="fill", fill_value=5)
    ),
    "scatters": lambda x: grid(x).at[PICKS].add(x[:5, None] ** 2) + jnp.zeros(3).at[1].set(x[9]),
    "segments": lambda x: jax.ops.segment_sum(jnp.sin(x), np.arange(12) // 5, 2),
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (11,), (2,)), (3,)),
    "sums": lambda x: grid(x).sum(0) * grid(x).max(1)[:3],
    "products": lambda x: jnp.append(
        grid(x) @ WEIGHTS, jnp.einsum("ij,kj->ki", WEIGHTS.T, grid(x))
    ),
    "sparse matrices": lambda x: jnp.append(SPARSE @ grid(x), x[:3] ** 2 @ SPARSE),
    "batches": lambda x: (
        jnp.einsum("bi,bj->bij", grid(x), grid(x)).sum(2)
        * jnp.linalg.norm(grid(x), axis=1)[:, None]
    ),
    "convolutions": lambda x: (
        jnp.convolve(x, WEIGHTS[:, 0], "same") + jnp.convolve(x, WEIGHTS[0])[1:]
    ),
    "small solves": lambda x: jax.vmap(solved)(grid(x)),
    "small sorts": lambda x: jnp.sort(grid(x), axis=1).cumsum(1)[:, -1],
    "loops": lambda x: integrated(x),
    "mapped": lambda x: lax.map(integrated, grid(x)),
    "recursions": lambda x: lax.scan(lambda c, y: (y, c * y), x[0], x, reverse=True)[1],
    "counters": lambda x: lax.fori_loop(0, 11, lambda k, y: y.at[k].add(x[k + 1] ** 2), x),
    "open loops": lambda x: lax.while_loop(
        lambda y: y.sum() < 1e3, lambda y: 1 + y**2 + y[:, ::-1] ** 2, grid(x)
    ),
    "rules": lambda x: crossed(x) + lax.stop_gradient(x) + jax.nn.softplus(jnp.roll(x, 3)),
    "complex": lambda x: jnp.abs(jnp.exp(1j * x[1:]) + x[:-1]),
    "constants": lambda x: jnp.ones(3),
}


def pattern_of(function, data=()):
    push = lambda data, v: jax.jvp(lambda x: function(x, *data).ravel(), (jnp.ones_like(v),), (v,))[
        1
    ]
    detector = Detector()
    return detector.pattern(push, data, jax.ShapeDtypeStruct((12,), float)), detector


def nonzeros(function):
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: function(x).ravel())))
    return np.any(np.abs(jacobians(RANDOM.normal(size=(20, 12)))) > 1e-13, axis=0)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_pattern_of_a_jacobian(function):
    np.testing.assert_array_equal(pattern_of(function)[0].toarray(), nonzeros(function))


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "open loops"])
def test_the_pattern_of_a_hessian_misses_nothing(name):
    gradient = jax.grad(lambda x: jnp.sum(jnp.cos(FUNCTIONS[name](x))))
    assert np.all(pattern_of(gradient)[0].toarray() >= nonzeros(gradient))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(x > 0, x, jnp.roll(x, 1)),
        lambda x: lax.cond(x[0] > 0, lambda: x, lambda: x[::-1]),
        lambda x: x[jnp.argmax(x)] + x,
        lambda x: x.at[jnp.argmin(x)].add(x[0]),
        lambda x: lax.dynamic_update_slice(x, x[:2], (jnp.argmax(x),)),
        lambda x: jnp.cumsum(grid(x), 1),
        lambda x: jnp.fft.fft(x).real,
    ],
)
def test_a_pattern_holds_at_every_point(function):
    assert np.all(pattern_of(function)[0].toarray() >= nonzeros(function))


def test_indices_count_only_if_they_are_known():
    pick = lambda x, places: x[places]
    known, detector = pattern_of(pick, (PICKS,))
    assert known.nnz == 5 and not detector.met_unknown_indices
    unknown, detector = pattern_of(pick, (jax.ShapeDtypeStruct((5,), int),))
    assert unknown.nnz == 60 and detector.met_unknown_indices


def test_a_dense_pattern_is_never_formed():
    with pytest.raises(TooDense):
        Detector().pattern(lambda _, v: v - v.mean(), (), jax.ShapeDtypeStruct((200_000,), float))
