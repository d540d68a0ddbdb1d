"""Eigenvalues, singular values, QR and complex solves, against NumPy and their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from trjax.kernel import Unsupported

from .compare import assert_same, check, in_kernel, in_scalar_kernel, kernel_of

thorough = lambda *values: pytest.param(*values, marks=pytest.mark.thorough)
adjoint = lambda x: x.conj().mT


def drawn(shape, dtype="float64", seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def awkward(shape, dtype):
    """Random, of low rank, with repeated and close values, graded, and at extreme scales."""
    a, limits = drawn((4, *shape), dtype), np.finfo(dtype)
    eye, grades = np.eye(*shape), np.geomspace(1, limits.eps**2, shape[1])
    rank_one = a[0][:, :1] * a[0][:1]
    special = [
        0 * eye,
        eye,
        eye[::-1],
        1 + 0 * eye,
        rank_one,
        eye + limits.eps * a[1],
        a[2] * grades,
    ]
    special += [
        eye + rank_one,
        a[0] * (np.arange(shape[1]) > 0),
        a[0] * limits.tiny**0.5 + (eye * grades == 1),
    ]
    return np.array([*a, *special, a[3] * (limits.max / 200), a[3] * (limits.tiny * 1e9)], dtype)


def widened(x):
    return x.astype(np.result_type(x, "f8"))


def assert_close(found, exact, matrices=None):
    """To rounding, at the size of each of the `matrices`, or of one."""
    size = 1 if matrices is None else abs(matrices).max((-2, -1))
    errors = abs(found - exact).reshape(len(found), -1).max(1, initial=0)
    allowed = 8 * max(found.shape[1:]) * np.finfo(found.dtype).eps * size
    assert (errors <= allowed).all(), errors / allowed


def assert_orthonormal(columns):
    assert_close(adjoint(columns) @ columns, np.eye(columns.shape[-1]))


@pytest.mark.parametrize(
    ("order", "dtype"),
    [
        *((1, "float64"), (3, "float64"), (4, "complex64"), (9, "complex128"), (10, "float32")),
        *(thorough(n, dtype) for n in (2, 5, 8, 20) for dtype in ("float32", "complex128")),
        thorough(24, "float64"),
    ],
)
def test_eigh(order, dtype):
    a = awkward((order, order), dtype)
    a = a / 2 + adjoint(a) / 2
    values, vectors = in_kernel(jnp.linalg.eigh, a)
    assert_close(values, np.linalg.eigvalsh(widened(a)), a * order**0.5)
    assert_close(vectors * values[:, None] @ adjoint(vectors), a, a)
    assert_orthonormal(vectors)
    assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("lower", [True, thorough(False)])
def test_eigh_reads_one_triangle_of_each_matrix(lower):
    a = drawn((3, 2, 2, 3, 3), "complex128")
    a[..., *((0, 2) if lower else (2, 0))] = np.nan
    vectors, values = in_kernel(
        lambda a: lax.linalg.eigh(a, lower=lower, symmetrize_input=False), a
    )
    exact = np.linalg.eigh(a, "L" if lower else "U")
    assert_same(
        [values, abs(adjoint(vectors) @ exact[1])], [exact[0], np.eye(3) + 0 * a.imag], 50, 1.0
    )


def test_some_of_the_eigenvalues():
    a = drawn((3, 4, 4))
    a += a.mT
    vectors, values = in_kernel(lambda a: lax.linalg.eigh(a, subset_by_index=(1, 3)), a)
    assert_close(values, np.linalg.eigvalsh(a)[:, 1:3], a)
    assert_close(a @ vectors, vectors * values[:, None], a)


SHAPES = [
    *(((4, 2), "float64"), ((2, 3), "complex64"), ((9, 9), "float32")),
    *(thorough(s, t) for s in [(1, 1), (1, 5), (5, 5), (40, 3)] for t in ("float32", "complex128")),
    *(thorough(shape, "float64") for shape in [(20, 20), (3, 90), (11, 10)]),
]


@pytest.mark.parametrize(("shape", "dtype"), SHAPES)
@pytest.mark.parametrize("full", [True, thorough(False)])
def test_svd(shape, dtype, full):
    a, count = awkward(shape, dtype), min(shape)
    both = lambda a: (*jnp.linalg.svd(a, full), jnp.linalg.svdvals(a))
    left, values, right, alone = in_kernel(both, a)
    assert (left.shape[2], right.shape[1]) == (shape if full else (count, count))
    for each in values, alone:
        assert_close(each, np.linalg.svdvals(widened(a)), a * max(shape) ** 0.5)
    assert_close(left[..., :count] * values[:, None] @ right[:, :count], a, a)
    assert_orthonormal(left)
    assert_orthonormal(adjoint(right))
    assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize(("shape", "dtype"), SHAPES)
@pytest.mark.parametrize("mode", ["reduced", thorough("complete")])
def test_qr(shape, dtype, mode):
    a = awkward(shape, dtype)
    q, r = in_kernel(lambda a: jnp.linalg.qr(a, mode), a)
    assert_close(q @ r, a, a)
    assert_orthonormal(q)
    assert not np.tril(r, -1).any()
    # With LAPACK's signs, where rounding does not decide them.
    for found, exact in zip((q, r), np.linalg.qr(widened(a[:7]), mode), strict=True):
        np.testing.assert_allclose(found[:7], exact, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float64", thorough("complex128")])
def test_the_other_forms_of_qr(dtype):
    def function(a, b):
        packed, weights = jnp.linalg.qr(a, "raw")
        products = [
            lax.linalg.ormqr(packed.mT, weights, b if left else b.mT, left=left, transpose=adjoint)
            for left, adjoint in ((True, True), (False, True), (False, False))
        ]
        pivoted = jax.scipy.linalg.qr(a, pivoting=True)
        return (
            packed,
            weights,
            lax.linalg.householder_product(packed.mT, weights),
            products,
            pivoted,
        )

    check(function, drawn((3, 2, 4, 3), dtype), drawn((3, 2, 4, 2), dtype, 1), ulps=50, scale=1.0)


@pytest.mark.parametrize("order", [3, thorough(1), thorough(9)])
def test_what_is_not_finite_gives_nan_and_leaves_other_lanes_alone(order):
    function = lambda a: (jnp.linalg.eigh(a), jnp.linalg.svd(a), jnp.linalg.qr(a)[1][-1, -1])
    a = drawn((5, order, order))
    clean = in_kernel(function, a)
    a[:3, -1, 0] = np.nan, np.inf, -np.inf
    for found, before in zip(*map(jax.tree.leaves, (in_kernel(function, a), clean)), strict=True):
        assert np.isnan(found[:3]).all()
        np.testing.assert_array_equal(found[3:], before[3:])


@pytest.mark.thorough
@pytest.mark.parametrize("order", [3, 10])
@pytest.mark.parametrize("run", [in_scalar_kernel, lambda *x: in_kernel(*x, is_short=True)])
def test_outside_a_batch_and_with_more_unrolled(order, run):
    a = drawn((2, order, order))
    function = lambda m: lambda a: (m.eigvalsh(a + a.mT), m.svdvals(a), m.qr(a))
    assert_same(run(function(jnp.linalg), a), function(np.linalg)(a), 100, 1.0)


@pytest.mark.parametrize("dtype", ["complex64", thorough("float32"), thorough("float64")])
def test_entries_whose_squares_underflow_leave_the_vectors_orthogonal(dtype):
    exponents = np.random.default_rng(0).uniform(0, 0.8, (20_000, 3, 3))
    a = (drawn(exponents.shape, dtype) * float(np.finfo(dtype).tiny) ** exponents).astype(dtype)
    (_, vectors), (left, _, right) = in_kernel(lambda a: (jnp.linalg.eigh(a), jnp.linalg.svd(a)), a)
    for each in vectors, left, right:
        assert_orthonormal(each)


def _levels(a):
    values, vectors = jnp.linalg.eigh(a[:3] + 1j * a[1:])
    return values + abs(vectors[0]) ** 2


# None of these depends on the signs of the vectors.
USES = {
    "eigvalsh": lambda a: jnp.linalg.eigvalsh(a[:3]),
    "hermitian": _levels,
    "least squares": lambda a: jnp.linalg.lstsq(a, a[:, 0] ** 2)[0],
    "pinv": jnp.linalg.pinv,
    "norms": lambda a: jnp.linalg.norm(a, 2) + jnp.linalg.norm(a, "nuc") + jnp.linalg.cond(a),
    "qr": lambda a: jnp.vstack(jnp.linalg.qr(a)),
    "expm": lambda a: jax.scipy.linalg.expm(a[:2, :2]),
    "propagator": lambda a: jax.scipy.linalg.expm(1j * a[:2, :2]).real,
    "tridiagonal": lambda a: lax.linalg.tridiagonal_solve(*a.T, a**2),
}


@pytest.mark.parametrize("name", [x if x == "eigvalsh" else thorough(x) for x in USES])
def test_derivatives(name):
    def function(p, a):
        value = lambda p: USES[name](a + p[0] * a**2 + p[1] * a[::-1])
        total = lambda p: jnp.sum(jnp.sin(value(p)))
        return value(p), jax.jacfwd(value)(p), jax.grad(total)(p), jax.hessian(total)(p)

    check(function, 0.1 * drawn((3, 2)), drawn((3, 4, 3), seed=1), ulps=1e5, scale=1.0)


@pytest.mark.thorough
def test_least_squares_of_deficient_rank():
    a, b = drawn((3, 7, 2)) @ drawn((3, 2, 4), seed=1), drawn((3, 7))
    x, _, rank, _ = in_kernel(jnp.linalg.lstsq, a, b)
    np.testing.assert_allclose(x, [np.linalg.lstsq(*each)[0] for each in zip(a, b, strict=True)])
    assert rank.tolist() == [2, 2, 2]


@pytest.mark.parametrize("order", [3, thorough(1), thorough(10)])
def test_complex_solves(order):
    def function(a, b):
        positive = a @ adjoint(a) + order * jnp.eye(order)
        factors = jax.scipy.linalg.lu_factor(a)
        return {
            "cholesky": jnp.linalg.cholesky(positive),
            "indefinite": jnp.linalg.cholesky(-positive),
            "both sides": jax.scipy.linalg.solve(positive, b, assume_a="pos"),
            "lu": factors,
            "adjoint": jax.scipy.linalg.lu_solve(factors, b, trans=2),
            "conjugate": lax.linalg.triangular_solve(positive, b.T, conjugate_a=True),
        }

    a, b = drawn((3, order, order), "complex128"), drawn((3, order, 2), "complex128", 1)
    check(function, a, b, ulps=200, scale=1.0)


@pytest.mark.parametrize(
    ("order", "dtype"), [(50, "float64"), thorough(1, "float64"), thorough(4, "complex128")]
)
def test_tridiagonal_solve(order, dtype):
    bands, right = drawn((4, 3, order), dtype), drawn((4, order, 2), dtype, 1)
    bands[:, 0, 0] = bands[:, 2, -1] = np.nan  # they lie outside the matrix
    bands[0, 1, 0] *= order == 1  # which needs an exchange of rows
    bands[-1, :, -1] = 0
    found = in_kernel(lambda bands, b: lax.linalg.tridiagonal_solve(*bands, b), bands, right)
    for (below, diagonal, above), b, x in zip(bands[:-1], right, found, strict=False):
        matrix = np.diag(below[1:], -1) + np.diag(diagonal) + np.diag(above[:-1], 1)
        np.testing.assert_allclose(x, scipy.linalg.solve(matrix, b), rtol=1e-10)
    assert np.isnan(found[-1]).all()


@pytest.mark.parametrize("function", [jnp.linalg.eigh, jnp.linalg.svd, jnp.linalg.qr])
def test_a_large_matrix_is_left_to_lapack(function):
    with pytest.raises(Unsupported, match="too large to gain"):
        kernel_of(function, [np.ones((1, 40, 40))])
