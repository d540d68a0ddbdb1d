"""When the whole problem is solved, and when it cannot be.

The inner solver reports to the test of `tol=None`, and only the violation is added here.
"""

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, all_finite, divide, largest, norm
from ...problem.problem import FlatProblem
from ...status import Status
from ..common import convergence
from ..state import Verdict
from .constants import GROWTH, LARGE_ROUNDING, MANY_STEPS, MOST_FAILURES, ROUGHLY_FEASIBLE, STAGNANT
from .state import AugmentedState, excess_of, penalty_of


def row_residual(problem: FlatProblem, values: Vector, multipliers: Vector) -> Scalar:
    """The rows' share of the KKT residual: violation and complementarity."""
    assert problem.rows is not None
    below, above = problem.rows.limits.gaps(values, jnp.ones_like(values))
    return largest(jnp.clip(multipliers, below, above))


def relative_excess(problem: FlatProblem, state: AugmentedState) -> Scalar:
    outer, excess = state.outer, jnp.abs(excess_of(problem, state))
    floor = jnp.where(outer.penalty > 0, problem.precision**0.25 * outer.row_units, 0)
    return largest(divide(excess, state.row_terms + floor, jnp.sign(excess)))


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


def is_diverging(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the subproblem's iterates diverge from the constraints."""
    far = largest(excess_of(problem, state) / state.outer.row_units) > state.outer.ceiling
    far |= state.inner.status == Status.UNBOUNDED
    return far & (relative_excess(problem, state) > ROUGHLY_FEASIBLE)


def penalty_dominates(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Whether the objective no longer counts beside the penalty."""
    outer, precision = state.outer, problem.precision
    violation = norm(excess_of(problem, state) / outer.row_units)
    return (outer.penalty * violation**2 > precision**-0.5) | _is_penalty_at_limit(problem, state)


def _is_unbounded_on_rows(problem: FlatProblem, state: AugmentedState) -> Flag:
    """Along a constraint, rounding slows the steps long before the inner solver's own limit."""
    outer, inner = state.outer, state.inner
    rounding = problem.precision * outer.row_terms * largest(state.point.x)
    is_rounded = jnp.any(rounding > LARGE_ROUNDING * outer.row_units) & (inner.steps >= MANY_STEPS)
    return is_rounded & (state.point.value < 0) & (inner.status == Status.RUNNING)


def verdict(problem: FlatProblem, state: AugmentedState) -> Verdict:
    outer, inner, feasible = state.outer, state.inner.status, is_feasible(problem, state)
    converged, stalled = inner == Status.CONVERGED, inner == Status.STALLED
    violation = largest(excess_of(problem, state) / outer.row_units)
    infeasible = relative_excess(problem, state) > problem.precision**0.5
    stagnant = (converged | stalled) & (violation > STAGNANT * outer.violation)
    stalled &= feasible | ((outer.failures >= MOST_FAILURES) & ~infeasible)
    unbounded = (inner == Status.UNBOUNDED) | _is_unbounded_on_rows(problem, state)
    return Verdict(
        converged=converged & feasible,
        stalled=stalled | (_is_penalty_at_limit(problem, state) & (inner != Status.RUNNING)),
        unbounded=unbounded & ~is_diverging(problem, state),
        infeasible=stagnant & infeasible & penalty_dominates(problem, state),
        nonfinite=(inner == Status.NONFINITE) | ~all_finite(state.values),
    )


def _is_penalty_at_limit(problem: FlatProblem, state: AugmentedState) -> Flag:
    return state.outer.penalty > GROWTH / problem.precision
