"""A point, with everything that its first derivatives give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...linalg.arithmetic import Scalar, Vector, norm, times
from ...linalg.row_space import RowSpace
from .barrier import Barrier, InteriorPoint
from .program import Program, Sample
from .scaling import Linearisation, Units


class Iterate(NamedTuple):
    sample: Sample
    place: InteriorPoint
    linear: Linearisation
    space: RowSpace  # of `linear.matrix`
    multipliers: Vector  # by least squares (6), for the rows in their units
    barrier: Scalar  # its value at a barrier parameter of one


class Assessed(NamedTuple):
    """What the optimality test needs of a point."""

    sample: Sample
    place: InteriorPoint
    terms: Vector  # that each row sums, in its unit
    widths: Vector  # of the variables: their sizes, or their gaps if those are less
    # How the active rows spread errors of the gradient, in the variables x / widths.
    mixed: Callable[[Vector, Any], Vector]


def slopes(
    program: Program, units: Units, sample: Sample, place: InteriorPoint, linear: Linearisation
) -> tuple[Vector, Vector]:
    """The scaled gradients of the objective and of the barrier."""
    objective = linear.widths * program.padded(sample.point.gradient)
    barrier = Barrier(program.limits).gradient(place.gaps, units.start, linear.widths)
    return objective[: program.columns], barrier[: program.columns]


def build_iterate(
    program: Program,
    units: Units,
    sample: Sample,
    place: InteriorPoint,
    linear: Linearisation,
    barrier_parameter: Scalar,
) -> Iterate:
    space = program.matrices.row_space(linear.matrix)
    objective, barrier = slopes(program, units, sample, place, linear)
    multipliers = -space.coefficients(objective + barrier_parameter * barrier)
    value = Barrier(program.limits).value(place.gaps, units.start)
    return Iterate(sample, place, linear, space, multipliers, value)


def assessed(program: Program, at: Iterate) -> Assessed:
    size, columns = program.size, program.columns
    mixed = lambda errors, _: at.space.mixed(program.padded(errors)[:columns])[:size]
    return Assessed(at.sample, at.place, at.linear.terms, at.linear.widths[:size], mixed)


def kkt_residual(program: Program, units: Units, at: Iterate, barrier_parameter: Scalar) -> Scalar:
    """The 2-norm of the barrier problem's, in the scaled variables."""
    objective, barrier = slopes(program, units, *at[:3])
    slope = objective + barrier_parameter * barrier + times(at.linear.matrix.T, at.multipliers)
    return norm(jnp.append(slope / units.objective, at.linear.residual))
