"""The Hessian of a quadratic model, in each form that it can have. A sparse one is in `sparse/`.

A step asks the form to scale, restrict, multiply and factorise itself, and never which form it is.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Tree,
    Vector,
    diagonal_of,
    dot,
    epsilon,
    largest,
    matmul,
    mirrored,
    times,
)
from .cholesky import Factorisation, cholesky
from .gram import shifted
from .probing import diagonal_size


class Curvature(abc.ABC):
    """A symmetric matrix B. Unless a form knows better, its methods use only products."""

    is_convex: ClassVar[bool] = False  # B is positive semidefinite by construction

    @abc.abstractmethod
    def __call__(self, vector: Vector) -> Vector:
        """B v."""

    def dense(self, like: Vector) -> "Dense":
        return Dense(jax.vmap(self)(jnp.eye(len(like), dtype=like.dtype)))

    def scaled(self, unit: Vector) -> "Curvature":
        """diag(unit) B diag(unit)."""
        return Products(lambda vector: unit * self(unit * vector))

    def restricted(self, free: Vector) -> "Curvature":
        """To the variables at which `free` is one. The others get a positive diagonal."""
        return Products(lambda vector: jnp.where(free > 0, self(free * vector), vector))

    def on_face(self, tangent: Operator, slope: Vector, flat: bool) -> tuple[Vector, "Curvature"]:
        """J slope and `face_matrix`, for the derivative J of a projection onto a convex set."""

        def product(vector: Vector) -> Vector:
            image = tangent(vector)
            rest = vector - image
            return tangent(self(image) + rest) + _filler(slope, flat) * rest

        return tangent(tangent(slope)) if flat else tangent(slope), Products(product)

    def diagonal(self, like: Vector) -> Vector:
        """About |B_ii|."""
        return diagonal_size(self, jnp.ones_like(like), jnp.asarray(True))

    def dependent(self, least: Vector) -> Bool[Array, " n"] | bool:
        """The variables that are known to have a pivot of at most `least`."""
        return False


class Products(Curvature):
    """An operator. `diagonal` is an estimate of |B_ii|, if there is one."""

    def __init__(self, product: Operator, diagonal: Vector | None = None) -> None:
        self._product, self._diagonal = product, diagonal

    def __call__(self, vector: Vector) -> Vector:
        return self._product(vector)

    def diagonal(self, like: Vector) -> Vector:
        return super().diagonal(like) if self._diagonal is None else self._diagonal


class Explicit(Curvature):
    """A form whose entries are known, so that it can be factorised."""

    @abc.abstractmethod
    def __abs__(self) -> "Explicit": ...

    @abc.abstractmethod
    def __mul__(self, factor: Scalar) -> Self:
        """By a number that is not negative."""

    @abc.abstractmethod
    def without_derivatives(self) -> "Explicit": ...

    @abc.abstractmethod
    def plus(self, diagonal: Vector) -> "Explicit": ...

    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]:
        """For Gershgorin's discs: each row's 1-norm and diagonal entry, or safe stand-ins."""

    @abc.abstractmethod
    def factorise(self, shift: Vector) -> Factorisation:
        """B + diag(shift)."""

    @abc.abstractmethod
    def padded(self, size: int) -> "Explicit":
        """With zeros for further variables, such as slacks."""

    @abc.abstractmethod
    def with_squares(self, rows: Any, ridge: float) -> "Explicit":
        """B + A^T A, where the diagonal of A^T A is raised by the share `ridge`."""

    @abc.abstractmethod
    def on_null_space(self, space: Any) -> "Explicit":
        """B on the null space of some rows, such that steps stay in it."""

    def if_factorisable(self, use: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
        """`use()`, unless the platform lacks what a fast factorisation needs."""
        return use()

    def is_semidefinite(self, tolerance: float) -> Flag:
        """Whether that is known, to within this share of each row."""
        return jnp.asarray(False)

    def curves_down(self, step: Vector, precision: float) -> Flag:
        """Whether `step` is a direction of clearly negative curvature."""
        terms = dot(jnp.abs(step), abs(self)(jnp.abs(step)))
        return dot(step, self(step)) < -(precision**0.5) * terms


class Dense(Explicit):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def __call__(self, vector: Vector) -> Vector:
        return times(self.matrix, vector)

    def __abs__(self) -> "Dense":
        return Dense(jnp.abs(self.matrix))

    def __mul__(self, factor: Scalar) -> Any:
        return Dense(factor * self.matrix)

    def dense(self, like: Vector) -> "Dense":
        return self

    def without_derivatives(self) -> "Dense":
        return Dense(jax.lax.stop_gradient(self.matrix))

    def diagonal(self, like: Vector) -> Vector:
        return jnp.abs(diagonal_of(self.matrix))

    def scaled(self, unit: Vector) -> "Dense":
        return Dense(unit[:, None] * unit * self.matrix)

    def plus(self, diagonal: Vector) -> "Dense":
        return Dense(self.matrix + jnp.where(np.eye(len(self.matrix), dtype=bool), diagonal, 0))

    def restricted(self, free: Vector) -> "Dense":
        kept = Dense(free[:, None] * self.matrix * free)
        return kept.plus((1 - free) * kept._height())

    def on_face(self, tangent: Operator, slope: Vector, flat: bool) -> tuple[Vector, Curvature]:
        jacobian = Products(tangent).dense(slope).matrix
        matrix = face_matrix(jacobian, self.matrix, _filler(slope, flat))
        return times(jacobian, slope), Dense(matrix)

    def bounds(self) -> tuple[Vector, Vector]:
        return jnp.sum(jnp.abs(self.matrix), axis=1), diagonal_of(self.matrix)

    def factorise(self, shift: Vector) -> Factorisation:
        return Factorisation(*cholesky(self.plus(shift).matrix)[:3])

    def padded(self, size: int) -> "Dense":
        return Dense(jnp.pad(self.matrix, (0, size - len(self.matrix))))

    def with_squares(self, rows: Matrix, ridge: float) -> "Dense":
        square = times(rows.T, rows)
        return Dense(Dense(square).plus(ridge * diagonal_of(square)).matrix + self.matrix)

    def on_null_space(self, space: Any) -> "Dense":
        spanned = times(space.basis.T, space.basis)
        projector = jnp.eye(len(spanned), dtype=spanned.dtype) - spanned
        matrix = times(projector, times(self.matrix, projector))
        return Dense((matrix + matrix.T) / 2 + self._height() * spanned)

    def is_semidefinite(self, tolerance: float) -> Flag:
        rows = self.bounds()[0]
        unit = 1 / jnp.sqrt(jnp.where(rows > 0, rows, 1))
        return self.scaled(unit).factorise(jnp.full_like(rows, tolerance)).definite

    def _height(self) -> Scalar:
        return jnp.where(largest(self.matrix) > 0, largest(self.matrix), 1)


class Factored(Dense):
    """B = F F^T, where the triangle F has half the digits of B's condition number.

    Where a row of F is zero, `matrix` may have a diagonal entry all the same.
    """

    is_convex: ClassVar[bool] = True

    def __init__(self, factor: Matrix, matrix: Matrix | None = None) -> None:
        self.factor = factor
        self.matrix = mirrored(times(factor, factor.T)) if matrix is None else matrix

    def __call__(self, vector: Vector) -> Vector:
        return times(self.factor, times(self.factor.T, vector))

    def __mul__(self, factor: Scalar) -> "Factored":
        return Factored(jnp.sqrt(factor) * self.factor, factor * self.matrix)

    def scaled(self, unit: Vector) -> "Factored":
        return Factored(unit[:, None] * self.factor)

    def restricted(self, free: Vector) -> "Factored":
        return Factored(free[:, None] * self.factor, super().restricted(free).matrix)

    def factorise(self, shift: Vector) -> Factorisation:
        return shifted(self.matrix, self.factor, shift)

    def dependent(self, least: Vector) -> Bool[Array, " n"]:
        return diagonal_of(self.factor) ** 2 <= least


def face_matrix(jacobian: Matrix, hessian: Matrix, filler: float) -> Matrix:
    """J H J + J - J J, with the curvature `filler` for the moves that J ignores. The last two
    terms are the curvature of the boundary, times its multiplier."""
    rest = jnp.eye(len(jacobian), dtype=jacobian.dtype) - jacobian
    matrix = matmul(jacobian, matmul(hessian, jacobian) + rest) + filler * rest
    return (matrix + matrix.T) / 2


def _filler(like: Vector, flat: bool) -> float:
    """On a curved face it also acts on the moves along the face, so there it is small."""
    return 1.0 if flat else epsilon(like) ** 0.5
