"""Newton's step on the barrier problem's optimality conditions, from one factorisation.

The slacks and the duals are eliminated, which leaves [[H + S, A^T], [A, -D]]. Everything here is
in the units of `scaling.Units`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ....control import while_loop
from ....linalg.arithmetic import Flag, Scalar, Vector, divide, dot, huge, largest, times
from ....linalg.saddle_point import Factoring, solve_refined
from ....models.evaluators import Local
from ....sparse.matrix import mapped, scaled
from ...common.constants import RECOMPUTED
from ..barrier import Barrier, Sides
from ..constants import LARGE_MULTIPLIERS, NEGLIGIBLE
from ..program import Program
from . import constants
from .state import PrimalDualState


class Direction(NamedTuple):
    z: Vector
    multipliers: Vector
    duals: Sides
    primal: Scalar  # the multiple of it that reaches a limit, up to two
    dual: Scalar


class Newton:
    """If it only `estimates` multipliers, the identity stands for the Hessian,
    and the rows count as met."""

    def __init__(
        self,
        program: Program,
        state: PrimalDualState,
        local: Local,
        estimates: Flag,
    ) -> None:
        (place, multipliers, duals), units, count = state.unknowns, state.units, program.size
        self.barrier, self.precision = Barrier(program.limits), program.problem.precision
        self.sizes, unit = units.size(state.point.x), units.objective
        self.gaps, self.duals = place.gaps / self.sizes, duals * (self.sizes / unit)
        self.damping = self.sizes * self.barrier.damping(place.gaps, units.start)
        self.multipliers = multipliers * (units.rows / unit)
        self.free = ~self.barrier.fixed[:count]
        widths = self.free * self.sizes[:count]
        self.rows = scaled(state.sample.jacobian, 1 / units.rows, widths)
        self.gradient = state.weight * state.sample.point.gradient * (widths / unit)
        self.slope = self.gradient + times(self.rows.T, self.multipliers)
        self.residual = _beyond(state.residual, self.precision * state.terms) * ~estimates
        forces = jnp.abs(self.gradient) + times(abs(self.rows).T, jnp.abs(self.multipliers))
        error = self._error(state, local, forces, widths / unit)

        # While restoring, the multipliers are the residuals over the first violation.
        restoring, violation = state.restoration.is_on, largest(self.residual)
        elasticity = constants.ELASTICITY * jnp.minimum(violation, 1)
        elasticity /= jnp.maximum(1, largest(self.multipliers) / LARGE_MULTIPLIERS)
        self.unmet = jnp.where(restoring, 0, self.residual)
        self.error = _beyond(jnp.maximum(error, largest(self.unmet)), self.precision**NEGLIGIBLE)
        stiffness = jnp.sum(self.duals / self.gaps, axis=0)
        softest = huge(violation) ** 0.4
        self.compliance = ~self.barrier.fixed[count:] / jnp.maximum(stiffness[count:], 1 / softest)
        corner = self.compliance + jnp.where(restoring, state.restoration.mark, elasticity)

        added = stiffness[:count] + (estimates | ~self.free)
        widths = widths * ~estimates / jnp.sqrt(unit)
        diagonal = lax.stop_gradient(widths**2 * local.diagonal + added)
        faintest = constants.FAINTEST + constants.FORCE_SHARE * lax.stop_gradient(forces)
        self.columns = lax.rsqrt(jnp.maximum(diagonal, faintest))
        squares = mapped(lambda entry, *_: entry**2, self.rows, corner, added)
        lengths = lax.stop_gradient(times(squares, self.columns**2) + corner)
        self.row_factors = lax.rsqrt(jnp.where(lengths > 0, lengths, 1))
        hessian: Any = local.quadratic.curvature.scaled(widths * self.columns)
        hessian = hessian.plus(added * self.columns**2 + self.precision**constants.LEAST_SHIFT)
        corner = jnp.where(lengths > 0, corner * self.row_factors**2, 1)
        system = hessian, scaled(self.rows, self.row_factors, self.columns), corner
        self._factorise(program.matrices.factoring, system, state.shift, state.damping)

    def _error(
        self, state: PrimalDualState, local: Local, forces: Vector, factors: Vector
    ) -> Scalar:
        """Of the Lagrangian's gradient, beyond its rounding."""
        sizes = jnp.abs(self.multipliers)
        slopes = jnp.concatenate([self.slope, -self.multipliers]) - self.barrier.net(self.duals)
        terms = forces + factors * local.terms(jnp.abs(state.point.x), 0 * state.point.value)
        slopes = _beyond(slopes, RECOMPUTED * self.precision * jnp.concatenate([terms, sizes]))
        count = len(sizes) + jnp.sum(self.barrier.present, dtype=sizes.dtype)
        usual = divide(jnp.sum(sizes) + jnp.sum(self.duals), count)
        return largest(jnp.where(self.barrier.fixed, 0, slopes)) / jnp.maximum(
            1, usual / LARGE_MULTIPLIERS
        )

    def _factorise(
        self,
        factoring_of: Callable[..., Factoring],
        system: tuple[Any, ...],
        last: Scalar,
        least: Scalar,
    ) -> None:
        """With the least shift, of a rising sequence, that makes the problem convex."""
        hessian, rows, corner = system
        fixed = hessian.without_derivatives(), *lax.stop_gradient((rows, corner))
        factoring, last = factoring_of(*fixed), lax.stop_gradient(last)
        least = lax.stop_gradient(least)
        first = jnp.where(last > 0, constants.SHIFT_FALL * last, constants.FIRST_SHIFT)
        first = jnp.maximum(first, constants.SHIFT_GROWTH * least)
        growth = jnp.where(last > 0, constants.SHIFT_GROWTH, constants.FIRST_SHIFT_GROWTH)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, shift = carry[:2]
            shift = jnp.where(count > 1, growth * shift, jnp.where(count == 1, first, least))
            return count + 1, shift, *factoring.factorise(shift * self.columns**2)

        blank = jax.eval_shape(factoring.factorise, self.columns)
        blank = jax.tree.map(lambda each: jnp.zeros_like(last, each.dtype, each.shape), blank)
        goes_on = lambda carry: ~carry[2] & (carry[0] < constants.MOST_SHIFTS)
        start = jnp.zeros_like(last, jnp.int32), 0 * last, *blank
        count, self.shift, self.is_sound, factor = while_loop(goes_on, attempt, start)
        self.is_indefinite = count > 1
        product = lambda step: hessian(step) + self.shift * self.columns**2 * step
        self._product = product
        rough = lambda right: factoring.solve(factor, right)
        self._solve = lambda right: solve_refined(product, rows, corner, rough, right)

    def direction(self, targets: Sides, probe: Vector, probes: Flag) -> Direction:
        """Towards these products of gaps and duals; or if it `probes`, the response to a force."""
        barrier, count = self.barrier, len(self.slope)
        pushes = barrier.net(targets / self.gaps - jnp.maximum(targets, 0) * self.damping)
        pulls = jnp.where(probes, 0, self.multipliers + pushes[count:])
        top = self.free * jnp.where(probes, probe, pushes[:count] - self.slope)
        bottom = self.compliance * pulls - jnp.where(probes, 0, self.unmet)
        factors = jnp.concatenate([self.columns, self.row_factors])
        right = jnp.where(self.is_sound, factors * jnp.concatenate([top, bottom]), 0)
        step, change = jnp.split(factors * self._solve(right), [count])
        z = jnp.concatenate([step, self.compliance * (change + pulls)])
        moves = barrier.inward * z
        duals = jnp.where(
            barrier.present, (targets - self.duals * moves) / self.gaps - self.duals, 0
        )
        return Direction(
            z, change, duals, self._room(self.gaps, moves), self._room(self.duals, duals)
        )

    def curvature_along(self, step: Vector) -> Scalar:
        scaled_step = step / self.columns
        return divide(jnp.abs(dot(scaled_step, self._product(scaled_step))), dot(step, step))

    def _room(self, sizes: Sides, changes: Sides) -> Scalar:
        rates = jnp.where(self.barrier.present, -divide(changes, sizes), 0)
        return 1 / jnp.max(rates, initial=0.5)

    def merit_slope(self, state: PrimalDualState, step: Vector, parameter: Scalar) -> Scalar:
        x, slacks = jnp.split(step, [len(self.slope)])
        barrier = dot(self.barrier.net(self.damping - 1 / self.gaps), step)
        violation = (1 - state.weight) * dot(self.multipliers, times(self.rows, x) - slacks)
        return dot(self.gradient, x) + parameter * barrier + violation

    def mean_product(self, gaps: Sides, duals: Sides) -> Scalar:
        products = jnp.where(self.barrier.present, gaps * duals, 0)
        return divide(jnp.sum(products), jnp.sum(self.barrier.present, dtype=gaps.dtype))


def _beyond(values: Vector, errors: Vector) -> Vector:
    return jnp.where(jnp.abs(values) > errors, values, 0)
