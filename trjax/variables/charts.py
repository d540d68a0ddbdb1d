"""The charts in which a flat vector stands for points on manifolds.

The coordinates x stand for retract(centre, x - anchor). The life cycle moves the centre to each
trial point, so a solver sees derivatives in the tangent space there, and never the end of a chart.
The anchor gives x the size of the point, from which solvers judge its units and its rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .manifold import Geometry, Points, Steps


class Chart(NamedTuple):
    """Of one leaf."""

    centre: Points
    anchor: Steps

    def point(self, geometry: Geometry, x: Steps) -> Points:
        return geometry.retract(self.centre, self._step(x))

    def centred_at(self, geometry: Geometry, x: Steps) -> "Chart":
        """One whose centre is the point of `x`, which keeps its coordinates."""
        return Chart(geometry.normalise(self.point(geometry, x)), x)

    def moved_to(self, geometry: Geometry, x: Steps) -> "Chart":
        """The same, but only for the points that leave this chart."""
        centred = self.centred_at(geometry, x)
        leaves = geometry.leaves_chart(*lax.stop_gradient((self.centre, self._step(x))))
        if leaves is True:
            return centred
        choose = lambda new, old: jnp.where(
            jnp.expand_dims(leaves, range(jnp.ndim(leaves), new.ndim)), new, old
        )
        return jax.tree.map(choose, centred, self)

    def anchored(self, geometry: Geometry) -> "Chart":
        """The same, with coordinates that have the size of its centre."""
        sizes = geometry.sizes(lax.stop_gradient(self.centre))
        return Chart(self.centre, lax.stop_gradient(sizes).astype(self.anchor.dtype))

    def _step(self, x: Steps) -> Steps:
        return (x - self.anchor).astype(self.centre.dtype)


Charts = tuple[Chart, ...]  # one for each curved leaf, in their order
