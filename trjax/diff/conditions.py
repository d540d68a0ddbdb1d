"""The optimality conditions, as those of a stationary point on a convex set.

With general constraints the unknowns are x and the multipliers, in one vector. The multiplier of
an inactive row is then like a variable that is fixed at a bound of zero.
"""

from typing import Any

import jax.numpy as jnp

from ..linalg.arithmetic import Vector
from ..options import LARGEST_DENSE_DEFAULT, LARGEST_DENSE_WITH_ROWS
from ..problem.lagrangian import Saddle
from ..problem.penalty import AT_KINK
from ..problem.problem import FlatProblem
from .answer import Context


def join(x: Vector, multipliers: Vector | None) -> Vector:
    return x if multipliers is None else jnp.concatenate([x, multipliers])


class Conditions:
    def __init__(self, problem: FlatProblem, context: Context) -> None:
        self.region, self.context, self.objective = problem.region, context, problem.objective
        self.l1 = problem.l1
        self.free, self.scale = context.side == 0, join(context.scale, context.row_scale)
        self.rows = len(self.scale) - len(context.scale)
        self.is_small = len(self.scale) <= LARGEST_DENSE_DEFAULT
        if problem.rows is not None:
            limits, side = problem.rows.limits, context.row_side
            targets = jnp.where(side > 0, limits.upper, jnp.where(side < 0, limits.lower, 0))
            self.objective = Saddle(problem.objective, problem.rows, targets)
            self.free = join(self.free, side != 0)
            self.is_small = len(self.scale) <= 2 * LARGEST_DENSE_WITH_ROWS

    def split(self, unknowns: Vector) -> tuple[Vector, Any]:
        """x, and the multipliers with the inactive ones at zero."""
        if self.context.row_side is None:
            return unknowns, None
        x, multipliers = jnp.split(unknowns, [len(self.context.side)])
        return x, jnp.where(self.context.row_side != 0, multipliers, 0)

    def gradient(self, unknowns: Vector) -> Vector:
        """It is zero for the free unknowns."""
        gradient = self.objective.gradient(unknowns)
        return gradient if self.l1 is None else gradient + self.l1.weights * jnp.sign(unknowns)

    def at_bounds(self, unknowns: Vector) -> Vector:
        """The unknowns, with those at a bound taken from that bound."""
        if self.region is None:
            return unknowns
        (x, multipliers), bounds, side = self.split(unknowns), self.region.bounds, self.context.side
        active = jnp.where(side < 0, bounds.lower, bounds.upper)
        active = active if self.l1 is None else jnp.where(side == AT_KINK, 0, active)
        return join(jnp.where(side == 0, x, active), multipliers)

    def nearest(self, unknowns: Vector) -> Vector:
        assert self.region is not None
        x, multipliers = self.split(unknowns)
        return join(self.region.nearest(x, self.context.scale**2).x, multipliers)
