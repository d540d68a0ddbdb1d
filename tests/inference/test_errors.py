"""`errors=True`, against the closed forms of linear models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import trjax

from ..helpers import central_difference, close

RANDOM = np.random.default_rng(0)
DESIGN, Y = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12)
residuals = lambda p, design, y: design @ p - y
likelihood = lambda p, design, y: jnp.sum(residuals(p, design, y) ** 2) / 2
KINDS = {"fit": (trjax.least_squares, residuals), "likelihood": (trjax.minimize, likelihood)}
kinds = pytest.mark.parametrize(
    "kind", ["fit", pytest.param("likelihood", marks=pytest.mark.thorough)]
)


def solved(kind, design, y=Y, dtype=float, **keywords):
    solve, function = KINDS[kind]
    return solve(function, np.zeros(design.shape[1], dtype), (design, y), errors=True, **keywords)


def expected(kind, design, cost, basis=None):
    """The covariance of a linear model that moves along the columns of `basis`."""
    basis = np.eye(design.shape[1]) if basis is None else basis
    half = basis @ np.linalg.pinv(design @ basis)
    freedom = len(design) - np.linalg.matrix_rank(design @ basis)
    return half @ half.T * (2 * cost / freedom if kind == "fit" else 1)


@kinds
def test_units_fixed_variables_and_undetermined_ones(kind):
    units, twins, absent = np.array([1e-9, 1, 1e9, 1e3]), DESIGN.copy(), DESIGN * [1, 0, 1, 1]
    twins[:, 3] = 1e-4 * twins[:, 0] + twins[:, 1]
    designs = np.stack([DESIGN * units, DESIGN, twins, absent, np.nan * DESIGN])
    bounds = np.where(np.outer(np.arange(5) == 1, [0, 0, 1, 0]), 0, np.inf)
    lanes = jax.vmap(lambda design, bound: solved(kind, design, lower=-bound, upper=bound))
    found = lanes(designs, bounds)
    covariance, costs = np.asarray(found.covariance), np.asarray(found.value)
    close(covariance[0] * units * units[:, None], expected(kind, DESIGN, costs[0]))
    close(covariance[1], expected(kind, DESIGN, costs[1], np.eye(4)[:, [0, 1, 3]]))
    assert np.isinf(found.errors[2:4]).tolist() == [[1, 1, 0, 1], [0, 1, 0, 0]]
    close(covariance[2, 2, 2], expected(kind, twins, costs[2])[2, 2])
    kept = np.ix_([0, 2, 3], [0, 2, 3])
    close(covariance[3][kept], expected(kind, absent, costs[3])[kept])
    assert np.isinf(covariance[4]).all()
    close(found.errors[:2] ** 2, np.diagonal(covariance[:2], axis1=1, axis2=2))


ROWS = np.array([[1.0, 1, 1, 1], [2, 2, 2, 2], [1, -1, 0, 0]])
EQUALITIES = {
    "Equality": trjax.Equality(lambda p, *_: ROWS[:2] @ p - ROWS[:2, 0]),
    "Inequality": trjax.Inequality(lambda p, *_: ROWS @ p, lower=[1, 2, -9], upper=[1, 2, -1]),
    "Polyhedron": trjax.sets.Polyhedron(ROWS, [1, 2, -9], [1, 2, -1]),
    "Simplex": trjax.sets.Simplex(),
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("fit", "Equality"),
        ("likelihood", "Inequality"),
        ("fit", "Polyhedron"),
        ("likelihood", "Simplex"),
    ],
)
def test_equalities_count_once_and_inequalities_not_at_all(kind, name):
    designs = np.stack([DESIGN, DESIGN * [1, 1, 1, 0]])  # there only the sum determines the last
    found = jax.vmap(lambda each: solved(kind, each, constraints=EQUALITIES[name]))(designs)
    assert found.success.all()
    for design, covariance, cost in zip(designs, found.covariance, found.value, strict=True):
        close(covariance, expected(kind, design, cost, scipy.linalg.null_space(ROWS[:1])))


@pytest.mark.thorough
def test_a_curved_equality_adds_its_curvature_to_a_likelihood():
    # Von Mises's likelihood is linear in the direction, and its angle has variance 1 / |pull|.
    pull, circle = np.array([30.0, 40]), trjax.Equality(lambda p: p @ p - 1)
    found = trjax.minimize(lambda p: -pull @ p, [1, 0], constraints=circle, errors=True)
    close(found.covariance, np.outer([-0.8, 0.6], [-0.8, 0.6]) / 50)


@pytest.mark.thorough
def test_a_hessian_that_is_not_positive_gives_no_finite_error():
    quadratic = lambda p, matrix: p @ matrix @ p / 2 + p.sum()
    matrices = np.stack(
        [scipy.linalg.block_diag(x, 4) for x in ([[0, 1], [1, 1]], np.diag([-1, 1]))]
    )
    solve = lambda matrix: trjax.minimize(
        quadratic, np.ones(3), matrix, lower=0, upper=2, errors=True
    )
    close(jax.vmap(solve)(1.0 * matrices).errors, [[np.inf, np.inf, 0.5], [np.inf, 1, 0.5]])


@pytest.mark.thorough
@kinds
def test_float32_in_plain_xla_and_without_nan(kind, monkeypatch):
    monkeypatch.setenv("TRJAX_NATIVE", "0")
    design = np.c_[DESIGN, 3 * DESIGN[:, 0]]
    with jax.debug_nans(True):
        found = solved(kind, np.float32(design), np.float32(Y), np.float32)
    assert found.errors.dtype == np.float32 and np.isinf(found.errors[::4]).all()
    close(found.covariance[1:4, 1:4], expected(kind, design, found.value)[1:4, 1:4], 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["linear", "soft_l1", None])
def test_derivatives_of_errors_beside_a_failed_lane(loss):
    t = np.linspace(0, 3, 12)
    curves = np.stack([np.exp(-t) + 0.05 * Y, np.nan * t])

    def error(shared, y):
        gaps = lambda p: (p[0] * jnp.exp(-p[1] * t ** shared[0]) - y) / shared[1]
        if loss is None:
            return trjax.minimize(lambda p: gaps(p) @ gaps(p), [1, 1], errors=True).errors[1]
        return trjax.least_squares(gaps, [1, 1], loss=loss, errors=True).errors[1]

    both, shared = jax.jit(jax.vmap(error, (None, 0))), np.array([1.0, 0.1])
    first = lambda shared: both(shared, curves)[0]
    close(jax.grad(first)(shared), central_difference(first, shared, 1e-5), 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [40, 320, 1010])
def test_larger_fits_with_a_variable_that_has_no_effect(size):
    weights = np.r_[np.ones(size - 1), 0]
    noise = np.random.default_rng(1).normal(size=(2, size))
    gaps = lambda p: [weights * p - noise[0], jnp.diff(p[:-1]) - noise[1, 2:]]
    found = trjax.least_squares(gaps, np.zeros(size), errors=True)
    design = np.r_[np.eye(size, size - 1), np.diff(np.eye(size - 1), axis=0)]
    variances = np.diag(np.linalg.inv(design.T @ design)) * 2 * found.value / (size - 1)
    close(found.errors, np.r_[variances**0.5, np.inf])
    assert (found.covariance is None) == (size > 1000)


@pytest.mark.thorough
def test_modules_complex_numbers_and_many_starts():
    data = Y[:6] + 1j * Y[6:]
    problem = trjax.Problem.least_squares(lambda p: p["z"] - data)
    found = trjax.multistart(problem, {"z": np.array([0j, 1])}, errors=True)
    close(found.errors["z"], np.sqrt(2 * found.value / 10 / 6) * (1 + 1j))
    assert list(found.to_pandas())[:4] == ["z.real", "z.real_error", "z.imag", "z.imag_error"]


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("True or False", {"errors": np.ones(3)}),
        ("equalities", {"errors": True, "constraints": trjax.sets.Projection(lambda p: p)}),
        ("curve_fit also takes", {"loss": "poisson"}),
    ],
)
def test_mistakes_are_named(words, keywords):
    with pytest.raises((TypeError, ValueError), match=words):
        trjax.least_squares(jnp.sin, np.ones(2), **keywords)
