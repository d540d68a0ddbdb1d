"""The linear solve in the derivative of a root, which is with the Jacobian itself."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..linalg.arithmetic import Matrix, Operator, Vector, divide, epsilon, huge, largest, times
from ..linalg.square import balanced, equilibrated, solve_by_factors, solve_by_residuals
from ..linalg.symmetric import or_nan
from ..problem.equations import Equations
from ..run.operation import as_constant

_FINE = 0.75  # the residual of an iterative solve, as a power of the precision
_SWEEPS = 20  # its most iterations for each variable

Data = tuple[Equations, Vector, Bool[Array, " n"], Vector]  # x, its free entries, and their scale


def solve_with_matrix(data: Data, right: Vector, strict: bool) -> Vector:
    def invert(data: Data) -> tuple[Any, ...]:
        equations, x, free, scale = data
        sizes = jnp.where(scale < huge(x) / 2, 1 / scale, 0)
        jacobian = jnp.where(free, equations.residuals_and_jacobian(x)[1], 0)
        weights, matrix, is_empty = balanced(jacobian, sizes)
        columns = divide(1.0, jnp.max(jnp.abs(matrix), axis=0), 1.0)
        matrix *= columns
        inverse = solve_by_factors(matrix, jnp.eye(len(x), dtype=x.dtype))[0]
        return weights, jnp.where(is_empty, 0, columns), matrix, inverse

    weights, columns, matrix, inverse = as_constant(invert, data)

    def solver(matrix: Matrix, inverse: Matrix) -> Any:
        def solve(_: Operator, right: Vector) -> Vector:
            first = times(inverse, right)
            found = first + times(inverse, right - times(matrix, first))
            if strict:
                found = or_nan(lambda vector: times(matrix, vector), right, found)
                found = jnp.where(jnp.any(data[2] & (columns == 0)), jnp.nan, found)
            return jnp.where(is_finite | strict, found, 0)

        return solve

    # Only higher derivatives read this second copy. Otherwise the compiler drops it.
    is_finite = largest(inverse) + largest(matrix) < jnp.inf
    varying = weights[:, None] * data[0].residuals_and_jacobian(data[1])[1] * columns
    varying = jnp.where(columns == 0, matrix, varying)
    solvers = solver(matrix, inverse), solver(matrix.T, inverse.T)
    return columns * lax.custom_linear_solve(lambda v: times(varying, v), weights * right, *solvers)


def solve_with_products(data: Data, right: Vector, strict: bool) -> Vector:
    def solver(transposes: bool) -> Any:
        def in_kernel(inputs: tuple[Data, Vector]) -> Vector:
            (equations, x, free, _), right = inputs
            product, transposed = equations.products(x, free)
            rows, columns = equilibrated(product, transposed, x)
            if transposes:
                product, transposed, rows, columns = transposed, product, columns, rows
                right = jnp.where(free, right, 0)
            forward = lambda vector: rows * product(columns * vector)
            backward = lambda vector: columns * transposed(rows * vector)
            effort = epsilon(x) ** _FINE, _SWEEPS
            found = solve_by_residuals(forward, backward, rows * right, *effort)
            if strict:
                return columns * or_nan(forward, rows * right, found)
            return jnp.where(jnp.isfinite(found) | ~jnp.isfinite(right), columns * found, 0)

        return lambda _, right: as_constant(in_kernel, (data, right))

    equations, x, free, _ = data
    product = equations.products(x, free)[0]
    return jnp.where(free, lax.custom_linear_solve(product, right, solver(False), solver(True)), 0)
