"""Constraints that a manifold already keeps, such as a quaternion's unit norm.

On the manifold, the gradient of such a row is rounding error, which a solver would scale up and
obey. So while the row holds to rounding, it is made a constant.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..linalg.arithmetic import Vector
from ..sets.bounds import Bounds
from ..variables.charts import Chart
from ..variables.layout import Layout
from ..variables.manifold import Geometry

Function = Callable[[Layout, Vector], Vector]

_REACH = 0.25  # of the probes, along the manifold and off it
_ROUNDINGS = 16


def without_implied(rows: Function, limits: Bounds, layout: Layout, x: Vector) -> Function:
    """A row is implied if it changes off the manifold, but not along it."""
    own, x, limits = lax.stop_gradient((layout, x, limits))
    leaves = layout.leaves
    is_curved = np.repeat([leaf.is_curved for leaf in leaves], [leaf.size for leaf in leaves])
    turn = (_REACH * is_curved * np.cos(np.arange(len(x)) + 1)).astype(x.dtype)
    outside = own.in_charts(tuple(map(_inflated, own.charts or (), own.geometries)))
    here, along, off = lax.stop_gradient((rows(own, x), rows(own, x + turn), rows(outside, x)))
    rounding = _ROUNDINGS * layout.precision * jnp.abs(off - here) / _REACH
    is_implied = jnp.isfinite(rounding) & (jnp.abs(along - here) < rounding)
    level = limits.clip(here)
    # An inequality that stayed on its limit would leave a barrier no interior.
    room = jnp.minimum(jnp.abs(off - here), (limits.upper - limits.lower) / 2)
    inside = jnp.clip(level, limits.lower + room, limits.upper - room)

    def function(layout: Layout, x: Vector) -> Vector:
        values = rows(layout, x)
        return jnp.where(is_implied & (jnp.abs(values - level) < rounding), inside, values)

    return function


def _inflated(chart: Chart, geometry: Geometry) -> Chart:
    """With a longer rotation and the same translation."""
    rotation = 2 * chart.centre - geometry.normalise(2 * chart.centre)
    return chart._replace(centre=chart.centre + _REACH * rotation)
