"""The directions of a poll, and evaluating along them within the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...linalg.arithmetic import Flag, Matrix, Scalar, Vector, all_finite
from ...linalg.cone import generators, most_rays, positions
from ...problem.problem import FlatProblem
from .constants import LEAST_CAPACITY, SHORTEST
from .constraints import Constraints
from .state import Rules


class Poll(NamedTuple):
    steps: Matrix  # scaled, feasible, and zero in unused rows
    needed: Bool[Array, " steps"]  # the generators, on which the certificate rests
    sound: Flag  # they are all there, at full length

    @property
    def used(self) -> Bool[Array, " steps"]:
        return jnp.any(self.steps != 0, axis=1)


class Trials(NamedTuple):
    values: Vector  # infinite where a point failed or was not tried
    tried: Bool[Array, " steps"]

    @property
    def calls(self) -> Int[Array, ""]:
        return jnp.sum(self.tried, dtype=jnp.int32)


def make_poll(rules: Rules, constraints: Constraints, length: Scalar, reach: Scalar) -> Poll:
    """Generators of the cone of moves that keep clear of the constraints within `reach`."""
    size, outward = len(constraints.projector), constraints.outward(reach)
    if constraints.is_box:
        directions, overflow = (
            jnp.concatenate([constraints.normals, -constraints.normals]),
            jnp.asarray(False),
        )
        needed = ~jnp.any(outward != 0, axis=1)
        directions *= 1 if rules.normals else needed[:, None]
    else:
        capacity = rules.capacity or min(
            most_rays(len(outward), size), max(LEAST_CAPACITY, 4 * size)
        )
        rays, lines, overflow = generators(outward, constraints.projector, max(capacity, size))
        directions = jnp.concatenate([lines, -lines, rays] + [outward] * rules.normals)
        needed = jnp.arange(len(directions)) < 2 * size + len(rays)
    shares = constraints.longest(length * directions)
    # Only rounding can stop a generator short of the working set's edge.
    blocked = jnp.any(needed & (shares * length < 0.5 * jnp.minimum(reach, length)))
    shares = jnp.where(needed | (shares >= SHORTEST), shares, 0)
    return Poll(length * shares[:, None] * directions, needed, ~overflow & ~blocked)


def points_of(problem: FlatProblem, x: Vector, sizes: Vector, steps: Matrix) -> Matrix:
    """The points that feasible steps reach: exactly on a bound, if they reach one."""
    points = x + sizes * steps
    if problem.region is None:
        return points
    lower, upper = problem.region.bounds.lower, problem.region.bounds.upper
    error = 8 * jnp.finfo(x.dtype).eps * jnp.abs(sizes * steps)
    return jnp.where(
        points <= lower + error, lower, jnp.where(points >= upper - error, upper, points)
    )


def evaluate(
    problem: FlatProblem,
    x: Vector,
    points: Matrix,
    wanted: Bool[Array, " steps"],
    budget: Int[Array, ""],
    width: int,
    enough: Scalar,
    first: Array | int = 0,
) -> Trials:
    """The wanted points from number `first` on, `width` at a time, until one is below `enough`."""
    order = (jnp.arange(len(points), dtype=jnp.int32) + first) % len(points)
    wanted = (wanted & jax.vmap(all_finite)(points))[order]
    total = jnp.minimum(jnp.sum(wanted, dtype=jnp.int32), budget)
    # Every slot is computed, so a dead one gets a feasible point, or one that a black box skips.
    filler = problem.unless(jnp.asarray(True), x)
    running = lambda trials: (trials.calls < total) & ~jnp.any(trials.values < enough)

    def more(trials: Trials) -> Trials:
        live = running(trials) & (trials.calls + jnp.arange(width) < total)
        picks = order[positions(wanted, trials.calls, width)]
        values = jax.vmap(problem.objective.value)(jnp.where(live[:, None], points[picks], filler))
        hits = (picks == jnp.arange(len(points))[:, None]) & live
        found = jnp.min(jnp.where(hits & jnp.isfinite(values), values, jnp.inf), axis=1)
        return Trials(jnp.minimum(trials.values, found), trials.tried | jnp.any(hits, axis=1))

    untried = Trials(jnp.full(len(points), jnp.inf, x.dtype), jnp.zeros(len(points), bool))
    return lax.while_loop(running, more, untried)
