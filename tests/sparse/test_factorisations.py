"""Colourings, squares and factorisations against dense algebra in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from trjax.sparse import tiles
from trjax.sparse.banded import Banded
from trjax.sparse.colouring import Hessian, Jacobian
from trjax.sparse.dependence import TooDense
from trjax.sparse.factoriser import Budget, choose_factoriser
from trjax.sparse.host import OnHost
from trjax.sparse.matrix import Pattern, Sparse, Symmetric
from trjax.sparse.ordering import by_minimum_degree, eliminate, find_band
from trjax.sparse.squares import Squares, square_of

from ..helpers import close
from ..kernel.compare import in_kernel, in_scalar_kernel

SIZE, RANDOM = 120, np.random.default_rng(0)
ROWS, COLUMNS = np.indices((SIZE, SIZE))
SHUFFLED = np.ix_(*[RANDOM.permutation(SIZE)] * 2)
MASKS = {
    "diagonal": ROWS == COLUMNS,
    "band": (abs(ROWS - COLUMNS) <= 3)[SHUFFLED],
    "ring": np.isin((ROWS - COLUMNS) % SIZE, [0, 1, SIZE - 1]),
    "arrow": ((ROWS // 4 == COLUMNS // 4) | (ROWS < 2) | (COLUMNS < 2))[SHUFFLED],
}


def filled(mask):
    matrix = np.tril(mask * RANDOM.normal(size=mask.shape), -1)
    return matrix + matrix.T + np.diag(RANDOM.choice([-1, 1], SIZE) * (2 + 2 * mask.sum(1)))


def tree_of(pattern):
    return eliminate(pattern, by_minimum_degree(pattern), np.inf)


def dense(matrix):
    below = matrix.below.pattern.marked(np.asarray(matrix.below.values)).toarray()
    return below + below.T + np.diag(matrix.diagonal)


@pytest.mark.parametrize("name", MASKS)
def test_a_few_products_give_every_entry(name):
    matrix, marked = filled(MASKS[name]), scipy.sparse.csr_array(MASKS[name])
    hessian, jacobian, x = Hessian(marked), Jacobian(marked), jnp.zeros(SIZE)
    assert max(hessian.passes, jacobian.passes) <= 12
    close(dense(hessian(lambda v: matrix @ v, x)), matrix)
    matrix *= RANDOM.normal(size=matrix.shape)
    found = jacobian(lambda v: matrix @ v, lambda v: v @ matrix, x)
    close(found.pattern.marked(np.asarray(found.values)).toarray(), matrix)


def test_the_square_of_ragged_rows():
    mask = np.repeat(RANDOM.random((40, 30)) < 0.12, RANDOM.integers(1, 6, 40), axis=0)
    matrix, rows = mask * RANDOM.normal(size=mask.shape), Pattern(*np.nonzero(mask), mask.shape)
    squares = Squares(rows, np.arange(len(rows)), len(rows), square_of(rows))
    close(dense(jax.jit(squares)(matrix[mask])), matrix.T @ matrix)


@pytest.mark.parametrize(
    ("name", "reach"), [("diagonal", 1), ("band", 3), ("ring", 2), ("arrow", 5)]
)
@pytest.mark.parametrize("on_host", [False, True])
def test_solves_and_inertia(name, reach, on_host):
    matrix, right = filled(MASKS[name]), RANDOM.normal(size=(2, SIZE))
    pattern = Pattern(*np.nonzero(np.tril(matrix, -1)), matrix.shape)
    band = find_band(pattern, SIZE)
    assert band.reach == reach
    tree = tree_of(pattern)
    factoriser = OnHost(pattern, band, tree, True) if on_host else Banded(pattern, band)

    def solve(scale, right):
        below = Sparse(scale * matrix[pattern.rows, pattern.columns], pattern)
        factor = factoriser.factorise(Symmetric(scale * np.diag(matrix), below))
        return scale * factoriser.solve(factor, right), jnp.sum(factoriser.pivots(factor) > 0)

    found, positive = jax.jit(jax.vmap(solve))(np.array([1.0, 3.0]), right)
    close(found, np.linalg.solve(matrix, right.T).T)
    np.testing.assert_array_equal(positive, np.sum(np.linalg.eigvalsh(matrix) > 0))


@pytest.mark.parametrize(("name", "side"), [("ring", 2), ("arrow", 3), ("random", 4)])
def test_tiles_in_the_kernel(name, side, monkeypatch):
    monkeypatch.setattr(tiles, "_SIDES", (side,))
    matrix, right = (
        filled(MASKS.get(name, RANDOM.random((SIZE, SIZE)) < 0.04)),
        RANDOM.normal(size=(2, SIZE)),
    )
    pattern = Pattern(*np.nonzero(np.tril(matrix, -1)), matrix.shape)
    factoriser = tiles.in_tiles(pattern, tree_of(pattern))

    def solve(scale, right):
        below = Sparse(scale * matrix[pattern.rows, pattern.columns], pattern)
        factor = factoriser.factorise(Symmetric(scale * np.diag(matrix), below))
        return scale * factoriser.solve(factor, right), factoriser.pivots(factor) / scale

    for run in (in_kernel, in_scalar_kernel):
        found, pivots = run(solve, np.array([1.0, 3.0]), right)
        close(found, np.linalg.solve(matrix, right.T).T)
        close(np.log(abs(pivots)).sum(1), np.linalg.slogdet(matrix)[1])
        np.testing.assert_array_equal((pivots > 0).sum(1), np.sum(np.linalg.eigvalsh(matrix) > 0))


def test_long_rows_that_do_not_overlap_share_a_pass():
    mask = np.r_[np.kron(np.eye(10), np.ones(40)), np.eye(400)] > 0
    matrix, jacobian = mask * RANDOM.normal(size=mask.shape), Jacobian(scipy.sparse.csr_array(mask))
    found = jacobian(lambda v: matrix @ v, lambda v: v @ matrix, jnp.zeros(400))
    close(found.pattern.marked(np.asarray(found.values)).toarray(), matrix)
    assert jacobian.passes == 2


def test_a_factor_that_would_be_too_large_is_refused():
    tree = Pattern(np.arange(1, 5000), np.arange(4999) // 2, (5000, 5000))
    assert tree_of(tree).counts.sum() == 4999
    tangle = scipy.sparse.random_array((3000, 3000), density=0.002, rng=RANDOM)
    with pytest.raises(TooDense, match="too much"):
        choose_factoriser(Pattern.of(scipy.sparse.tril(tangle + tangle.T, -1)), 3000, Budget(1e8))


@pytest.mark.parametrize("has_hub", [False, True])
def test_dense_fronts_and_their_way_back_to_qdldl(has_hub):
    """Two grids of blocks, which only a hub joins."""
    path = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
    grid = scipy.sparse.kron(scipy.sparse.kron(path, path), np.ones((16, 16)))
    mask = scipy.sparse.block_diag([grid, grid, [[1.0]]]).tolil()
    mask[-1, :-1], size = has_hub, mask.shape[0]
    pattern = Pattern.of(scipy.sparse.tril(mask.tocsr(), -1))
    host = OnHost(pattern, find_band(pattern, size), tree_of(pattern), True)
    assert "dense fronts" in host.describe()
    below, right = Sparse(RANDOM.normal(size=len(pattern)), pattern), RANDOM.normal(size=size)
    use = jax.jit(lambda matrix: (host.solve(matrix, right), host.pivots(matrix)))
    for negative in (0, 3, 0, 5, 7):
        diagonal = np.where(np.arange(size) < negative, -200, 200 + negative + RANDOM.random())
        found, pivots = use(matrix := Symmetric(diagonal, below))
        close(matrix.times(found), right, 1e-12)
        assert np.sum(pivots > 0) == size - negative


def test_a_zero_pivot_leaves_nothing_of_an_earlier_matrix():
    pattern = Pattern(np.array([1, 2]), np.array([0, 1]), (3, 3))
    tree = tree_of(pattern)._replace(counts=np.full(3, 10**7))  # so it keeps two factors
    host = OnHost(pattern, find_band(pattern, 3), tree, False)

    @jax.jit
    def solve(diagonal):
        factor = host.factorise(Symmetric(diagonal, Sparse(jnp.ones(2), pattern)))
        return host.solve(factor, jnp.ones(3)), host.pivots(factor)

    singular = []
    for scale in (3.0, 5.0):
        for diagonal in (np.full(3, scale), np.full(3, scale + 1)):
            matrix = np.diag(diagonal) + np.eye(3, k=1) + np.eye(3, k=-1)
            close(solve(diagonal)[0], np.linalg.solve(matrix, np.ones(3)))
        singular.append(np.array(solve(np.array([1.0, 2, 1]))))
    np.testing.assert_array_equal(*singular)
    assert not singular[0][1].all()


def test_leaves_do_not_part_the_columns_of_a_separator():
    """Rows of every length over 48 variables, as condensed predictive control has."""
    lengths = np.repeat(np.arange(1, 49), 4)
    rows, columns = np.nonzero(np.arange(48) >= 48 - lengths[:, None])
    pattern = Pattern(len(lengths) + columns, rows, (len(lengths) + 48,) * 2)
    tree = eliminate(pattern, np.arange(pattern.shape[0]), np.inf)
    found = tiles.in_tiles(pattern, tree)
    assert found.count * found.side**2 < 1.5 * tree.counts.sum()
