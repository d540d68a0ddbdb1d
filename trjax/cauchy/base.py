"""What a search for the generalised Cauchy point receives and returns."""

import abc
from typing import NamedTuple

from jaxtyping import Array, Int

from ..linalg.arithmetic import Flag, Scalar, Vector, dot
from ..linalg.quadratic import Quadratic
from ..options import Checked
from ..sets.region import BoxView

# Halvings or doublings of a search before it settles for its best step.
MOST_TRIALS = 60


class CauchyPoint(NamedTuple):
    step: Vector
    target: Vector  # a step whose projection lies on the same face
    calls: Int[Array, ""]  # projections, or calls of the oracle


class AbstractCauchy(Checked):
    """A search for a feasible step within the radius that gives a share of the best decrease."""

    @abc.abstractmethod
    def search(
        self, quadratic: Quadratic, view: BoxView, radius: Scalar, wanted: Flag
    ) -> CauchyPoint: ...


def is_long(quadratic: Quadratic, step: Vector, decrease: Scalar) -> Flag:
    """Whether the model falls by too little of what its slope promises. NaN counts as long."""
    return ~(quadratic(step) <= decrease * dot(quadratic.gradient, step))
