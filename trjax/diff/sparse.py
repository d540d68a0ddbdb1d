"""The linear solve of an implicit derivative, preconditioned by a sparse factorisation.

The factor is of a slightly shifted matrix, and for a fit of J^T J, so it is not the answer itself.
"""

from typing import Any

import jax.numpy as jnp

from ..control import when
from ..linalg.arithmetic import Flag, Vector, all_finite, epsilon, finite_part, largest
from ..linalg.minimum_residual import minimum_residual
from ..linalg.quadratic import Operator
from ..linalg.residuals import Effort, conjugate_residuals
from ..problem.lagrangian import Sum, Weighted
from ..problem.problem import FlatProblem
from ..run.operation import as_constant
from ..sparse.matrix import scaled
from ..sparse.system import if_available, unit_rows

_SHIFT = 0.75  # as a power of the precision, and relative to the diagonal
_REMEMBERED, _MOST_ITERATIONS = 8, 100


def solve_sparse(
    problem: FlatProblem, unknowns: Vector, unit: Vector, product: Operator, right: Vector
) -> Vector:
    """`product` is with the KKT matrix scaled by `unit`, which is zero for the fixed unknowns."""

    def direct(inputs: Any) -> tuple[Vector, Flag]:
        right, precision = inputs[3], epsilon(unknowns)
        effort = Effort(precision**0.75, precision**0.25, _REMEMBERED, _MOST_ITERATIONS)
        found = conjugate_residuals(product, _preconditioner(*inputs[:3]), right, effort)
        solved = largest(product(found) - right) <= precision ** (1 / 3) * largest(right)
        return found, solved | ~all_finite(right)

    attempt = lambda: as_constant(direct, (problem, unknowns, unit, right))
    unsolved = lambda: (right, jnp.asarray(False))
    found, solved = if_available(problem.structure.factoriser, attempt, unsolved)
    # Where a singular system has no solution, this finds that of least squares.
    return when(~solved, lambda: minimum_residual(product, jnp.where(solved, 0, right)), found)


def _preconditioner(problem: FlatProblem, unknowns: Vector, unit: Vector) -> Operator:
    structure, objective, rows = problem.structure, problem.objective, problem.rows
    size = len(unknowns) - (0 if rows is None else len(rows))
    x, multipliers = jnp.split(unknowns, [size])
    if rows is not None:
        objective = Sum(objective, Weighted(rows, jnp.where(unit[size:] != 0, multipliers, 0)))
    hessian = structure.matrix(objective, x, objective.hessian_operator(x))
    hessian = hessian.finite().scaled(unit[:size])
    hessian = hessian.plus(epsilon(x) ** _SHIFT * jnp.abs(hessian.diagonal))
    if rows is None:
        return structure.curvature(hessian.plus(hessian.diagonal == 0)).solver()[1]

    system, columns = structure.system, jnp.pad(unit[:size], (0, structure.system.size - size))
    jacobian = structure.with_slacks(structure.values_and_jacobian(rows, x)[1])
    jacobian = jacobian.holding(finite_part(jacobian.values))
    jacobian, factors = unit_rows(scaled(jacobian, unit[size:], columns))
    curvature, weight = system.on_null_space(system.over_slacks(hessian), jacobian)
    solve = curvature.plus(curvature.matrix.diagonal[: system.size] == 0).solver()[1]

    def precondition(right: Vector) -> Vector:
        bottom = weight * factors * right[size:]
        squared = weight * jacobian.T.times(bottom * ~system.is_full)
        found = solve(jnp.append(jnp.pad(right[:size], (0, system.size - size)) + squared, bottom))
        return jnp.append(found[:size], weight * factors * found[system.size :])

    return precondition
