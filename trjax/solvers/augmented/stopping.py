"""When the whole problem is solved, and when it cannot be.

The inner solver reports to the test of `tol=None`, and only the violation is added here.
"""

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
from ..common import convergence
from ..state import Verdict
from .constants import (
    BLURRED,
    GROWTH,
    MOST_FAILURES,
    PATIENCE,
    ROUGHLY_FEASIBLE,
    STAGNANT,
)
from .state import AugmentedState, penalty_of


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
    # New multipliers that the inner solver cannot tell from the last ones gain nothing.
    unmoved = (state.inner.status == Status.CONVERGED) & (state.inner.steps == 0)
    stuck = unmoved & (state.steps > 0)
    fine = convergence.is_feasible(relative_excess(problem, state), stuck, problem)
    return jnp.where(state.tol < 0, fine, within | (fine & (largest(excess) <= state.tol)))


def is_lost(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the subproblem is running away from the constraints."""
    excess = penalty_of(problem, state.outer).excess(state.values)
    far = largest(excess / state.outer.row_units) > state.outer.ceiling
    return (far | (state.inner.status == Status.UNBOUNDED)) & (
        relative_excess(problem, state) > ROUGHLY_FEASIBLE
    )


def is_outweighed(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the objective no longer counts beside the penalty."""
    outer, precision = state.outer, problem.precision
    violation = norm(penalty_of(problem, outer).excess(state.values) / outer.row_units)
    return (outer.penalty * violation**2 > precision**-0.5) | _is_exhausted(problem, state)


def has_escaped(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Along a constraint, rounding slows the steps long before the inner solver's own limit."""
    outer, inner = state.outer, state.inner
    rounding = problem.precision * outer.row_terms * largest(state.point.x)
    blurred = jnp.any(rounding > BLURRED * outer.row_units) & (inner.steps >= PATIENCE)
    return blurred & (state.point.value < 0) & (inner.status == Status.RUNNING)


def verdict(problem: FlatProblem, state: AugmentedState) -> Verdict:
    outer, inner, penalty = state.outer, state.inner.status, penalty_of(problem, state.outer)
    feasible, converged, stalled = (
        is_feasible(problem, state),
        inner == Status.CONVERGED,
        inner == Status.STALLED,
    )
    violation = largest(penalty.excess(state.values) / outer.row_units)
    distinct = relative_excess(problem, state) > problem.precision**0.5
    stagnant = (converged | stalled) & (violation > STAGNANT * outer.violation)
    stalled &= feasible | ((outer.failures >= MOST_FAILURES) & ~distinct)
    unbounded = (inner == Status.UNBOUNDED) | has_escaped(problem, state)
    return Verdict(
        converged=converged & feasible,
        stalled=stalled | (_is_exhausted(problem, state) & (inner != Status.RUNNING)),
        unbounded=unbounded & ~is_lost(problem, state),
        infeasible=stagnant & distinct & is_outweighed(problem, state),
        nonfinite=(inner == Status.NONFINITE) | ~all_finite(state.values),
    )


def _is_exhausted(problem: FlatProblem, state: AugmentedState) -> Flag:
    return state.outer.penalty > GROWTH / problem.precision
