"""The inverse of a matrix of information, on the free directions that it determines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..control import needs_care, reversible, when
from ..options import LARGEST_DENSE_DEFAULT
from .arithmetic import Matrix, Vector, diagonal_of, divide, dot, entry, matmul, root, times
from .cholesky import cholesky
from .gram import orthogonalise, shortest_combination
from .row_space import row_space

Flags = Bool[Array, " n"]

# As powers of the precision, with ones on the matrix's diagonal:
_WEAK = 0.5  # beyond this inverse, Cholesky's has lost too many digits
_FLAT = 0.75  # the curvature of a Hessian that counts as none
_MARGIN = 10  # by which a share in a null vector must exceed its own rounding error


class Inverse(NamedTuple):
    """It is half^T half, in the rows and columns that are not `undetermined`."""

    half: Matrix
    undetermined: Flags
    rank: Array

    def matrix(self) -> Matrix:
        return times(self.half.T, self.half)


class _Free(NamedTuple):
    """The free directions, in variables that are scaled by `unit`."""

    unit: Vector  # zero for a fixed variable
    normals: Matrix | None  # orthonormal, or zero

    def along(self, columns: Matrix) -> Matrix:
        if self.normals is None:
            return columns
        return columns - times(self.normals.T, times(self.normals, columns))

    def complement(self) -> Matrix:
        """The projector onto the other directions."""
        fixed = (self.unit == 0) * jnp.eye(len(self.unit), dtype=self.unit.dtype)
        return fixed if self.normals is None else fixed + times(self.normals.T, self.normals)

    def restricted(self, matrix: Matrix) -> Matrix:
        scaled = self.unit[:, None] * matrix * self.unit
        return self.along(self.along(scaled).T) + self.complement()

    def unscaled(self, found: Inverse) -> Inverse:
        rank = found.rank - jnp.round(jnp.sum(diagonal_of(self.complement())))
        half = self.along(found.half.T).T * self.unit
        return Inverse(half, found.undetermined & (self.unit != 0), lax.stop_gradient(rank))


def _free_directions(diagonal: Vector, free: Flags, normals: Matrix | None) -> _Free:
    lengths = lax.stop_gradient(root(jnp.abs(diagonal)))
    if normals is None:
        return _Free(free * divide(1.0, lengths, 1.0), None)
    # A variable without information of its own gets its unit from the equalities that it is in.
    sizes = lax.stop_gradient(jnp.abs(normals := jnp.where(free, normals, 0)))
    shares = divide(sizes, jnp.max(sizes * divide(1.0, lengths), axis=1, keepdims=True))
    unit = free * divide(1.0, jnp.where(lengths > 0, lengths, jnp.max(shares, axis=0)), 1.0)
    return _Free(unit, row_space(normals * unit).basis)


def invert_products(rows: Matrix, free: Flags, normals: Matrix | None, precision: float) -> Inverse:
    """Of rows rows^T, as accurately as by QR. Moves along `normals` are not free."""
    rows = jnp.where(free[:, None], rows, 0)
    products = times(rows, rows.T)
    space = _free_directions(diagonal_of(products), free, normals)
    scaled = lambda: jnp.hstack([space.along(space.unit[:, None] * rows), space.complement()])

    def carefully() -> Inverse:
        found = orthogonalise(whole := scaled(), precision)
        combinations = found.inverse + jnp.diag(jnp.all(whole == 0, axis=1))
        half = jnp.where(found.vanished[:, None], 0, found.inverse)
        errors = shortest_combination(precision) ** 2 * jnp.sum(half**2, axis=0)
        return _with_null_vectors(half, combinations, found.vanished, errors)

    if len(rows) <= LARGEST_DENSE_DEFAULT:
        return space.unscaled(_by_cholesky(space.restricted(products), carefully, precision))
    return space.unscaled(_by_qr(scaled().T, carefully, precision))


def invert_symmetric(
    matrix: Matrix, free: Flags, normals: Matrix | None, precision: float
) -> Inverse:
    """A direction in which it is not positive counts as undetermined."""
    matrix = jnp.where(free[:, None] & free, matrix, 0)
    space = _free_directions(diagonal_of(matrix), free, normals)
    matrix = space.restricted(matrix)
    return space.unscaled(_by_cholesky(matrix, lambda: _eliminated(matrix, precision), precision))


def _regular(half: Matrix) -> Inverse:
    return Inverse(half, jnp.zeros(len(half), bool), jnp.asarray(len(half), half.dtype))


def _by_cholesky(matrix: Matrix, carefully: Callable[[], Inverse], precision: float) -> Inverse:
    with reversible():
        factor = cholesky(matrix)
        half = factor.forward(jnp.eye(len(matrix), dtype=matrix.dtype))
    sound = factor.definite & jnp.all(jnp.sum(half**2, axis=0) < precision**-_WEAK)
    return when(needs_care(~sound), carefully, _regular(half))


def _by_qr(columns: Matrix, carefully: Callable[[], Inverse], precision: float) -> Inverse:
    """For many columns it is far quicker than Gram-Schmidt, but it cannot pass a dependent one."""
    identity = jnp.eye(len(columns), columns.shape[1], dtype=columns.dtype)

    def half_of(columns: Matrix) -> Matrix:
        upper = jnp.linalg.qr(columns, mode="r")
        return lax.linalg.triangular_solve(upper, identity[: len(upper)], left_side=True).T

    squares = jnp.sum(half_of(lax.stop_gradient(columns)) ** 2, axis=1)
    sound = jnp.all(squares * shortest_combination(precision) ** 2 < 1)
    return when(~sound, carefully, _regular(half_of(jnp.where(sound, columns, identity))))


def _eliminated(matrix: Matrix, precision: float) -> Inverse:
    """Gaussian elimination that passes over each pivot which is not clearly positive."""
    places, flat = jnp.arange(len(matrix)), precision**_FLAT

    def clear(place: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rest, combinations, pivots = carry
        row, combination = entry(rest, place), entry(combinations, place)
        pivot = entry(row, place)
        pivot = jnp.where(pivot > flat * dot(combination, combination), pivot, 0)
        factors = (jnp.where(places > place, row, 0) * divide(1.0, pivot))[:, None]
        pivots = jnp.where(places == place, pivot, pivots)
        return rest - factors * row, combinations - factors * combination, pivots

    start = matrix, jnp.eye(len(matrix), dtype=matrix.dtype), jnp.zeros_like(matrix[0])
    rest, combinations, pivots = lax.fori_loop(0, len(matrix), clear, start)
    half = combinations * divide(1.0, root(pivots))[:, None]
    inverse = lax.stop_gradient(matmul(half.T, half))
    # A pivot that was passed over may still be tied to later variables, as at a saddle.
    combinations += jnp.where(places > places[:, None], rest, 0)
    return _with_null_vectors(half, combinations, pivots == 0, flat**2 * jnp.sum(inverse**2, 0))


def _with_null_vectors(half: Matrix, vectors: Matrix, is_null: Flags, errors: Vector) -> Inverse:
    """`errors` are the squares of those that rounding leaves in a unit null vector."""
    squares = lax.stop_gradient(vectors) ** 2
    touched = squares > _MARGIN**2 * errors * jnp.sum(squares, axis=1, keepdims=True)
    rank = jnp.sum(~is_null, dtype=half.dtype)
    return Inverse(half, jnp.any(is_null[:, None] & touched, axis=0), rank)
