"""Bounds as an item of `constraints`."""

import jax.numpy as jnp
from jaxtyping import PyTree

from ..options import Checked
from ..variables.layout import Layout
from ..variables.limits import check_order, read_limit, spread
from .bounds import Bounds


class Box(Checked):
    """The points with `lower <= x <= upper`, which are given as for `trjax.minimize`.

    The multiplier is like `x`.
    """

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree = None, upper: PyTree = None) -> None:
        self.lower, self.upper = read_limit(lower), read_limit(upper)

    def _bind(self, layout: Layout, name: str) -> Bounds:
        prefix = name and f"{name}."
        lower = spread(self.lower, layout, f"{prefix}lower", -jnp.inf)
        upper = spread(self.upper, layout, f"{prefix}upper", jnp.inf)
        check_order(lower, upper, prefix)
        return Bounds(lower, upper)
