"""How the units of the variables and of the objective follow a run."""

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, largest, root
from ..common.scaling import unit_for
from ..state import Point
from .constants import WIDEST
from .scaling import Units


def _change(gradient: Vector, diagonal: Vector, move: Vector) -> Scalar:
    """Of the model, whose Hessian has about this diagonal."""
    return jnp.maximum(largest(move * gradient), largest(move**2 * diagonal))


def with_first_unit(units: Units, point: Point, diagonal: Vector) -> Units:
    change = _change(point.gradient, diagonal, units.of_variables(point.x))
    return units._replace(objective=unit_for(change, WIDEST))


def with_lower_unit(units: Units, point: Point, diagonal: Vector) -> Units:
    """The objective's unit follows its derivatives down from a distant start."""
    change = _change(point.gradient, diagonal, units.of_variables(point.x))
    return units._replace(objective=jnp.minimum(units.objective, change))


def with_higher_unit(units: Units, point: Point) -> Units:
    """It also follows the gradient up, from a start at which the objective is flat."""
    slope = largest(units.of_variables(point.x) * point.gradient)
    return units._replace(objective=jnp.maximum(units.objective, slope / WIDEST))


def with_better_sizes(
    units: Units, point: Point, diagonal: Vector, extent: Vector, is_nearly_met: Flag
) -> Units:
    """A variable's unit was guessed from slopes, and is at most one. Curvature corrects it.

    If far too large, it would make the objective's unit, and so the stopping test, as coarse. If
    far too small, the variable could not cross zero, and its slope there would seem negligible.
    """
    x, _, gradient = point
    extent, change = jnp.maximum(extent, jnp.abs(x)), lambda move: _change(gradient, diagonal, move)
    most, usual = root(divide(change(extent), diagonal)), jnp.minimum(units.variables, 1)
    usual = jnp.where((most > 0) & is_nearly_met, jnp.minimum(usual, most), usual)
    # The move that changes the model no more than a move by x does.
    steepness = jnp.maximum(root(diagonal), divide(jnp.abs(gradient), root(change(x))))
    least = jnp.minimum(extent, divide(root(change(x)), steepness))
    return units._replace(variables=jnp.where(least > 1, least, usual))
