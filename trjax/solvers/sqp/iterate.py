"""A point, with everything that its first derivatives give."""

from typing import NamedTuple

from ...linalg.arithmetic import Flag, Scalar, Vector
from ...linalg.row_space import RowSpace
from .barrier import Barrier, Place
from .program import Program, Sample
from .scaling import Linearisation, Units, linearise


class Iterate(NamedTuple):
    sample: Sample
    place: Place
    linear: Linearisation
    space: RowSpace  # of `linear.matrix`
    multipliers: Vector  # by least squares (6), for the rows in their units
    barrier: Scalar  # its value at a weight of one


def slopes(
    program: Program, units: Units, sample: Sample, place: Place, linear: Linearisation
) -> tuple[Vector, Vector]:
    """The scaled gradients of the objective and of the barrier."""
    objective = linear.widths * program.padded(sample.point.gradient)
    barrier = Barrier(program.limits).gradient(place.gaps, units.start, linear.widths)
    return objective[: program.columns], barrier[: program.columns]


def build_iterate(
    program: Program, units: Units, sample: Sample, place: Place, weight: Scalar, restoring: Flag
) -> Iterate:
    linear = linearise(program, units, sample, place, restoring)
    space = program.row_space(linear.matrix)
    objective, barrier = slopes(program, units, sample, place, linear)
    multipliers = -space.coefficients(objective + weight * barrier)
    height = Barrier(program.limits).value(place.gaps, units.start)
    return Iterate(sample, place, linear, space, multipliers, height)
