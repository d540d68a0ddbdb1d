"""The options and the state of `StructuredTrustRegion`."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector
from ...options import Checked
from ..common.iterate import ScaledState
from .elements import Expansion, Models
from .regions import Regions
from .rules import PerElement, Rules


class Settings(Checked):
    rules: Rules
    initial: Scalar | None
    hybrid: bool = eqx.field(static=True)
    euclidean: bool = eqx.field(static=True)
    weak: bool = eqx.field(static=True)
    allows_for_noise: bool = eqx.field(static=True)

    def _owner(self) -> str:
        return "StructuredTrustRegion"

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def regions(self, models: Models, scale: Vector) -> Regions:
        return Regions(models, scale, self.initial is None, self.euclidean)


class StructuredState(ScaledState):
    expansions: list[Expansion]
    overall: PerElement  # the hybrid method's one radius
