import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trjax.linalg.probing import diagonal_size
from trjax.linalg.symmetric import solve_by_products, solve_dense

from ..helpers import close, generators, random_symmetric

SOLVES = {
    "dense": jax.jit(lambda matrix, right: solve_dense(lambda same: same, matrix, right)),
    "matrix-free": jax.jit(lambda matrix, right: solve_by_products(lambda v: matrix @ v, right)),
}


@pytest.mark.parametrize("name", SOLVES)
@given(random=generators, lowest=st.sampled_from([0.1, -3.0]), rank=st.sampled_from([12, 7]))
def test_consistent_systems_are_solved_and_others_stay_moderate(name, random, lowest, rank):
    columns = np.linalg.qr(random.normal(size=(12, rank)))[0]
    matrix = columns @ random_symmetric(random, rank, lowest) @ columns.T
    right = matrix @ random.normal(size=12)
    close(matrix @ SOLVES[name](matrix, right), right, 1e-9)
    assert np.max(np.abs(SOLVES[name](matrix, random.normal(size=12)))) < 1e6


@given(random=generators)
def test_probing_finds_the_units_of_an_operator(random):
    units = 10 ** random.uniform(-6, 6, 30)
    matrix = units[:, None] * random_symmetric(random, 30, 1.0) * units
    ratios = estimate(matrix) / np.diag(matrix)
    assert ratios.min() > 0.05 and ratios.max() < 20


def test_a_settled_estimate_of_the_diagonal_is_not_swept_again():
    products, entries = [], jnp.linspace(50, 60, 8)

    def product(vector):
        jax.debug.callback(products.append, vector)
        return entries * vector

    found = diagonal_size(product, 0.8 * entries, jnp.asarray(True))
    jax.effects_barrier()
    assert len(products) == 4
    np.testing.assert_allclose(found, entries)


@jax.jit
def estimate(matrix):
    return diagonal_size(lambda v: matrix @ v, 0 * matrix[0], matrix[0, 0] > 0)
