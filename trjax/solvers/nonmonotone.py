"""The value that a trial point has to beat."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..linalg.arithmetic import Scalar, Vector
from ..options import Checked, real_scalar, whole_number


class Nonmonotone(Checked):
    """reference = weight * window maximum + (1 - weight) * current value (Wu and Zhou).

    Steps may then go uphill, which can shorten the way along a curved valley.

    Args:
        memory: how many accepted values the window holds besides the current one.
        weight: in [0, 1]. With a weight or a memory of zero, the method is monotone.
    """

    memory: int = eqx.field(static=True)
    weight: Scalar

    def __init__(self, memory: int = 5, weight: ArrayLike = 0.5) -> None:
        self.memory = whole_number(memory, "memory", 0)
        self.weight = real_scalar(weight, "weight")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.weight >= 0) & (self.weight <= 1), "0 <= weight <= 1"

    def _reference(self, value: Scalar, earlier: Vector) -> Scalar:
        if not self.memory:
            return value
        return value + self.weight * (jnp.maximum(jnp.max(earlier), value) - value)
