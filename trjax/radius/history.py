"""The radius from an average of past ratios (Dai and Xu 2003)."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..linalg.arithmetic import Scalar, Vector, dot
from ..options import real_array, real_scalar, with_fields
from .base import Trial
from .classic import Classic


class _Averaging(Classic):
    _clips: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)

    def _as_printed(self) -> Self:
        return with_fields(super()._as_printed(), _clips=False)

    def _clipped(self, ratios: Array) -> Array:
        # Ratios are unbounded: one of -1e6 would go on shrinking the radius through six good steps.
        return jnp.clip(ratios, -1, 2) if self._clips else ratios


class Recursive(_Averaging):
    """`Classic`, applied to `weight * ratio + (1 - weight) * previous average`.

    Args:
        weight: that of the newest ratio, in (0, 1]. With 1 this is `Classic`.
        initial: as for `Classic`.
        **constants: those of `Classic`.
    """

    weight: Scalar

    def __init__(
        self, weight: ArrayLike = 0.9, initial: ArrayLike | None = None, **constants: ArrayLike
    ) -> None:
        Classic.__init__(self, initial, **constants)
        self.weight = real_scalar(weight, "weight")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        yield (self.weight > 0) & (self.weight <= 1), "0 < weight <= 1"

    def init(self, zero: Scalar) -> Scalar:
        return zero

    def update(self, trial: Trial, carry: Scalar) -> tuple[Scalar, Scalar]:
        weight = jnp.where(trial.steps == 1, 1, self.weight)
        average = weight * self._clipped(trial.ratio) + (1 - weight) * carry
        return self._resize(trial, average), average


class Window(_Averaging):
    """`Classic`, applied to a weighted mean of the last ratios.

    Args:
        weights: newest first. They lie in [0, 1] and sum to one, and the first is positive.
            Until there are enough ratios, the weights in use are scaled to sum to one.
        initial: as for `Classic`.
        **constants: those of `Classic`.
    """

    weights: Vector

    def __init__(self, weights: Any, initial: ArrayLike | None = None, **constants: ArrayLike):
        Classic.__init__(self, initial, **constants)
        self.weights = real_array(weights, "weights")
        if self.weights.ndim != 1 or not self.weights.size:
            raise ValueError(
                f"Window needs a non-empty vector of weights, not shape {self.weights.shape}."
            )

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        yield (self.weights >= 0) & (self.weights[0] > 0), "weights >= 0, the first one positive"
        yield abs(self.weights.sum() - 1) <= 1e-5, "weights that sum to 1"

    @property
    def memory(self) -> int:
        return self.weights.shape[-1]

    def update(self, trial: Trial, carry: None) -> tuple[Scalar, None]:
        weights = jnp.where(jnp.arange(self.memory) < trial.steps, self.weights, 0)
        return self._resize(
            trial, dot(weights, self._clipped(trial.ratios)) / jnp.sum(weights)
        ), None
