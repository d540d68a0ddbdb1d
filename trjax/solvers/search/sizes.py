"""The variables' units. They only ever grow, towards a cap, so in the end they are fixed."""

import jax.numpy as jnp

from ...linalg.arithmetic import Matrix, Scalar, Vector, divide, largest
from ...problem.problem import FlatProblem


def _within_ranges(problem: FlatProblem, sizes: Vector) -> Vector:
    if problem.region is None:
        return sizes
    ranges = problem.region.bounds.upper - problem.region.bounds.lower
    return jnp.where(ranges > 0, jnp.minimum(sizes, ranges), sizes)


def first_sizes(problem: FlatProblem, x: Vector) -> Vector:
    sizes = jnp.where(jnp.isfinite(x), jnp.abs(x), 0)
    # A projection leaves rounding errors where it means zero.
    known = sizes > (100 * problem.precision * largest(sizes) if problem.is_coupled else 0)
    typical = divide(jnp.sum(sizes), jnp.sum(known, dtype=x.dtype), 1.0)
    return _within_ranges(problem, jnp.where(known, sizes, typical))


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
    moved = jnp.abs(steps) > 0.1 * length
    effects = jnp.max(jnp.where(moved, changes, 0), axis=0)
    strongest = jnp.max(jnp.where(jnp.isfinite(effects), effects, 0))
    factor = jnp.where(effects < 1e-2 * jnp.minimum(length, 1) * strongest, 10.0, 1.0)
    factor = jnp.where((effects <= noise) & (length > 0.1), 1e3, factor)
    flat = (strongest <= noise) & (length > 0.1)
    cap = _within_ranges(
        problem, jnp.full_like(sizes, jnp.maximum(jnp.max(sizes), flat | (jnp.max(sizes) > 1e-3)))
    )
    grown = jnp.where(
        jnp.any(moved, axis=0), jnp.minimum(factor.astype(sizes.dtype) * sizes, cap), 0
    )
    return jnp.maximum(sizes, grown)


def following(problem: FlatProblem, sizes: Vector, x: Vector) -> Vector:
    """Units that keep up with variables that have outgrown them."""
    return jnp.where(jnp.abs(x) > 4 * sizes, _within_ranges(problem, jnp.abs(x)), sizes)
