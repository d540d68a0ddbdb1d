"""The barrier parameter and the direction, by the predictor and corrector of Mehrotra (1992)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ....control import loop
from ....linalg.arithmetic import Flag, Scalar, Vector, divide, largest, norm
from ..constants import LEAST_BARRIER, NEGLIGIBLE
from ..program import Program
from . import constants
from .newton import Direction, Newton
from .state import PrimalDualState


class _Round(NamedTuple):
    number: Any
    parameter: Scalar
    direction: Direction
    goes_on: Flag


def predict_and_correct(
    program: Program,
    state: PrimalDualState,
    newton: Newton,
    keeps_parameter: Flag,
    probe: Vector,
    probes: Flag,
) -> tuple[Direction, Scalar]:
    """A first solve aims at a parameter of zero, and shows how far it can fall. The second corrects
    for the first one's error, and a third drops that correction if it did harm."""
    last, zeros = state.barrier_parameter / state.units.objective, jnp.zeros_like(newton.gaps)
    if not program.has_barrier:
        return newton.direction(zeros, probe, probes), 0 * last
    mean, inward = newton.mean_product(newton.gaps, newton.duals), newton.barrier.inward
    least = min(newton.precision**LEAST_BARRIER, constants.SMALL_BARRIER)
    is_met = largest(newton.unmet) <= newton.precision**0.25
    behind = constants.BEHIND_ERROR * newton.error * jnp.minimum(newton.error, 1)
    behind *= last > newton.precision**NEGLIGIBLE
    # Short steps towards the constraints show that the point is too near its limits.
    is_blocked = (state.proposal.share < constants.BLOCKED) & ~state.proposal.jump & ~is_met
    floor = jnp.where(is_blocked, constants.RECENTRING * last, jnp.minimum(behind, last))
    # In restoration no objective holds the point, so the barrier must not outweigh the violation.
    limits = jnp.maximum(jnp.sum(newton.barrier.present, dtype=last.dtype), 1)
    most = jnp.where(
        state.restoration.is_on,
        norm(state.residual) / limits,
        constants.MOST_BARRIER / program.crowding,
    )

    def solve(earlier: _Round) -> _Round:
        number, parameter, before, _ = earlier
        correction = jnp.where(number == 1, inward * before.z * before.duals, 0)
        found = newton.direction(jnp.where(number == 0, 0, parameter - correction), probe, probes)
        primal, dual = jnp.minimum(found.primal, 1), jnp.minimum(found.dual, 1)
        after = newton.gaps + primal * inward * found.z, newton.duals + dual * found.duals
        wanted = mean * jnp.minimum(divide(newton.mean_product(*after), mean), 4) ** 3
        wanted = jnp.maximum(jnp.minimum(jnp.maximum(wanted, floor), most), least)
        way = jnp.minimum(jnp.minimum(before.primal, before.dual), 1)
        harms = jnp.minimum(primal, dual) < constants.CORRECTED * way
        harms |= is_met & (newton.merit_slope(state, found.z, parameter) > 0)
        goes_on = (number == 0) | ((number == 1) & harms)
        return _Round(number + 1, jnp.where(number == 0, wanted, parameter), found, goes_on)

    blank = Direction(zeros[0], jnp.zeros_like(newton.multipliers), zeros, 0 * last, 0 * last)
    number = jnp.where(keeps_parameter | probes, 2, 0).astype(jnp.int32)
    found = loop(lambda each: each.goes_on, solve, _Round(number, last, blank, number >= 0), 3)
    return found.direction, found.parameter
