"""The variables' units. They only ever grow, towards a cap, so in the end they are fixed."""

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, largest
from ...problem.problem import FlatProblem
from ..common.constants import RECOMPUTED
from ..common.scaling import sizes_of
from .constants import GROWTH, LONG, NO_EFFECT_GROWTH, OUTGROWN, TINY, WEAK_EFFECT
from .poll import Polled
from .state import Rules, SearchState


def _within_ranges(problem: FlatProblem, sizes: Vector) -> Vector:
    if problem.region is None:
        return sizes
    ranges = problem.region.bounds.upper - problem.region.bounds.lower
    return jnp.where(ranges > 0, jnp.minimum(sizes, ranges), sizes)


def first_sizes(problem: FlatProblem, x: Vector) -> Vector:
    sizes = jnp.where(jnp.isfinite(x), jnp.abs(x), 0)
    # A projection leaves rounding errors where it means zero.
    known = sizes > (RECOMPUTED * problem.precision * largest(sizes) if problem.is_coupled else 0)
    return _within_ranges(problem, sizes_of(sizes, known))


def next_sizes(
    rules: Rules, problem: FlatProblem, state: SearchState, polled: Polled, x: Vector
) -> Vector:
    """They keep up with variables that have outgrown them, unless the user gave a first length."""
    if rules.initial is not None:
        return state.sizes
    larger = _for_weak_effects(problem, state.sizes, polled, state.length)
    sizes = jnp.where(polled.complete, larger, state.sizes)
    return jnp.where(jnp.abs(x) > OUTGROWN * sizes, _within_ranges(problem, jnp.abs(x)), sizes)


def _for_weak_effects(
    problem: FlatProblem, sizes: Vector, polled: Polled, length: Scalar
) -> Vector:
    """Larger units for variables whose steps had almost no effect, as a tiny start causes."""
    changes = jnp.where(jnp.isfinite(polled.changes), jnp.abs(polled.changes), jnp.inf)[:, None]
    moved = jnp.abs(polled.steps) > LONG * length
    effects = jnp.max(jnp.where(moved, changes, 0), axis=0)
    strongest = jnp.max(jnp.where(jnp.isfinite(effects), effects, 0))
    factor = jnp.where(effects < WEAK_EFFECT * jnp.minimum(length, 1) * strongest, GROWTH, 1.0)
    factor = jnp.where((effects <= polled.noise) & (length > LONG), NO_EFFECT_GROWTH, factor)
    flat = (strongest <= polled.noise) & (length > LONG)
    cap = jnp.full_like(sizes, jnp.maximum(jnp.max(sizes), flat | (jnp.max(sizes) > TINY)))
    grown = jnp.minimum(factor.astype(sizes.dtype) * sizes, _within_ranges(problem, cap))
    return jnp.maximum(sizes, jnp.where(jnp.any(moved, axis=0), grown, 0))
