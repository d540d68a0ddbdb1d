"""The directions of a poll, and evaluating along them within the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...linalg.arithmetic import Flag, Matrix, Scalar, Vector, all_finite, largest
from ...linalg.cone import generators, most_rays, positions
from ...problem.problem import FlatProblem
from ..common.noise import rounding_error
from .constants import LEAST_CAPACITY, SHORTEST, STREAK
from .constraints import Constraints, constraints_at
from .state import Rules, SearchState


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


class Best(NamedTuple):
    x: Vector
    value: Scalar
    calls: Int[Array, ""]  # that finding it took


class Polled(NamedTuple):
    best: Best
    winner: Int[Array, ""]
    steps: Matrix
    changes: Vector  # of the value; they mean nothing unless the poll is complete
    spread: Scalar  # the largest of them
    noise: Scalar  # their rounding error
    complete: Flag
    certifies: Flag  # every generator of the cone gave a value
    is_void: Flag  # no step did


def poll_at(rules: Rules, problem: FlatProblem, state: SearchState) -> tuple[Constraints, Poll]:
    """Generators of the epsilon-tangent cone, each with its longest feasible step."""
    constraints, length = constraints_at(problem, state.point.x, state.sizes), state.length
    epsilon = jnp.minimum(rules.max_epsilon / jnp.max(state.sizes), length)
    size, outward = len(constraints.projector), constraints.outward(epsilon)
    if constraints.is_box:
        directions = jnp.concatenate([constraints.normals, -constraints.normals])
        needed, overflow = ~jnp.any(outward != 0, axis=1), jnp.asarray(False)
        directions *= 1 if rules.normals else needed[:, None]
    else:
        usual = min(most_rays(len(outward), size), max(LEAST_CAPACITY, 4 * size))
        capacity = max(rules.capacity or usual, size)
        rays, lines, overflow = generators(outward, constraints.projector, capacity)
        directions = jnp.concatenate([lines, -lines, rays] + [outward] * rules.normals)
        needed = jnp.arange(len(directions)) < 2 * size + len(rays)
    shares = constraints.longest(length * directions)
    # Only rounding can stop a generator short of the working set's edge.
    blocked = jnp.any(needed & (shares * length < 0.5 * epsilon))
    shares = jnp.where(needed | (shares >= SHORTEST), shares, 0)
    return constraints, Poll(length * shares[:, None] * directions, needed, ~overflow & ~blocked)


def run_poll(
    rules: Rules, problem: FlatProblem, state: SearchState, poll: Poll, target: Scalar, live: Flag
) -> Polled:
    """A sequential poll stops at the first value below `target`."""
    (x, value, _), count = state.point, len(poll.steps)
    # A fresh state evaluates x itself, at the poll's call site.
    points = jnp.where(state.fresh, x, points_of(problem, x, state.sizes, poll.steps))
    wanted = live & jnp.where(state.fresh, jnp.arange(count) == 0, poll.used)
    # While model steps succeed, the slopes of a complete poll are worth more than the calls saved.
    needs_slopes = rules.model & (state.model.pays | (state.streak >= STREAK - 1))
    enough = jnp.where(bool(rules.sequential) & ~needs_slopes, target, -jnp.inf)
    width = 1 if rules.sequential else count if problem.is_black_box else min(4 * len(x), count)
    left = rules.budget - state.spent
    trials = evaluate(problem, x, points, wanted, left, width, enough, state.winner)
    winner = jnp.argmin(trials.values).astype(jnp.int32)
    complete = live & ~state.fresh & jnp.all(trials.tried == poll.used)
    centre = jnp.where(complete, value, 0)
    changes = trials.values - centre
    # A step that rounds to nothing, or a failed point, says nothing about the slope.
    informs = jnp.isfinite(trials.values) & jnp.any(points != x, axis=1)
    return Polled(
        Best(points[winner], trials.values[winner], trials.calls),
        winner,
        poll.steps,
        changes,
        spread=largest(jnp.where(jnp.isfinite(changes), changes, 0)),
        noise=rounding_error(jnp.abs(centre), problem.precision),
        complete=complete,
        certifies=poll.sound & jnp.all(informs | ~(poll.needed & poll.used)),
        is_void=~jnp.any(informs) & jnp.any(poll.used),
    )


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
    # Every slot is computed, so an unused one gets a feasible point, or one that a black box skips.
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
