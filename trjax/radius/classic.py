"""The radius from the last ratio."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..linalg.arithmetic import Scalar
from ..options import real_scalar
from .base import AbstractRadius, Trial


class Classic(AbstractRadius):
    """Shrinks the radius after a poor ratio, and grows it after a good one.

    Args:
        initial: the first radius, or None to choose it from the model.
        poor: below this ratio, the radius becomes `shrink` times the step's length.
        good: above this ratio, the radius becomes at least `grow` times the step's length.
    """

    poor: Scalar
    good: Scalar
    shrink: Scalar
    grow: Scalar

    def __init__(
        self,
        initial: ArrayLike | None = None,
        *,
        poor: ArrayLike = 0.25,
        good: ArrayLike = 0.75,
        shrink: ArrayLike = 0.35,
        grow: ArrayLike = 2.0,
    ) -> None:
        self.initial = None if initial is None else real_scalar(initial, "initial")
        self.poor, self.good = real_scalar(poor, "poor"), real_scalar(good, "good")
        self.shrink, self.grow = real_scalar(shrink, "shrink"), real_scalar(grow, "grow")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        yield (self.poor > 0) & (self.poor <= self.good) & (self.good < 1), "0 < poor <= good < 1"
        yield (self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"
        yield (self.grow > 1) & (self.grow < jnp.inf), "1 < grow < inf"

    def update(self, trial: Trial, carry: Any) -> tuple[Scalar, Any]:
        return self._resize(trial, trial.ratio), carry

    def _resize(self, trial: Trial, ratio: Scalar) -> Scalar:
        grown = jnp.maximum(trial.radius, self.grow * trial.length)
        kept = jnp.where(ratio > self.good, grown, trial.radius)
        return jnp.where(trial.accepted & (ratio >= self.poor), kept, self.shrink * trial.length)
