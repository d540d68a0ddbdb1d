"""A point strictly inside its limits, and the logarithmic barrier there.

Arrays of two rows hold the lower side and then the upper one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.arithmetic import Scalar, Vector, epsilon, huge
from ...sets.bounds import Bounds
from .constants import DAMPING, LEAST_BARRIER, RESET_GAP

Sides = Float[Array, "2 n"]


class InteriorPoint(NamedTuple):
    z: Vector
    # The distances to the limits, or one where there is none. They are carried, and not found by
    # subtraction, so that they stay positive when z has reached a limit to rounding.
    gaps: Sides

    def relabelled(self, relabel: Callable[[Vector], Vector], size: int) -> "InteriorPoint":
        """With other coordinates for its `size` variables."""
        return self._replace(z=jnp.concatenate([relabel(self.z[:size]), self.z[size:]]))


class Barrier:
    def __init__(self, limits: Bounds) -> None:
        self.limits, self.fixed = limits, limits.lower == limits.upper
        both = jnp.stack([limits.lower, limits.upper])
        self.present = jnp.isfinite(both) & ~self.fixed
        self.values = jnp.where(self.present, both, 0)
        self.inward = np.array([[1], [-1]], both.dtype)

    def gaps_at(self, z: Vector) -> Sides:
        return jnp.where(self.present, self.inward * (z - self.values), 1)

    def nearest(self, gaps: Sides, cap: Vector | float = np.inf) -> Vector:
        gaps = jnp.where(self.present, gaps, cap)
        return jnp.minimum(jnp.minimum(gaps[0], gaps[1]), cap)

    def place(self, z: Vector, size: Vector) -> InteriorPoint:
        """The nearest point within the limits, which may be on them."""
        z = self.limits.clip(z)
        return InteriorPoint(z, jnp.maximum(self.gaps_at(z), epsilon(z) ** LEAST_BARRIER * size))

    def move(self, place: InteriorPoint, change: Vector, keep: Scalar | float) -> InteriorPoint:
        """Each gap keeps at least the share `keep`."""
        carried = jnp.maximum(place.gaps + self.inward * change, keep * place.gaps)
        close = self.present & (2 * carried < jnp.maximum(jnp.abs(self.values), place.gaps))
        anchors = self.values + self.inward * carried
        z = jnp.where(close[1], anchors[1], place.z + change)
        z = jnp.where(close[0] & ~(close[1] & (carried[1] < carried[0])), anchors[0], z)
        z = self.limits.clip(z)
        return InteriorPoint(z, jnp.where(close, carried, self.gaps_at(z)))

    def pushed(self, place: InteriorPoint, share: Vector, size: Vector) -> InteriorPoint:
        """At least `share` of `size`, or of the width between them, from each limit."""
        width = jnp.where(self.present[0] & self.present[1], place.gaps[0] + place.gaps[1], size)
        lacking = jnp.maximum(share * jnp.minimum(size, width) - place.gaps, 0)
        return self.move(place, self.net(lacking), 0.5)

    def reset(self, place: InteriorPoint, z: Vector, price: Vector) -> InteriorPoint:
        """Take each entry of `z` that raises the barrier by less than `price` per distance."""
        gaps = self.gaps_at(z)
        old, new = self.nearest(place.gaps, huge(z)), self.nearest(gaps, huge(z))
        inside = ((new >= old) | ((price * new >= 1) & (new >= RESET_GAP * old))) & ~self.fixed
        return InteriorPoint(jnp.where(inside, z, place.z), jnp.where(inside, gaps, place.gaps))

    def net(self, pushes: Sides) -> Vector:
        """The sum of pushes away from each limit."""
        pushes = jnp.where(self.present, pushes, 0)
        return pushes[0] - pushes[1]

    def value(self, gaps: Sides, unit: Vector) -> Scalar:
        """A limit would push a variable that nothing holds to infinity, or halfway to a bound of
        1e20, so far away it pulls back. That is logarithmic, and hides no unbounded objective."""
        damped = 1 + jnp.where(self.present, DAMPING * gaps / unit, 0)
        return -jnp.sum(jnp.log(jnp.where(self.present, gaps / unit / damped / damped, 1)))

    def damping(self, gaps: Sides, unit: Vector) -> Sides:
        """The slope of that pull."""
        return jnp.where(self.present, 2 * DAMPING / (unit + DAMPING * gaps), 0)

    def gradient(self, gaps: Sides, unit: Vector, widths: Vector) -> Vector:
        """With respect to z / widths."""
        return self.net(widths * (self.damping(gaps, unit) - 1 / gaps))

    def curvature(self, gaps: Sides, widths: Vector, force: Vector, parameter: Scalar) -> Vector:
        """The primal-dual diagonal, with the Lagrangian's gradient `force` for the duals."""
        products = jnp.maximum(self.inward * force * gaps, parameter)
        terms = jnp.where(self.present, products * (widths / gaps) ** 2, 0)
        return terms[0] + terms[1]

    def box(self, gaps: Sides, widths: Vector) -> Bounds:
        """The moves of z / widths that reach the limits."""
        room = jnp.where(self.present, gaps / jnp.where(widths > 0, widths, 1), jnp.inf)
        return Bounds(-room[0], room[1])
