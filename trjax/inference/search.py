"""One end of a profile-likelihood interval.

A variable is held at a distance from the answer, and the solver minimises over the others. The
root of the objective's rise is nearly linear in that distance, so a safeguarded secant method finds
where it meets the limit. All the solves of one end are one loop, and so one lane of a kernel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..control import when
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, first_of, root, select
from ..options import with_fields
from ..problem.problem import FlatProblem
from ..run.operation import planned
from ..run.plan import Loop
from ..sets.bounds import Bounds
from ..solvers import life_cycle
from ..solvers.life_cycle import Job, Run, Tolerance
from ..solvers.method import Method
from ..status import Status

_MOST_SOLVES, _MOST_STEPS = 150, 300
_LEAST_GROWTH, _MOST_GROWTH = 4, 32  # of the distance, until the limit is passed
_SHRINKING = 8  # of the distance, until a point within the limit is found
_ENOUGH = 0.01  # of the gap to the limit: a solve ends when its next step promises less


class Ray(NamedTuple):
    """The search along one variable, to one side. With no variable `held`, it is one solve."""

    solver: Method
    problem: FlatProblem
    x: Vector
    least: Scalar  # the objective there
    rise: Scalar  # of the objective, at the end
    held: Vector  # -1 or 1 at the variable, and zero at the others
    first: Scalar  # the distance to try first
    slope: Vector  # a guess at how all variables move with the distance

    @property
    def origin(self) -> Scalar:
        return jnp.sum(jnp.where(self.held != 0, self.x, 0))

    @property
    def bound(self) -> Scalar:
        bounds: Bounds = self.problem.region.bounds  # type: ignore[union-attr]
        return jnp.sum(first_of([self.held > 0, self.held < 0], [bounds.upper, bounds.lower]))

    @property
    def room(self) -> Scalar:
        return jnp.abs(self.bound - self.origin)

    @property
    def tolerance(self) -> Scalar:
        """Relative to the distance."""
        precision = self.problem.precision
        return precision ** (1 / 3) / 4 + divide(precision * jnp.abs(self.least), self.rise)

    def place(self, distance: Scalar) -> Scalar:
        inside = self.origin + jnp.sum(self.held) * distance
        return jnp.where(distance < self.room, inside, self.bound)

    def job(self, place: Scalar, start: Vector) -> Job:
        region: Any = self.problem.region
        sides = region.bounds.lower, region.bounds.upper
        bounds = Bounds(*(jnp.where(self.held != 0, place, side) for side in sides))
        problem = with_fields(self.problem, region=with_fields(region, bounds=bounds))
        tol = Tolerance(jnp.zeros_like(place), jnp.asarray(False))
        return Job(self.solver, problem, start, tol, jnp.asarray(_MOST_STEPS, jnp.int32))


class _Base(NamedTuple):
    """A solved point, from which the next start is predicted."""

    distance: Scalar
    x: Vector
    slope: Vector


class _Search(NamedTuple):
    run: Run
    distance: Scalar  # of that run
    solves: Int[Array, ""]
    inner: Scalar  # the greatest distance within the limit
    outer: Scalar  # the least that is not, or infinity
    outer_stands: Flag  # it is beyond the limit or infeasible, and no failure
    is_retry: Flag  # the run tries `outer` again, from close by
    last: tuple[Scalar, Scalar]  # the latest solved distance, and its gap
    base: _Base
    lowest: Scalar  # of all values
    end: Scalar
    arrived: Flag


class End(NamedTuple):
    place: Scalar  # NaN if it was not found
    arrived: Flag  # the objective meets the limit there
    lowest: Scalar  # of the values on the way
    x: Vector  # near the minimiser there


def find_end(ray: Ray) -> End:
    running = lambda ray, search: search.run.is_live
    options = None, not ray.problem.black_boxes, ray.solver._is_flat(ray.problem)
    finish = lambda ray, search: End(search.end, search.arrived, search.lowest, search.base.x)
    return planned(Loop(_begin, running, _advance, *options), finish, ray)()


def _begin(ray: Ray) -> _Search:
    zero, distance = jnp.zeros_like(ray.first), jnp.minimum(ray.first, ray.room)
    run = ray.job(ray.place(distance), ray.x + distance * ray.slope).begin()
    moves = (distance > 0) | jnp.all(ray.held == 0)
    return _Search(
        run=run._replace(left=jnp.where(moves & (ray.rise > 0), run.left, 0)),
        distance=distance,
        solves=zero.astype(jnp.int32),
        inner=zero,
        outer=zero + jnp.inf,
        outer_stands=zero > 0,
        is_retry=zero > 0,
        last=(zero, zero - 1),
        base=_Base(zero, ray.x, ray.slope),
        lowest=ray.least,
        end=ray.origin,
        arrived=zero > 0,
    )


def _advance(ray: Ray, search: _Search) -> _Search:
    job = ray.job(ray.place(search.distance), ray.x)
    run = job.advance(search.run)
    is_enough, promise = jnp.asarray(False), jnp.zeros_like(ray.rise)
    if ray.solver._is_flat(ray.problem):  # its model is exact, and its step goes to the minimiser
        state, promise = run.state, run.state.promise.decrease
        gap = jnp.abs(state.point.value - ray.least - ray.rise) + ray.tolerance * ray.rise
        is_whole = state.accepted & (state.length < state.radius / 2) & (promise >= 0)
        is_enough = (state.status == Status.RUNNING) & is_whole & (promise <= _ENOUGH * gap)
    later = search._replace(run=run)
    ended = search.run.is_live & (~run.is_live | is_enough)
    return when(ended, lambda: _after_solve(ray, job, later, is_enough, promise), later)


def _after_solve(ray: Ray, job: Job, search: _Search, is_enough: Flag, promise: Scalar) -> _Search:
    state, distance, precision = search.run.state, search.distance, ray.problem.precision
    x, value, _ = life_cycle.outcome(ray.solver, job.problem, state).point
    x, value = select(is_enough, (state.trial, state.point.value - promise), (x, value))
    solved = is_enough | (state.status == Status.CONVERGED)
    # Any feasible point within the limit shows that the minimum is within it too.
    is_feasible = (state.status <= Status.STALLED) | (state.status == Status.UNBOUNDED)
    is_feasible = solved | (is_feasible & (ray.problem.rows is None))
    within = is_feasible & (value < ray.least + ray.rise)
    known, is_barred = solved | within, state.status == Status.INFEASIBLE
    gap = root(divide(jnp.where(known, value, ray.least) - ray.least, ray.rise)) - 1

    inner = jnp.where(within, distance, search.inner)
    outer = jnp.where(within, jnp.where(search.is_retry, jnp.inf, search.outer), distance)
    outer_stands = jnp.where(within, search.outer_stands, solved | is_barred)
    (last_distance, last_gap), is_open = search.last, outer == jnp.inf
    secant = distance - divide(gap * (distance - last_distance), gap - last_gap)
    is_between, is_nearer = known & (inner < secant) & (secant < outer), abs(gap) < abs(last_gap)
    growth = jnp.clip(divide(distance, ray.first), _LEAST_GROWTH, _MOST_GROWTH)
    further = jnp.minimum(jnp.where(is_between, secant, jnp.inf), growth * distance)
    middle = jnp.where(inner > 0, jnp.sqrt(inner) * jnp.sqrt(outer), outer / _SHRINKING)
    is_quick = (abs(gap) < abs(last_gap) / 2) | (search.solves == 0)
    closer = jnp.where(is_between & is_quick, secant, middle)
    rounding = 4 * precision * (jnp.abs(ray.origin) + precision * ray.first)
    is_narrow = ~is_open & (outer - inner <= ray.tolerance * outer + rounding)
    following = jnp.minimum(first_of([is_open, is_narrow], [further, outer], closer), ray.room)

    # A poor start can spoil a solve, so `outer` counts only once it was tried from close by.
    is_final = search.is_retry & ~within
    is_far = distance * precision**0.5 > ray.first + jnp.abs(ray.origin)
    is_unbounded = within & is_open & (is_far | (distance >= ray.room))
    arrived = solved & (jnp.abs(gap) <= ray.tolerance)
    polished = jnp.where(is_between & (abs(secant - distance) < distance / 16), secant, distance)
    end = first_of(
        [arrived, is_unbounded | (is_final & (outer >= ray.room)), is_final & outer_stands],
        [ray.place(polished), ray.bound, ray.place(inner)],
        jnp.nan,
    )
    ends = arrived | is_unbounded | is_final | (search.solves >= _MOST_SOLVES)

    slope = divide(x - search.base.x, distance - search.base.distance)
    base = select(within | (solved & is_nearer), _Base(distance, x, slope), search.base)
    start = base.x + (following - base.distance) * base.slope
    run = ray.job(ray.place(following), start).begin()
    return _Search(
        run=run._replace(left=jnp.where(ends | jnp.all(ray.held == 0), 0, run.left)),
        distance=following,
        solves=search.solves + 1,
        inner=inner,
        outer=outer,
        outer_stands=outer_stands,
        is_retry=is_narrow,
        last=select(known, (distance, gap), search.last),
        base=base,
        lowest=jnp.where(within, jnp.minimum(value, search.lowest), search.lowest),
        end=end,
        arrived=arrived,
    )
