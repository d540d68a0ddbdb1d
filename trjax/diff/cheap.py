"""The linear solve of an implicit derivative by products, with a sparse factor if there is one.

That factor is of a slightly shifted matrix, and for a fit of J^T J, so it is not the answer itself.
"""

import functools
from typing import Any

import jax.numpy as jnp

from ..control import when
from ..linalg.arithmetic import Flag, Vector, all_finite, epsilon, finite_part, largest, norm
from ..linalg.minimum_residual import minimum_residual
from ..linalg.quadratic import Operator, Quadratic
from ..linalg.residuals import Effort, conjugate_residuals
from ..problem.lagrangian import Sum, Weighted
from ..problem.problem import FlatProblem
from ..run.operation import as_constant
from ..sparse.factoriser import if_available
from ..sparse.matrix import scaled
from ..sparse.system import unit_rows
from ..steps import CG
from ..steps.base import Request

_SHIFT = 0.75  # as a power of the precision, and relative to the diagonal
_FINE, _FINER = 0.75, 0.85  # residuals, as powers of the precision
_REMEMBERED, _MOST_ITERATIONS = 8, 100


def solve_cheaply(
    problem: FlatProblem,
    unknowns: Vector,
    unit: Vector,
    dense: Operator | None,
    product: Operator,
    right: Vector,
) -> Vector:
    """`product` is with the KKT matrix scaled by `unit`, which is zero for the fixed unknowns.
    The `dense` solve, if there is one, serves wherever the cheap one might lose digits to it."""
    structure, precision = problem.structure, epsilon(unknowns)
    if structure is None and dense is None:
        return minimum_residual(product, right)

    def cheaply(inputs: Any) -> tuple[Vector, Flag]:
        right, goal = inputs[3], precision ** (_FINE if dense is None else _FINER)
        if structure is None:
            request = Request.within(jnp.full_like(right[0], jnp.inf), all_finite(right))
            request = request._replace(residual=goal * norm(right))
            found = CG()._solve(Quadratic(-right, product), request).step
        else:
            effort = Effort(goal, precision**0.25, _REMEMBERED, _MOST_ITERATIONS)
            found = conjugate_residuals(product, _preconditioner(*inputs[:3]), right, effort)
        allowed = precision ** (1 / 3 if dense is None else _FINE) * largest(right)
        return found, (largest(product(found) - right) <= allowed) | ~all_finite(right)

    attempt = lambda: as_constant(cheaply, (problem, unknowns, unit, right))
    unsolved = lambda: (right, jnp.asarray(False))
    found, solved = (
        if_available(structure.factoriser, attempt, unsolved) if structure else attempt()
    )
    # Where a singular system has no solution, either finds that of least squares.
    careful = dense or functools.partial(minimum_residual, product)
    return when(~solved, lambda: careful(jnp.where(solved, 0, right)), found)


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
