"""The units in which the method works, and the constraints linearised in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Scalar, Vector, divide, dot, times
from ...sparse.matrix import mapped, row_maxima, scaled
from ..common.scaling import distance_to_limits, unit_for
from .barrier import Barrier, InteriorPoint
from .constants import SET_WEIGHT, VARIABLE_UNIT, WIDEST, WIDEST_SLACK
from .program import Program, Sample


class Units(NamedTuple):
    variables: Vector  # the size of a variable is the larger of this and its own magnitude
    rows: Vector
    objective: Scalar
    start: Vector  # the size of z at the start

    def of_variables(self, x: Vector) -> Vector:
        return jnp.maximum(jnp.abs(x), self.variables)

    def size(self, x: Vector) -> Vector:
        """Of z."""
        return jnp.concatenate([self.of_variables(x), self.rows])


def measure_units(program: Program, sample: Sample, row_units: Callable[[Vector], Vector]) -> Units:
    """The objective's unit is left to be set from its curvature."""
    x, _, gradient = sample.point
    distances = distance_to_limits(sample.values, program.row_limits)

    def log_move(matrix: Any, distances: Vector) -> Array:
        """How far each variable must move to change each function as much as its largest term
        does: the sum of the logarithms, and their count."""
        each = jnp.ones_like(distances)
        terms = jnp.maximum(row_maxima(scaled(matrix, each, x)), distances)
        move = mapped(lambda slope, term, _: divide(term, jnp.abs(slope)), matrix, terms, x)
        known = lambda move: ((move > 0) & (move < jnp.inf)).astype(x.dtype)
        logs = lambda move: jnp.log(jnp.where(known(move), move, 1))
        return jnp.stack([times(jax.tree.map(part, move).T, each) for part in (logs, known)])

    total, count = log_move(gradient[None], 0 * x[:1]) + log_move(sample.jacobian, distances)
    typical = jnp.where((count > 0) | (x == 0), jnp.exp(divide(total, count)), jnp.abs(x))
    variables = jnp.minimum(VARIABLE_UNIT * typical, 1)
    size = jnp.maximum(jnp.abs(x), variables)
    slopes = row_maxima(scaled(sample.jacobian, jnp.ones_like(distances), size))
    rows = row_units(unit_for(jnp.maximum(slopes, distances), WIDEST))
    rows = jnp.where(jnp.arange(len(rows)) < program.from_sets, rows / SET_WEIGHT, rows)
    start = jnp.concatenate([size, jnp.maximum(rows, distances)])
    return Units(variables, rows, jnp.ones_like(sample.point.value), start)


class Linearisation(NamedTuple):
    """At a step p, z moves by widths * p and the residual becomes residual + matrix @ p."""

    value: Scalar
    residual: Vector  # c - s, in the rows' units
    terms: Vector  # the size of the terms that each residual sums
    widths: Vector
    matrix: Any


def linearise(
    program: Program,
    units: Units,
    sample: Sample,
    place: InteriorPoint,
    semi_axes: Vector,
    scaling: Callable[..., tuple[Vector, Any]],
) -> Linearisation:
    """From limits on the widths, the mode's `scaling` gives them, and the rows that count."""
    barrier, (x, value, gradient), values = Barrier(program.limits), sample.point, sample.values
    iterate, slacks = jnp.split(place.z, [program.size])
    if program.problem.is_coupled:
        value, values = value + dot(gradient, iterate - x), sample.values_at(iterate)
    residual = (values - slacks) / units.rows
    terms = (jnp.abs(values) + times(abs(sample.jacobian), jnp.abs(x))) / units.rows

    widest = jnp.concatenate([semi_axes, WIDEST_SLACK * jnp.maximum(units.rows, jnp.abs(slacks))])
    widths, counted = scaling(program, place.gaps, widest, residual)
    widths, weights = jnp.where(barrier.fixed, 0, widths), jnp.where(counted, 1 / units.rows, 0)
    matrix = scaled(
        program.matrices.with_slacks(sample.jacobian), weights, widths[: program.columns]
    )
    return Linearisation(value, residual, terms, widths, matrix)
