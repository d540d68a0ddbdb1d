"""The feasible region: all bounds as one box, and all other sets as one convex body."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..control import loop
from ..linalg.arithmetic import Flag, Scalar, Vector, dot, largest, norm, root
from ..variables.layout import Layout
from .base import AbstractSet, Projected
from .bounds import Bounds, clip
from .custom import Oracle
from .intersection import Group
from .norms import Simplex


class Region(eqx.Module):
    bounds: Bounds
    body: Group | Oracle | None

    @property
    def takes_weights(self) -> bool:
        return self.body is None or self.body._takes_weights

    def nearest(self, y: Vector, weights: Vector) -> Projected:
        """The projection in the norm that `weights` give."""
        if self.body is None:
            return Projected(self.bounds.clip(y), (), jnp.zeros_like(y))
        return _project(self.body, y, weights, self.bounds)

    def project(self, y: Vector) -> Vector:
        """A feasible point near `y`, and `y` itself if it is feasible to rounding."""
        y_in_bounds = self.bounds.clip(y)
        if self.body is None:
            return y_in_bounds

        # A distant point is projected with a large rounding error, which a second pass removes.
        def again(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            x = self.nearest(carry[0], jnp.ones_like(y)).x
            return x, ~self.contains(x, share=0.04)

        start = (y, ~self.contains(y, share=0.04) | jnp.any(y != y_in_bounds))
        return loop(lambda carry: carry[1], again, start, 3)[0]

    def contains(self, x: Vector, share: float = 1.0) -> Flag:
        """Whether `x`, if within the bounds, is feasible to `share` of the rounding allowance."""
        inside = jnp.all(self.bounds.lower <= self.bounds.upper)
        if self.body is None:
            return inside
        return inside & self.body._violation(x).is_rounding(share * float(jnp.finfo(x.dtype).eps))

    def violation(self, x: Vector) -> Scalar:
        beyond = largest(jnp.maximum(jnp.maximum(self.bounds.lower - x, x - self.bounds.upper), 0))
        return (
            beyond if self.body is None else jnp.maximum(beyond, self.body._violation(x).largest())
        )

    def descent(self, x: Vector, gradient: Vector, weights: Vector) -> Vector:
        """weights * (P(x - gradient / weights) - x): the scaled projected gradient step."""
        if self.body is None:
            return clip(-gradient, *self.bounds.gaps(x, weights))
        if isinstance(self.body, Oracle):
            return weights * _descent_by_oracle(self.body, x, gradient / weights)
        target = x - gradient / weights
        nearest = self.nearest(target, weights).x
        # Where no constraint is active, the gradient itself has no cancellation.
        return jnp.where(jnp.all(nearest == target), -gradient, weights * (nearest - x))


# A step projects in many places, and the jit lets them share one trace and one routine.
@jax.jit
def _project(body: AbstractSet, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
    return body._project(y, weights, bounds)


def _descent_by_oracle(oracle: Oracle, x: Vector, gradient: Vector) -> Vector:
    """The oracle's step at the length t for which -gradient . step = t^2, as P(x - g) - x has."""

    def shorten(carry: tuple[Scalar, Vector, Flag]) -> tuple[Scalar, Vector, Flag]:
        length = carry[0]
        step = oracle._linear(x, gradient, length)
        shorter = root(-dot(gradient, step))
        return shorter, jnp.where(shorter > 0, step, 0), (shorter > 0) & (shorter < 0.9 * length)

    length = norm(gradient)
    return loop(lambda carry: carry[2], shorten, (length, 0 * x, length > 0), 12)[1]


def make_region(own: Bounds | None, items: tuple[Any, ...], layout: Layout, x: Vector) -> Region:
    """The intersection of the keywords' bounds and the items of `constraints`."""
    boxes = [each for each in (own, *items) if isinstance(each, Bounds)]
    members: list[AbstractSet] = [each for each in items if isinstance(each, AbstractSet)]
    if any(isinstance(each, Simplex) for each in members):
        boxes.append(Bounds(jnp.zeros_like(x), jnp.full_like(x, jnp.inf)))
    bounds = functools.reduce(Bounds.meet, boxes) if boxes else Bounds.absent(x)
    oracles = [each for each in members if isinstance(each, Oracle)]
    if oracles and len(members) > 1:
        raise ValueError(
            "An Oracle combines with bounds, but not with another set. Write one oracle for the "
            "intersection, or describe the set by trjax.sets.Projection."
        )
    if oracles:
        return Region(bounds, oracles[0]._trace_within(layout, x, bounds if boxes else None))
    traced = tuple(each._trace(layout, x) for each in members)
    return Region(bounds, Group(traced, bool(boxes)) if members else None)
