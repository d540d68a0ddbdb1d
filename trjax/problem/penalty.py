"""The penalty sum(weights * abs(x)), which is linear within each orthant.

So a step treats the orthant of its point as bounds. A variable that reaches one is exactly zero,
and it leaves, to either side, once the objective's slope exceeds its weight.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..linalg.arithmetic import Scalar, Vector, dot
from ..options import require
from ..sets.bounds import Bounds, clip
from ..sets.region import Region
from ..variables.layout import Layout
from ..variables.limits import spread

AT_KINK = 2  # the `side` of a variable that the penalty, and no bound, holds at zero


class L1(eqx.Module):
    """In its methods, `gradient` is that of the objective without the penalty."""

    weights: Vector

    @classmethod
    def read(cls, weights: PyTree, layout: Layout) -> "L1":
        if any(leaf.is_complex for leaf in layout.leaves):
            raise TypeError(
                "l1 needs real variables, but x0 has complex ones. To penalise their real and "
                "imaginary parts, make those the variables."
            )
        penalty = cls(spread(weights, layout, "l1", 0.0))
        require(
            penalty.in_range(),
            "l1 must hold finite weights that are not negative. For no penalty use 0 or None, and "
            "to hold a variable at zero use lower and upper.",
        )
        return penalty

    def in_range(self) -> Bool[Array, " n"]:
        return (self.weights >= 0) & (self.weights < jnp.inf)

    def __call__(self, x: Vector, at_zero: Vector | float = 0.0) -> Scalar:
        """Its derivative at a zero is taken on the side `at_zero`."""
        return dot(self.weights, jnp.where(x == 0, at_zero, jnp.sign(x)) * x)

    def change(self, x: Vector, other: Vector) -> Scalar:
        """From x to `other`, without cancellation."""
        return dot(self.weights, jnp.abs(other) - jnp.abs(x))

    def is_kink(self, x: Vector) -> Bool[Array, " n"]:
        return (x == 0) & (self.weights > 0)

    def subgradient(self, x: Vector, gradient: Vector) -> Vector:
        """The least one, of the objective with the penalty."""
        at_zero = self.proximal_gradient(jnp.zeros_like(x), gradient)
        return jnp.where(x == 0, at_zero, gradient + self.weights * jnp.sign(x))

    def proximal_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """x - prox(x - gradient), without cancellation."""
        return clip(x, gradient - self.weights, gradient + self.weights)

    def in_orthant(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient with the penalty, within the orthant."""
        return gradient + self.weights * _orthant(x, gradient)

    def narrowed(self, region: Region, x: Vector, gradient: Vector) -> Region:
        """The part of `region` in the orthant."""
        signs = jnp.where(self.weights > 0, _orthant(x, gradient), 0)
        zero = jnp.zeros_like(x)
        orthant = Bounds(jnp.where(signs > 0, zero, -jnp.inf), jnp.where(signs < 0, zero, jnp.inf))
        return replace(region, bounds=region.bounds.meet(orthant))


def _orthant(x: Vector, gradient: Vector) -> Vector:
    """The signs of x. A zero takes the side on which the objective falls."""
    return jnp.where((x < 0) | ((x == 0) & (gradient > 0)), -1, 1).astype(x.dtype)
