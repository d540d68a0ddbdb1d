"""The steps without a region, which a lane tries before it settles for a local minimum.

At a kink, as in Bellman's equation, the way to a root may first lead uphill, and Newton's own steps
take it. After them a fixed point gets the plain iteration, which drifts past a near miss.
"""

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Vector, largest, select
from ...problem.problem import FlatProblem
from ..state import Point
from .constants import BOLD_REACH, ESCAPED, MOST_BOLD, MOST_PLAIN
from .linear import Linear
from .state import Newton


def is_plain(last: Newton) -> Flag:
    return last.bold > MOST_BOLD


def escape(
    problem: FlatProblem, point: Point, linear: Linear, last: Newton, iterates: bool
) -> tuple[Vector, Newton, Flag]:
    """The next trial, the memory with its count of such steps, and whether all have failed."""
    step = jnp.where(is_plain(last), point.gradient, linear.step)
    trial = problem.project(point.x + step)
    # At a smooth minimum, Newton's step is far too long to mean anything.
    reach = problem.precision**BOLD_REACH * largest(linear.scale * last.anchor.x)
    is_spent = ~(largest(linear.scale * step) <= reach) | jnp.all(trial == point.x)
    is_spent |= (last.bold == MOST_BOLD) | (last.bold >= MOST_BOLD + MOST_PLAIN)
    later = last._replace(bold=last.bold + 1)
    if not iterates:
        return trial, later, is_spent
    has_escaped = largest(point.gradient) < ESCAPED * largest(last.anchor.gradient)
    has_escaped &= is_plain(last)
    turns = is_spent & ~is_plain(last)
    later = later._replace(bold=jnp.where(turns, MOST_BOLD + 1, later.bold))
    afresh = last._replace(bold=0 * last.bold, idle=0 * last.idle, record=last.fall)
    trial = jnp.where(turns, last.anchor.x, trial)
    return trial, select(has_escaped, afresh, later), is_spent & ~turns & ~has_escaped
