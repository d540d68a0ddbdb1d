"""The variables' units. They only ever grow, towards a cap, so in the end they are fixed."""

import jax.numpy as jnp

from ...linalg.arithmetic import Matrix, Scalar, Vector, largest
from ...problem.problem import FlatProblem
from ..common.constants import RECOMPUTED
from ..common.scaling import sizes_of
from .constants import BOOST, FAINT, LONG, OUTGROWN, SILENT_BOOST, TINY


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


def boosted(
    problem: FlatProblem,
    sizes: Vector,
    steps: Matrix,
    changes: Vector,
    length: Scalar,
    noise: Scalar,
) -> Vector:
    """Larger units for variables whose steps had almost no effect, as a tiny start causes."""
    changes = jnp.where(jnp.isfinite(changes), jnp.abs(changes), jnp.inf)[:, None]
    moved = jnp.abs(steps) > LONG * length
    effects = jnp.max(jnp.where(moved, changes, 0), axis=0)
    strongest = jnp.max(jnp.where(jnp.isfinite(effects), effects, 0))
    factor = jnp.where(effects < FAINT * jnp.minimum(length, 1) * strongest, BOOST, 1.0)
    factor = jnp.where((effects <= noise) & (length > LONG), SILENT_BOOST, factor)
    flat = (strongest <= noise) & (length > LONG)
    cap = _within_ranges(
        problem, jnp.full_like(sizes, jnp.maximum(jnp.max(sizes), flat | (jnp.max(sizes) > TINY)))
    )
    grown = jnp.where(
        jnp.any(moved, axis=0), jnp.minimum(factor.astype(sizes.dtype) * sizes, cap), 0
    )
    return jnp.maximum(sizes, grown)


def following(problem: FlatProblem, sizes: Vector, x: Vector) -> Vector:
    """Units that keep up with variables that have outgrown them."""
    return jnp.where(jnp.abs(x) > OUTGROWN * sizes, _within_ranges(problem, jnp.abs(x)), sizes)
