"""When the whole problem is solved, and when it cannot be."""

import dataclasses

import jax.numpy as jnp

from ...linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    all_finite,
    divide,
    largest,
    norm,
)
from ...problem.problem import FlatProblem
from ...status import Status
from .records import AugmentedState, penalty_of

_MOST_FAILURES = 4  # subproblems in a row that stall without lowering the violation


def unmet_by_rows(problem: FlatProblem, values: Vector, multipliers: Vector) -> Scalar:
    """The rows' share of the KKT residual: violation and complementarity."""
    assert problem.rows is not None
    below, above = problem.rows.limits.gaps(values, jnp.ones_like(values))
    return largest(jnp.clip(multipliers, below, above))


def relative_excess(problem: FlatProblem, state: AugmentedState) -> Scalar:
    outer = state.outer
    terms = jnp.abs(state.values) + outer.row_terms * largest(state.point.x)
    terms += jnp.where(outer.penalty > 0, problem.precision**0.25 * outer.row_units, 0)
    excess = jnp.abs(penalty_of(problem, outer).excess(state.values))
    return largest(divide(excess, terms, jnp.sign(excess)))


def is_feasible(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the rows and their multipliers pass the final test."""
    penalty = penalty_of(problem, state.outer)
    excess, multipliers = jnp.abs(penalty.excess(state.values)), penalty.estimates(state.values)
    within = largest(excess * jnp.maximum(jnp.abs(multipliers), 1)) <= state.tol
    fine = relative_excess(problem, state) <= problem.precision**0.75
    return jnp.where(state.tol < 0, fine, within | (fine & (largest(excess) <= state.tol)))


def is_lost(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the subproblem is running away from the constraints."""
    excess = penalty_of(problem, state.outer).excess(state.values)
    far = largest(excess / state.outer.row_units) > state.outer.ceiling
    return (far | (state.inner.status == Status.UNBOUNDED)) & (
        relative_excess(problem, state) > 1e-6
    )


def is_outweighed(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the objective no longer counts beside the penalty."""
    outer, precision = state.outer, problem.precision
    violation = norm(penalty_of(problem, outer).excess(state.values) / outer.row_units)
    return (outer.penalty * violation**2 > precision**-0.5) | (outer.penalty > 10 / precision)


def with_verdict(problem: FlatProblem, state: AugmentedState) -> AugmentedState:
    outer, inner, penalty = state.outer, state.inner.status, penalty_of(problem, state.outer)
    feasible, exhausted = is_feasible(problem, state), outer.penalty > 10 / problem.precision
    settled = (inner == Status.CONVERGED) | (inner == Status.STALLED)
    stagnant = largest(penalty.excess(state.values) / outer.row_units) > 0.999 * outer.violation
    distinct = relative_excess(problem, state) > problem.precision**0.5
    infeasible = settled & stagnant & distinct & is_outweighed(problem, state)
    # Along a constraint, rounding slows the steps long before the inner solver's own limit.
    blurred = problem.precision * outer.row_terms * largest(state.point.x) > 0.1 * outer.row_units
    escaped = jnp.any(blurred) & (state.inner.steps >= 50) & (state.point.value < 0)
    unbounded = (inner == Status.UNBOUNDED) | (escaped & (inner == Status.RUNNING))

    stalled = (inner == Status.STALLED) & (
        feasible | ((outer.failures >= _MOST_FAILURES) & ~distinct)
    )
    status = jnp.where(
        stalled | (exhausted & (inner != Status.RUNNING)), Status.STALLED, Status.RUNNING
    )
    status = jnp.where(infeasible, Status.INFEASIBLE, status)
    status = jnp.where(unbounded & ~is_lost(problem, state), Status.UNBOUNDED, status)
    status = jnp.where((inner == Status.CONVERGED) & feasible, inner, status)
    status = jnp.where(
        (inner == Status.NONFINITE) | ~all_finite(state.values), Status.NONFINITE, status
    )
    unmet = unmet_by_rows(problem, state.values, penalty.estimates(state.values))
    return dataclasses.replace(
        state,
        optimality=jnp.maximum(state.inner.optimality, unmet),
        status=jnp.where(state.status == Status.RUNNING, status, state.status).astype(jnp.int32),
    )
