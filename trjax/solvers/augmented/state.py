"""The state, and the subproblem that it defines."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import Scalar, Vector, huge, largest
from ...problem.lagrangian import Penalty, Sum
from ...problem.problem import FlatProblem
from ...variables.charts import Charts
from ..state import FlatState


class Outer(NamedTuple):
    """What stays fixed during a subproblem."""

    multipliers: Vector
    penalty: Scalar  # zero for the first evaluation, which finds the units
    row_units: Vector
    row_terms: Vector  # the size of the terms that each row sums, per size of x
    unit: Scalar  # the objective's
    anchor: Vector  # where the subproblem began
    violation: Scalar  # at the end of the last one
    ceiling: Scalar  # a violation above this means that the penalty is too weak
    failures: Int[Array, ""]
    charts: Charts | None = None  # that `anchor` is in

    @property
    def penalties(self) -> Vector:
        return self.penalty * self.unit / self.row_units / self.row_units


class AugmentedState(FlatState):
    inner: Any
    outer: Outer
    values: Vector  # of the rows

    @property
    def row_terms(self) -> Vector:
        """The size of the terms that each row sums."""
        return jnp.abs(self.values) + self.outer.row_terms * largest(self.point.x)


def first_outer(problem: FlatProblem, x: Vector) -> Outer:
    assert problem.rows is not None
    zero, zeros = jnp.zeros_like(x, shape=()), jnp.zeros_like(x, shape=len(problem.rows))
    far = zero + huge(x)
    count = zero.astype(jnp.int32)
    return Outer(zeros, zero, zeros + 1, zeros, zero + 1, x, far, far, count, problem.charts)


def penalty_of(problem: FlatProblem, outer: Outer) -> Penalty:
    assert problem.rows is not None
    return Penalty(problem.rows, outer.multipliers, outer.penalties)


def excess_of(problem: FlatProblem, state: AugmentedState) -> Vector:
    return penalty_of(problem, state.outer).excess(state.values)


def subproblem_of(problem: FlatProblem, outer: Outer) -> FlatProblem:
    objective = Sum(problem.objective, penalty_of(problem, outer))
    return dataclasses.replace(problem, objective=objective, rows=None)
