"""The elements' trust regions."""

import jax.numpy as jnp
import numpy as np

from ...linalg.arithmetic import Scalar, Vector, divide, root
from ...problem.partitioned import Entries
from .elements import Models
from .rules import PerElement


class Regions:
    """Element i keeps the norm of step[j] / shape[j, i], over its variables j, within radii[i]."""

    def __init__(self, models: Models, scale: Vector, scaling: bool, euclidean: bool) -> None:
        shape = lambda scales: jnp.min(scales, 0) / scales if scaling else jnp.ones_like(scales)
        self.models, self.like, self.shapes = models, scale, [*map(shape, models.gather(scale))]
        self.euclidean = euclidean

    def lengths(self, step: Vector) -> PerElement:
        def length(moves: Entries, shape: Entries) -> PerElement:
            moves /= shape
            return root(jnp.sum(moves**2, axis=0)) if self.euclidean else jnp.max(moves, axis=0)

        return jnp.concatenate([*map(length, self.models.gather(jnp.abs(step)), self.shapes)])

    def widths(self, radii: PerElement) -> Vector:
        """Those of the least box around their intersection."""
        return self._least(radii, self.shapes)

    def shares(self, step: Vector, radii: PerElement) -> tuple[Vector, Scalar]:
        """Factors that bring `step` within all regions: one for each variable, or one for all."""
        shares = jnp.minimum(divide(radii, self.lengths(step), 1.0), 1)
        each = self._least(shares, [jnp.ones_like(shape) for shape in self.shapes])
        return each, jnp.min(shares)

    def _least(self, values: PerElement, shapes: list[Entries]) -> Vector:
        """For each variable, the least of value times shape over the elements that it is in."""
        parts = jnp.split(values, np.cumsum([shape.shape[1] for shape in shapes[:-1]], dtype=int))
        least = jnp.full_like(self.like, jnp.max(values))
        for group, part, shape in zip(self.models.groups, parts, shapes, strict=False):
            least = group.scatter(least, part * shape, "min")
        if self.models.penalty is not None:
            least = jnp.minimum(least, parts[-1] * shapes[-1][:, 0])
        return least
