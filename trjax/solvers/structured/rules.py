"""The tests on a step and on each element, and the radii that follow (Conn et al. 1996)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.arithmetic import Flag, Scalar, huge
from ...options import Checked
from .constants import LARGEST_RADIUS

PerElement = Float[Array, " elements"]


class Decreases(NamedTuple):
    actual: PerElement  # very negative where the trial is not finite
    predicted: PerElement
    noise: PerElement  # the rounding error of their difference

    def total(self) -> "Decreases":
        """The whole objective as one element."""
        return Decreases(*(jnp.sum(each, keepdims=True) for each in self))


class Rules(Checked):
    eta1: Scalar
    eta2: Scalar
    eta3: Scalar
    mu1: Scalar
    mu2: Scalar
    gamma1: Scalar
    gamma2: Scalar
    gamma3: Scalar
    kappa: Scalar
    meaningful_only: bool = eqx.field(static=True)

    def _owner(self) -> str:
        return "StructuredTrustRegion"

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        eta1, eta2, eta3, mu1, mu2 = self.eta1, self.eta2, self.eta3, self.mu1, self.mu2
        yield (
            (eta1 > 0) & (eta1 <= eta2) & (eta2 < eta3) & (eta3 < 1),
            "0 < eta1 <= eta2 < eta3 < 1",
        )
        yield (mu1 > 0) & (mu1 < mu2) & (mu2 < 1), "0 < mu1 < mu2 < 1"
        yield eta2 - eta1 >= (mu1 + mu2) * (1 - 1e-6), "eta2 - eta1 >= mu1 + mu2"
        if self.meaningful_only:
            yield eta1 * (1 + mu1) <= eta2 - mu1 - mu2, "eta1 (1 + mu1) <= eta2 - mu1 - mu2"
        shrinks = (self.gamma1 > 0) & (self.gamma1 <= self.gamma2) & (self.gamma2 < 1)
        grows = (self.gamma3 >= 1) & (self.gamma3 < jnp.inf)
        yield shrinks & grows, "0 < gamma1 <= gamma2 < 1 <= gamma3"
        yield (self.kappa > 0) & (self.kappa < 1), "0 < kappa < 1"

    def is_meaningful(self, decreases: Decreases) -> Array:
        return jnp.abs(decreases.predicted) > self.mu1 * jnp.mean(decreases.predicted)  # (2.49)

    def succeeds(self, decreases: Decreases) -> Flag:
        actual, predicted, noise = decreases
        if self.meaningful_only:
            predicted = jnp.where(self.is_meaningful(decreases), predicted, 0)
        return jnp.sum(actual + noise) >= self.eta1 * jnp.sum(predicted)

    def passes(self, decreases: Decreases, eta: Scalar) -> Array:
        """An element is fair if it passes with eta2, and good with eta3."""
        actual, predicted, noise = decreases
        share = jnp.abs(jnp.mean(predicted))
        kept = actual + noise >= predicted - (1 - eta) * share  # (2.50), (2.53)
        small = jnp.abs(actual) <= self.mu2 * share + noise  # (2.56)
        return jnp.where(self.is_meaningful(decreases), kept, small)

    def resize(
        self, radii: PerElement, lengths: PerElement, decreases: Decreases, success: Flag
    ) -> PerElement:
        """Radii follow the steps' lengths, or an idle one would grow without limit."""
        grown = jnp.clip(self.gamma3 * lengths, radii, self.gamma3 * radii)
        grown = jnp.minimum(grown, huge(radii) ** LARGEST_RADIUS)
        shrunk = jnp.clip(self.gamma2 * lengths, self.gamma1 * radii, self.gamma2 * radii)
        kept = jnp.where(success & self.passes(decreases, self.eta3), grown, radii)
        return jnp.where(self.passes(decreases, self.eta2), kept, shrunk)
