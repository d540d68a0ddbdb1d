"""Tiles, seeds and guesses change the work, and never the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.problem.autodiff import jacobian

from .compare import check, kernel_of, listing_of

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("rows", "terms", "columns"),
    [(36, 96, 40), (35, 67, 41), (33, 40, 1), (2, 200, 45), (9, 48, 9)],
)
def test_products_in_tiles(rows, terms, columns):
    left, right = RANDOM.normal(size=(5, rows, terms)), RANDOM.normal(size=(terms, columns))
    left[0, -1, -1] = np.nan

    def products(left, right):
        stacked = jnp.stack([left, 2 * left]), jnp.stack([right, -right])
        return jnp.tanh(left) @ right, right.T @ left.T, left @ right[:, 0], jnp.matmul(*stacked)

    check(products, left, right, shared=(1,), ulps=20, scale=terms)


@pytest.mark.parametrize("forward", [False, True])
def test_a_product_with_the_seeds_of_a_jacobian(forward):
    def slopes(x, wide, tall):
        return jacobian(lambda x: (tall @ jnp.sin(x @ wide), None), x, forward)[1]

    inputs = (RANDOM.normal(size=(3, *shape)) for shape in ((40,), (40, 5), (37, 5)))
    check(slopes, *inputs, ulps=50, scale=100)


@pytest.mark.parametrize("order", [9, 36, 41])
@pytest.mark.parametrize("lower", [False, True])
def test_substitution_by_blocks(order, lower):
    def solves(matrix, right):
        solve = lambda **more: lax.linalg.triangular_solve(
            matrix, right, left_side=True, lower=lower, **more
        )
        return solve(), solve(transpose_a=True, unit_diagonal=True)

    matrix = RANDOM.normal(size=(3, order, order)) / order + 2 * np.eye(order)
    unread = np.tri(order, k=-1, dtype=bool)
    matrix[:, unread.T if lower else unread] = np.nan
    check(solves, matrix, RANDOM.normal(size=(3, order, 2)), ulps=50, scale=1)


def kept_jacobian(spoils):
    def function(x):
        def turn(carry):
            x, kept = carry
            found = jacobian(lambda x: (x**2, None), x, True)[1]
            kept = jnp.where(x[0] > 0, found, kept)
            return x + 1, kept + 1 if spoils else kept

        return lax.while_loop(lambda carry: carry[0][1] < 3, turn, (x, jnp.zeros((4, 4))))

    return function


def test_a_carry_keeps_its_zeros_only_if_nothing_fills_them():
    x = RANDOM.normal(size=(9, 4))
    sizes = []
    for spoils in (False, True):
        check(kept_jacobian(spoils), x, ulps=4)
        sizes.append(kernel_of(kept_jacobian(spoils), [x])[0].source.text.count("select"))
    assert sizes[1] - sizes[0] == 12  # the entries off the diagonal


def test_a_guarded_quotient_and_root():
    def guarded(a, b):
        fine = b > 0
        safe = jnp.where(fine, b, 1)
        return jnp.where(fine, a / safe, 7), jnp.where(~fine, -1, jnp.sqrt(safe)), a / safe

    values = np.array([0, -2, 3, np.inf, np.nan])
    check(guarded, *map(np.ravel, np.meshgrid(values, values)), ulps=1)
    check(jax.grad(lambda a, b: guarded(a, b)[0], 1), np.ones(5), values, ulps=2)


@pytest.mark.parametrize(
    ("least", "most"), [(0, 299), (-1, 299), (0, 300), (300, 400), (-900, -400)]
)
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_indices_from_a_table_need_no_clamp_unless_one_is_out_of_range(least, most, dtype):
    places = np.random.default_rng(0).integers(least, most, 500, dtype)
    places[:2] = least, most

    def function(x):
        reads = [x.at[places].get(mode=mode, fill_value=7) for mode in ("clip", "fill")]
        return reads, x.at[places].add(reads[0], mode="drop")

    x = np.arange(600.0).reshape(2, 300)
    check(function, x)
    assert (least, most) != (0, 299) or "min" not in listing_of(function, x[0])
