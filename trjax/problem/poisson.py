"""The likelihood of counts, as a fit whose Gauss-Newton matrix is Fisher's information."""

from typing import Any

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Scalar, Vector, epsilon
from .objective import SumOfLosses

POISSON = "poisson"
# A bin without counts has no curvature. Its weight 1 / mean keeps a step from making that mean
# negative, but must not hold a mean at zero.
_LEAST_EMPTY_MEAN = 1e-3


def are_counts(counts: Any) -> Flag:
    return (counts >= 0).all()


class Deviance(SumOfLosses):
    """Half the Poisson deviance. The "residuals" are the means, and `loss_scale` the counts."""

    def _ratios(self, means: Vector) -> Vector:
        """counts / means. An empty bin counts as one, so that derivatives by its count exist."""
        seen = self.loss_scale > 0
        means = jnp.where(seen, means, jnp.maximum(means, epsilon(means)))
        return jnp.where(seen, self.loss_scale, 1) / jnp.where(means > 0, means, 1)

    def _total(self, means: Vector) -> Scalar:
        counts, ratios = self.loss_scale, self._ratios(means)
        # Both terms use one rounded ratio, so that its error cancels between them.
        excess = jnp.where(counts > 0, means * (1 - ratios), means - counts)
        impossible = jnp.where(counts > 0, means <= 0, means < 0)
        return jnp.sum(jnp.where(impossible, jnp.inf, excess + counts * jnp.log(ratios)))

    def _slopes(self, means: Vector) -> Vector:
        return jnp.where(self.loss_scale > 0, 1 - self._ratios(means), 1)

    def _weights(self, means: Vector) -> Vector:
        least = jnp.where(self.loss_scale > 0, 0, _LEAST_EMPTY_MEAN)
        return 1 / jnp.where(means > least, means, _LEAST_EMPTY_MEAN)
