"""The models of the two subproblems, as dense matrices or as sparse ones."""

from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Matrix, Vector, diagonal_of, epsilon, largest, times
from ...linalg.quadratic import Quadratic
from ...problem.structure import OfProgram
from ...sparse.matrix import Sparse, Symmetric
from ...sparse.system import squared_lengths
from .constants import RIDGE


class DenseModels:
    def scaled(self, model: Any, widths: Vector, columns: int) -> Any:
        """The Hessian in the variables x / widths, with zeros for the slacks."""
        return jnp.pad(widths[:, None] * model.matrix * widths, (0, columns - len(widths)))

    def plus(self, matrix: Any, diagonal: Vector) -> Any:
        return matrix + diagonal * jnp.eye(len(diagonal), dtype=diagonal.dtype)

    def with_squares(self, slope: Vector, hessian: Any, rows: Any) -> Quadratic:
        """The curvature is `hessian` + rows^T rows."""
        square = times(rows.T, rows)
        ridge = epsilon(square) ** RIDGE * diagonal_of(square)
        return Quadratic.dense(slope, self.plus(square, ridge) + hessian)

    def on_null_space(self, slope: Vector, hessian: Any, space: Any) -> Quadratic:
        spanned: Matrix = times(space.basis.T, space.basis)
        projector = jnp.eye(len(slope), dtype=slope.dtype) - spanned
        matrix = times(projector, times(hessian, projector))
        filler = jnp.where(largest(hessian) > 0, largest(hessian), 1)
        return Quadratic.dense(slope, (matrix + matrix.T) / 2 + filler * spanned)


class SparseModels(DenseModels):
    def __init__(self, structure: OfProgram) -> None:
        self.structure, self.system = structure, structure.system

    def scaled(self, model: Any, widths: Vector, columns: int) -> Symmetric:
        return self.structure.over_slacks(model.sparse.matrix.scaled(widths))

    def plus(self, matrix: Symmetric, diagonal: Vector) -> Symmetric:
        return matrix.plus(diagonal)

    def with_squares(self, slope: Vector, hessian: Symmetric, rows: Sparse) -> Quadratic:
        hessian = hessian.plus(epsilon(slope) ** RIDGE * squared_lengths(rows.T))
        return Quadratic.of_sparse(slope, self.system.with_squares(hessian, rows))

    def on_null_space(self, slope: Vector, hessian: Symmetric, space: Any) -> Quadratic:
        return Quadratic.of_sparse(slope, self.system.on_null_space(hessian, space.rows)[0])
