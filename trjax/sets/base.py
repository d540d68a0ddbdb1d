"""The interface of a convex set."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..options import Checked
from ..variables.layout import Layout
from .bounds import Bounds


class Projected(NamedTuple):
    x: Vector
    multiplier: Any  # in the set's own form
    normal: Vector  # the part of weights * (y - x) in the set's normal cone, not the bounds'


class Violation(NamedTuple):
    """By how much each of a set's conditions fails, and the size of its terms."""

    excess: Vector
    size: Vector

    def is_rounding(self, precision: float) -> Flag:
        return jnp.all(self.excess <= 100 * precision * self.size)

    def largest(self) -> Scalar:
        return jnp.max(self.excess, initial=0)


class AbstractSet(Checked):
    """A closed convex set of the flattened variables."""

    # Whether its faces are flat, so that a step along one needs no correction.
    _is_polyhedral: ClassVar[bool] = True
    # Whether `_project` honours unequal weights.
    _takes_weights: ClassVar[bool] = True

    def _bind(self, layout: Layout, name: str) -> "AbstractSet":
        """This set with its data checked against the variables and flattened."""
        return self

    def _trace(self, layout: Layout, x: Vector) -> "AbstractSet":
        """This set with any function of the user's traced."""
        return self

    @abc.abstractmethod
    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        """Minimise sum(weights * (x - y)^2) over the set within `bounds`, differentiably.

        The bounds always hold at the result. If the set is disjoint from them, it is violated.
        """

    @abc.abstractmethod
    def _violation(self, x: Vector) -> Violation: ...

    def _conditions(self, x: Vector) -> tuple[Vector, Bounds] | None:
        """Smooth functions of `x`, and the limits on them that make the set, if there are any."""
        return None

    def _present(self, multiplier: Any, layout: Layout) -> Any:
        """The multiplier as the user gets it."""
        return multiplier
