"""Measuring a function's noise, from a table of its differences (Moré and Wild 2011).

An adaptive solver or a cancellation inside a function makes it far noisier than its size suggests.
Its values then contradict its gradients, as those of a wrong derivative do. But only noise leaves
high differences that do not shrink with their order.

The points of a table take the place of trial points, so they hold up no other lane.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, dot, largest, root, select
from ...linalg.probing import signs
from ...problem.problem import FlatProblem
from .constants import FEW_IDLE
from .point import Point
from .progress import Progress

POINTS = 12
# As shares of x. An adaptive solver shows its noise only where its choice of steps changes, while
# wide spacing hides a small noise behind the function's own shape. So tables take them in turn.
_SPACINGS = np.array([2e-3, 2e-3, 3e-4, 6e-3, 1e-5, 1e-6])
_LEAST_SIZE = 0.1  # the share of its largest value below which a variable's size does not fall
_SHORT = 0.01  # the share of x within which a step shows noise, and not the function's shape
_PLATEAU = 3  # the factor within which the estimates from three orders must agree
# As shares of the values' range:
_ALIASED = 0.1  # with more noise, the points are too far apart to follow the function
_MOST_NOISE = 0.01  # no more than this is believed
_LEAST_MAGNIFIED = 0.01  # the share of the noise that finite differences predict, which must show
_DEVIATIONS = 30  # between two values; a table's estimate of one can be three times too low
_STEPS_FOR_A_TABLE = 10 * POINTS  # beyond one of each spacing
_CONFIRMING = 30  # the factor within which a second table must come
_LIFETIME = 100  # a level holds until the value has fallen by this many times as much


class Measurement(NamedTuple):
    level: Scalar  # that a value's noise may reach
    confirmed: Scalar  # by a second table, as one can have crossed a lone discontinuity
    floor: Scalar  # the value below which these are out of date
    tables: Int[Array, ""]  # begun so far
    left: Int[Array, ""]  # points of this one
    table: Float[Array, "points 2"]  # of values, and of slopes for one spacing
    trial: Vector  # the solver's own, which waits

    @classmethod
    def none(cls, x: Vector) -> "Measurement":
        zero = jnp.zeros_like(x, shape=())
        count, table = zero.astype(jnp.int32), jnp.zeros_like(x, shape=(POINTS, 2))
        return cls(zero, zero, zero, count, count, table, jnp.zeros_like(x))

    def levels_at(self, value: Scalar) -> tuple[Scalar, Scalar]:
        """The noise that steps allow for, and that which a success may rest on."""
        return select(value > self.floor, self[:2], (0 * value, 0 * value))

    def may_begin(self, steps: Int[Array, ""]) -> Flag:
        return (self.tables - len(_SPACINGS)) * _STEPS_FOR_A_TABLE < steps - _STEPS_FOR_A_TABLE

    def needs_confirming(self, value: Scalar, progress: Progress) -> Flag:
        """Only a run that has slowed may have to rest its success on the noise."""
        level, confirmed = self.levels_at(value)
        return (_CONFIRMING * confirmed < level) & (progress.idle >= FEW_IDLE)

    def begun(self, trial: Vector) -> "Measurement":
        return self._replace(tables=self.tables + 1, left=self.left + POINTS, trial=trial)

    def with_point(self, here: Point, found: Point, value: Scalar, problem: FlatProblem) -> Self:
        """`found` is the table's next point, and `value` the objective's `here`."""
        spacing = (found.x - here.x) / (POINTS + 1 - self.left).astype(here.x.dtype)
        row = jnp.stack([found.value, dot(found.gradient, spacing)])
        row = jnp.where(jnp.isnan(row), jnp.inf, row)  # no state holds the NaN of a trial
        table = jnp.concatenate([self.table[1:], row[None]])
        # Finite differences magnify noise by about the spacing over their step.
        magnified = largest(spacing / jnp.maximum(jnp.abs(here.x), 1))
        magnified *= problem.slope_error / problem.precision
        level = _DEVIATIONS * deviation(table, magnified)
        # Far from x, values can be so large that their mere rounding is beyond any noise at x.
        is_own = level > _DEVIATIONS * problem.precision**0.75 * jnp.ptp(table[:, 0])
        later = self._replace(left=self.left - 1, table=table)
        highest, second = self.levels_at(value)
        level, second = jnp.maximum(level, highest), jnp.clip(level, second, highest)
        raised = later._replace(level=level, confirmed=second, floor=value - _LIFETIME * level)
        return select((later.left == 0) & is_own, raised, later)

    def next_point(self, problem: FlatProblem, x: Vector, progress: Progress) -> Vector:
        """The table's, or after its last one the solver's. It leaves out x, which may be a kink."""
        spacing = sum(
            jnp.where(self.tables % len(_SPACINGS) == (k + 1) % len(_SPACINGS), each, 0)
            for k, each in enumerate(_SPACINGS.astype(x.dtype))
        )
        move = POINTS * spacing * _sizes(x, progress)
        if problem.is_coupled:  # the way back to the start is feasible, with no projection
            back = progress.origin - x
            move = back * jnp.minimum(divide(largest(move), largest(back)), 1)
        else:
            move = within_bounds(problem, x, move * uneven(self.tables, x))
        point = x + (POINTS + 1 - self.left).astype(x.dtype) / POINTS * move
        point = point if problem.region is None else problem.region.bounds.clip(point)
        return jnp.where(self.left > 0, point, self.trial)


def contradicts(here: Point, trial: Point, noise: Scalar, progress: Progress) -> Flag:
    """Whether the values at two close points differ otherwise than their gradients say. Unless
    those promise a plain fall, that takes several rejections to believe."""
    first, last = (-dot(each.gradient, trial.x - here.x) for each in (here, trial))
    falls = (first > 0) & (2 * last > -first) & (last < 2 * first)
    differs = jnp.abs(unexplained(here, trial)) > noise + jnp.abs(first) / 4 + jnp.abs(last) / 4
    return differs & (falls | (progress.rejections >= FEW_IDLE))


def unexplained(here: Point, trial: Point) -> Scalar:
    """The rise of the value, less what the trapezoidal rule gives from the gradients."""
    return trial.value - here.value - dot(here.gradient + trial.gradient, trial.x - here.x) / 2


def is_close(x: Vector, other: Vector, progress: Progress) -> Flag:
    size = _sizes(x, progress)
    return jnp.all(jnp.abs(other - x) <= _SHORT * jnp.maximum(size, _SHORT * jnp.max(size)))


@jax.jit
def deviation(table: Float[Array, "points 2"], magnified: Scalar | float = 0.0) -> Scalar:
    """The standard deviation of the noise in the table's values, or zero if none shows.

    Ripples and kinks are rough too, but they are the function's own, and its slopes show them.
    Only noise that is `magnified` in the slopes leaves those rougher than the values.
    """
    table = jnp.where(jnp.all(jnp.isfinite(table)), table, 0)
    spread = jnp.max(table[:, 0]) - jnp.min(table[:, 0])
    columns = jnp.diff(table, axis=0) * divide(1.0, spread)
    estimates, alternating, is_noise = [], [], []
    for order in range(2, POINTS - 2):
        columns = jnp.diff(columns, axis=0)
        values, slopes = root(jnp.mean(columns**2, axis=0) / math.comb(2 * order, order))
        differenced = (magnified > 0) & (slopes >= _LEAST_MAGNIFIED * magnified * values)
        alternates = (jnp.min(columns[:, 0]) < 0) & (jnp.max(columns[:, 0]) > 0)
        estimates.append(values)
        alternating.append(alternates)
        is_noise.append((slopes <= values / 2) | differenced)
    found = jnp.zeros_like(spread)
    for first in reversed(range(len(estimates) - 2)):  # the lowest orders that agree count
        three = jnp.stack(estimates[first : first + 3])
        agree = alternating[first + 1] & (jnp.max(three) <= _PLATEAU * jnp.min(three))
        agree &= jnp.all(jnp.stack(is_noise[first : first + 3]))
        found = jnp.where(agree, three[1], found)
    return jnp.where(found <= _ALIASED, jnp.minimum(found, _MOST_NOISE) * spread, 0)


def uneven(seed: Int[Array, ""], like: Vector) -> Vector:
    """Numbers of either sign and of sizes from a half to one, which no symmetry relates."""
    sizes = 0.75 + 0.25 * np.cos(np.arange(len(like)) ** 1.5)
    return signs(seed, like) * sizes.astype(like.dtype)


def within_bounds(problem: FlatProblem, x: Vector, move: Vector) -> Vector:
    """`move`, with each entry that would pass a bound turned to its roomier side, and cut there."""
    if problem.region is None:
        return move
    below, above = problem.region.bounds.gaps(x, jnp.ones_like(x))
    turned = jnp.where(above > -below, 1, -1) * jnp.abs(move)
    return jnp.clip(jnp.where((move < below) | (move > above), turned, move), below, above)


def _sizes(x: Vector, progress: Progress) -> Vector:
    return jnp.maximum(jnp.abs(x), _LEAST_SIZE * progress.extent)
