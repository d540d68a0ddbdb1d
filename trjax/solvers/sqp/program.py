"""The nonlinear program: min f(x) with c(x) - s = 0 and limits on z = (x, s).

Every row has a slack, which for an equality is fixed. Sets become rows too. So that they hold at
every evaluation, the functions are evaluated at the projection of x and continued linearly.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Matrix, Scalar, Vector, times
from ...linalg.row_space import RowSpace, row_space
from ...linalg.saddle_point import Factoring, condensed
from ...models import Newton
from ...problem.autodiff import Directions
from ...problem.constraints import Rows
from ...problem.lagrangian import Sum, Weighted
from ...problem.objective import Objective
from ...problem.problem import FlatProblem
from ...sets.bounds import Bounds
from ...sets.intersection import Group
from ...tracing.closures import Closed
from ...tracing.equations import is_constant
from ..state import Point
from .constants import MANY_VARIABLES


class Sample(NamedTuple):
    """The functions and their first derivatives at a point."""

    point: Point
    values: Vector
    jacobian: Any  # dense or sparse

    def slope(self, multipliers: Vector, weight: Scalar) -> Vector:
        """The Lagrangian's gradient, where the objective has this `weight`."""
        return weight * self.point.gradient + times(self.jacobian.T, multipliers)

    def values_at(self, x: Vector) -> Vector:
        return self.values + times(self.jacobian, x - self.point.x)


class _DenseMatrices(NamedTuple):
    """What `structure.OfProgram` offers for a sparse program."""

    rows: int
    slacks: int

    def blank_jacobian(self, x: Vector) -> Matrix:
        return jnp.zeros_like(x, shape=(self.rows, len(x)))

    def values_and_jacobian(self, rows: Rows, x: Vector) -> tuple[Vector, Matrix]:
        return rows.values_and_jacobian(x)

    def with_slacks(self, jacobian: Matrix) -> Matrix:
        """The derivative of c(x) - s."""
        return jnp.hstack([jacobian, -jnp.eye(self.rows, self.slacks, dtype=jacobian.dtype)])

    def row_space(self, matrix: Matrix) -> RowSpace:
        return row_space(matrix)

    def factoring(self, hessian: Any, rows: Matrix, corner: Vector) -> Factoring:
        return condensed(hessian, rows, corner)


Form = Literal["general", "linear rows", "quadratic"]  # the last has linear rows too


class Program:
    def __init__(self, problem: FlatProblem, x: Vector, form: Form = "general") -> None:
        self.problem, self.size, self.form = problem, len(x), form
        self.rows = _with_sets(problem, x) if problem.is_coupled else problem.rows
        self.row_limits = Bounds.absent(x[:0]) if self.rows is None else self.rows.limits
        self.bounds = Bounds.absent(x) if problem.region is None else problem.region.bounds
        self.limits = self.bounds.joined(self.row_limits)
        self.count = len(self.row_limits.lower)
        self.from_sets = self.count - (0 if problem.rows is None else len(problem.rows))
        # A step has entries for x and for the slacks that may move.
        self.columns = self.size + (0 if self.rows is None else self.rows.ranges)
        self.size_ratio = max(self.size / MANY_VARIABLES, 1)
        # The barrier's force grows with the inequalities for each variable.
        self.crowding = max((self.columns - self.size) / self.size, 1)
        self.matrices = problem.structure or _DenseMatrices(self.count, self.columns - self.size)
        self.has_barrier = problem.region is not None or self.columns > self.size

    def sample(self, x: Vector, last: Any = None, is_first: Any = None) -> Sample:
        """Linear rows keep the `last` Jacobian, unless this `is_first`."""
        gradient, value = self.problem.objective.gradient_and_value(x)
        if self.rows is None:
            return Sample(Point(x, value, gradient), x[:0], self.matrices.blank_jacobian(x))
        both = functools.partial(self.matrices.values_and_jacobian, self.rows, x)
        if self.form == "general":
            return Sample(Point(x, value, gradient), *both())
        jacobian = when(is_first, lambda: both()[1], last)
        return Sample(Point(x, value, gradient), self.rows.function(x), jacobian)

    def lagrangian(self, multipliers: Vector, weight: Scalar | float) -> Objective:
        if self.rows is None:
            return self.problem.objective
        return Sum(self.problem.objective, Weighted(self.rows, multipliers), weight)

    def padded(self, step: Vector) -> Vector:
        """With zeros for the entries of z that it lacks."""
        return jnp.pad(step, (0, self.size + self.count - len(step)))


def form_of(problem: Any, model: Any, x: Vector) -> Form:
    """Which of its matrices are the same everywhere, as far as its traced program shows."""
    objective, rows = problem.objective, problem.rows
    if problem.charts is not None or problem.black_boxes or not rows.first.forward:
        return "general"
    if not is_constant(lambda x, vector: jax.jvp(rows.function, (x,), (vector,))[1], x):
        return "general"
    product = lambda x, vector: model.curvature(objective, x, None)(vector)
    return "quadratic" if isinstance(model, Newton) and is_constant(product, x) else "linear rows"


def has_rows(problem: FlatProblem, x: Vector) -> bool:
    """Whether each of the problem's sets is given by smooth conditions."""
    body = None if problem.region is None else problem.region.body
    return body is None or body._conditions(x) is not None


def _with_sets(problem: FlatProblem, x: Vector) -> Rows:
    assert problem.region is not None and isinstance(problem.region.body, Group)
    body, rows = problem.region.body, problem.rows
    limits = body._conditions(x)[1]
    if rows is None:
        function, both = Closed(lambda x: body._conditions(x)[0], x), Directions()
        return Rows(function, limits, (), (), len(limits.lower), both, both)
    function = Closed(lambda x: jnp.concatenate([body._conditions(x)[0], rows.function(x)]), x)
    ranges = len(limits.lower) + rows.ranges
    return Rows(function, limits.joined(rows.limits), (), (), ranges, rows.first, rows.second)
