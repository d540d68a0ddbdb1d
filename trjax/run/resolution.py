"""Whether a fit has ended only because its solver could not resolve J^T J.

That matrix squares the condition number. So a step is sought from J itself, and tried.
"""

import jax.numpy as jnp

from ..control import when
from ..linalg.arithmetic import Flag, Matrix, Operator, Scalar, Vector, huge, norm, root, times
from ..linalg.gram import orthogonalise
from ..linalg.quadratic import Quadratic
from ..problem.problem import FlatProblem
from ..problem.structure import OfFit
from ..solvers.common.noise import rounding_error
from ..solvers.state import Outcome
from ..sparse.factoriser import if_available
from ..steps import CG
from ..steps.base import Request

_FINE = 0.75  # as a power of the precision
_WITH_FACTOR, _WITHOUT_FACTOR = 10, 2000  # the most products


def gains_by_qr(problem: FlatProblem, outcome: Outcome, rows: Matrix) -> Flag:
    """`rows` are the columns of J, with zeros for the variables that are held."""
    gradient = jnp.where(outcome.side == 0, outcome.point.gradient, 0)
    inverse = orthogonalise(rows, problem.precision).inverse
    step = -times(inverse.T, times(inverse, gradient))
    return _gains(problem, outcome, step, root(jnp.sum(rows * rows, axis=1)))


def gains_by_products(problem: FlatProblem, outcome: Outcome, wanted: Flag) -> Flag:
    """For a large fit. Products J^T (J v) keep the curvature that the matrix rounds away."""
    (x, value, gradient), unit = outcome.point, (outcome.side == 0) / outcome.scale

    def step_by(most: int, precondition: Operator | None, wanted: Flag) -> Vector:
        product, slope = problem.objective.gauss_newton_operator(x), unit * gradient
        quadratic = Quadratic(slope, lambda vector: unit * product(unit * vector))
        enough = problem.precision**_FINE * norm(slope)
        request = Request(jnp.full_like(value, huge(x) ** 0.5), wanted, 0 * value, enough)
        solver = CG(max_iterations=min(most, 2 * len(x) + 10))
        return unit * solver._solve(quadratic, request._replace(precondition=precondition)).step

    def with_factor() -> Vector:
        matrix = problem.structure.matrix(problem.objective, x).finite().scaled(unit)
        matrix = matrix.plus(problem.precision**_FINE * matrix.diagonal + (matrix.diagonal == 0))
        return step_by(_WITH_FACTOR, problem.structure.curvature(matrix).solver()[1], wanted)

    def without_factor() -> Vector:
        # That is as costly as the solve. It is done if the cost is so small beside the residuals'
        # terms that a move as long as x could change it unseen.
        terms = norm(outcome.scale * x)
        hidden = value <= problem.precision**_FINE * terms**2
        hidden &= value > _noise(problem, value, terms)
        return step_by(_WITHOUT_FACTOR, None, wanted & hidden)

    def gains() -> Flag:
        if isinstance(problem.structure, OfFit):
            step = if_available(problem.structure.factoriser, with_factor, without_factor)
        else:
            step = without_factor()
        return _gains(problem, outcome, step, outcome.scale)

    return when(wanted, gains, wanted)


def _gains(problem: FlatProblem, outcome: Outcome, step: Vector, lengths: Vector) -> Flag:
    """Whether `step` reaches a feasible and clearly lower point. `lengths` are J's columns'."""
    x, value, _ = outcome.point
    trial = jnp.where(problem.holds(x + step), x + step, x)
    noise = _noise(problem, value, norm(lengths * x) + norm(lengths * trial))
    gains = problem.value(trial) < value - noise
    return gains if problem.rows is None else gains & (problem.rows.violation(trial) == 0)


def _noise(problem: FlatProblem, value: Scalar, terms: Scalar) -> Scalar:
    error = rounding_error(terms, problem.precision)
    return problem.precision ** (1 / 3) * value + error * (root(value) + error)
