"""The units in which the method works, and the constraints linearised in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linalg.arithmetic import Matrix, Scalar, Vector, divide, dot, largest, times
from ..common.scaling import distance_to_limits, mean_of, unit_for
from .barrier import Barrier, Place
from .constants import SET_WEIGHT, VARIABLE_REACH, WIDEST, WIDEST_SLACK
from .program import Program, Sample


class Units(NamedTuple):
    variables: Vector  # the size of a variable is the larger of this and its own magnitude
    rows: Vector
    objective: Scalar
    start: Vector  # the size of z at the start

    def size(self, x: Vector) -> Vector:
        """Of z."""
        return jnp.concatenate([jnp.maximum(jnp.abs(x), self.variables), self.rows])

    def region(self, program: Program, x: Vector) -> Vector:
        """The semi-axes of the trust region at a radius of one."""
        return jnp.ones_like(x) if program.textbook else self.size(x)[: len(x)]


def measure_units(program: Program, sample: Sample) -> Units:
    """The objective's unit is left to be set from its curvature."""
    x, _, gradient = sample.point
    slopes = jnp.abs(jnp.concatenate([gradient[None], sample.jacobian]))
    distances = distance_to_limits(sample.values, program.row_limits)
    terms = jnp.maximum(jnp.max(slopes * jnp.abs(x), axis=1), jnp.pad(distances, (1, 0)))
    # How far each variable must move to change each function as much as its largest term does.
    reach = divide(terms[:, None], slopes)
    known = (reach > 0) & (reach < jnp.inf)
    typical = jnp.exp(mean_of(jnp.log(jnp.where(known, reach, 1)), known))
    typical = jnp.where(jnp.any(known, axis=0) | (x == 0), typical, jnp.abs(x))
    variables = jnp.minimum(VARIABLE_REACH * typical, 1)
    size = jnp.maximum(jnp.abs(x), variables)
    rows = unit_for(jnp.maximum(jax.vmap(largest)(slopes[1:] * size), distances), WIDEST)
    rows = jnp.ones_like(rows) if program.textbook else rows
    rows = jnp.where(jnp.arange(len(rows)) < program.from_sets, rows / SET_WEIGHT, rows)
    start = jnp.concatenate([size, jnp.maximum(rows, distances)])
    return Units(variables, rows, jnp.ones_like(sample.point.value), start)


class Linearisation(NamedTuple):
    """At a step p, z moves by widths * p and the residual becomes residual + matrix @ p."""

    value: Scalar
    residual: Vector  # c - s, in the rows' units
    terms: Vector  # the size of the terms that each residual sums
    widths: Vector
    matrix: Matrix


def linearise(
    program: Program, units: Units, sample: Sample, place: Place, restoring: jax.Array
) -> Linearisation:
    """While `restoring`, the slacks stay out, and bounds do not narrow the region."""
    barrier, (x, value, gradient), values = Barrier(program.limits), sample.point, sample.values
    iterate, slacks = jnp.split(place.z, [program.size])
    if program.problem.is_coupled:
        value, values = value + dot(gradient, iterate - x), sample.values_at(iterate)
    residual = (values - slacks) / units.rows
    terms = (jnp.abs(values) + times(jnp.abs(sample.jacobian), jnp.abs(x))) / units.rows

    size = units.region(program, x)
    cap = jnp.concatenate([size, WIDEST_SLACK * jnp.maximum(units.rows, jnp.abs(slacks))])
    widths = jnp.where(restoring, program.padded(size), barrier.nearest(place.gaps, cap))
    widths = jnp.where(barrier.fixed, 0, widths)
    selection = jnp.eye(program.count, program.columns - program.size, dtype=x.dtype)
    matrix = jnp.concatenate([sample.jacobian, -selection], axis=1) * widths[: program.columns]
    idle = restoring & (residual == 0) & ~barrier.fixed[program.size :]
    matrix = jnp.where(idle[:, None], 0, matrix / units.rows[:, None])
    return Linearisation(value, residual, terms, widths, matrix)
