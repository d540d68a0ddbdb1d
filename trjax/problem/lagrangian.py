"""Objectives that include the constraints."""

import jax.numpy as jnp

from ..linalg.arithmetic import Matrix, Scalar, Vector, divide, dot
from ..linalg.quadratic import Operator
from ..tracing.closures import Closed
from .constraints import Rows
from .objective import Objective


class _OfRows(Objective):
    rows: Rows
    multipliers: Vector

    def programs(self) -> tuple[Closed, ...]:
        return (self.rows.function,)


class Weighted(_OfRows):
    """multipliers . c(x)"""

    def __init__(self, rows: Rows, multipliers: Vector) -> None:
        self.first, self.second = rows.first, rows.second
        self.rows, self.multipliers = rows, multipliers

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return dot(self.multipliers, self.rows.function(x)), None


class Penalty(_OfRows):
    """The term of Rockafellar (1973), which needs no slacks."""

    penalties: Vector

    def __init__(self, rows: Rows, multipliers: Vector, penalties: Vector) -> None:
        self.first, self.second = rows.first, rows.second
        self.rows, self.multipliers, self.penalties = rows, multipliers, penalties

    def excess(self, values: Vector) -> Vector:
        """c - s for the best slack s."""
        shift = divide(self.multipliers, self.penalties)
        slack = self.rows.limits.clip(values + shift)
        return jnp.where(self._is_inactive(values), -shift, values - slack)

    def estimates(self, values: Vector) -> Vector:
        """The multipliers with which the Lagrangian has this term's gradient."""
        moved = self.multipliers + self.penalties * self.excess(values)
        return jnp.where(self._is_inactive(values), 0, moved)

    def _is_inactive(self, values: Vector) -> Vector:
        shifted, limits = values + divide(self.multipliers, self.penalties), self.rows.limits
        return (shifted > limits.lower) & (shifted < limits.upper)

    def of_values(self, values: Vector) -> Scalar:
        excess = self.excess(values)
        return dot(excess, self.multipliers + self.penalties * excess / 2)

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return self.of_values(self.rows.function(x)), None


class Sum(Objective):
    """weight * base + term. Gauss-Newton applies to the base, and the term keeps its curvature."""

    base: Objective
    term: Objective
    weight: Scalar | float

    def __init__(self, base: Objective, term: Objective, weight: Scalar | float = 1.0) -> None:
        self.first, self.second = base.first.meet(term.first), base.second.meet(term.second)
        self.base, self.term, self.weight = base, term, weight

    @property
    def has_residuals(self) -> bool:
        return self.base.has_residuals

    def programs(self) -> tuple[Closed, ...]:
        return self.base.programs() + self.term.programs()

    def value_and_aux(self, x: Vector) -> tuple[Scalar, object]:
        value, aux = self.base.value_and_aux(x)
        return self.weight * value + self.term.value(x), aux

    def with_constraints(self, x: Vector, product: Operator) -> Operator:
        term = self.term.hessian_operator(x)
        return lambda vector: self.weight * product(vector) + term(vector)

    def hessian_operator(self, x: Vector) -> Operator:
        return self.with_constraints(x, self.base.hessian_operator(x))

    def gauss_newton(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        pairs = zip(self.base.gauss_newton(x), self.term.expansion(x), strict=True)
        value, gradient, matrix = (self.weight * base + term for base, term in pairs)
        return value, gradient, matrix

    def gauss_newton_operator(self, x: Vector) -> Operator:
        return self.with_constraints(x, self.base.gauss_newton_operator(x))


class Saddle(Objective):
    """f(x) + y . (c(x) - targets), over x and y in one vector. An answer is stationary in both."""

    base: Objective
    rows: Rows
    targets: Vector

    def __init__(self, base: Objective, rows: Rows, targets: Vector) -> None:
        self.first, self.second = base.first.meet(rows.first), base.second.meet(rows.second)
        self.base, self.rows, self.targets = base, rows, targets

    def programs(self) -> tuple[Closed, ...]:
        return (*self.base.programs(), self.rows.function)

    def value_and_aux(self, both: Vector) -> tuple[Scalar, None]:
        x, multipliers = jnp.split(both, [len(both) - len(self.rows)])
        return self.base.value(x) + dot(multipliers, self.rows.function(x) - self.targets), None
