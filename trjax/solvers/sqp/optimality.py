"""How nearly a point meets the Karush-Kuhn-Tucker conditions."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import Flag, Scalar, Vector, divide, largest, norm, root, times
from ...models.evaluators import Local
from ...sparse.matrix import row_maxima, scaled
from ..common.convergence import shares_of, slope_noise
from ..state import Outcome, Point
from .barrier import Barrier
from .constants import ACTIVE_GAP, LEAST_SHARE, NEARLY_OPTIMAL, NEGLIGIBLE
from .iterate import Assessed
from .program import Program, Sample
from .scaling import Units
from .state import Candidate


class Assessment(NamedTuple):
    candidate: Candidate
    complementarity: Scalar  # the largest product of a multiplier and its gap
    infeasibility: Scalar  # beside the size of the constraints' terms
    relative_violation: Scalar  # the same, or beside the terms at x itself if that is more
    shares: Vector  # of the terms, for each of the conditions
    noise: Vector  # the part of each that the functions' noise explains
    slope: Vector  # of the Lagrangian, less what active bounds hold back
    weak: Flag  # some limit is reached without a multiplier

    @property
    def error(self) -> Scalar:
        return jnp.max(self.shares)


def assess(
    program: Program, state: Any, at: Assessed, local: Local, multipliers: Vector, is_exact: bool
) -> Assessment:
    """`multipliers` are estimates for all rows. Those of inactive rows become zero."""
    sample, place = at.sample, at.place
    (x, value, gradient), units, count = sample.point, state.units, program.size
    barrier, size, precision = Barrier(program.limits), units.size(x), program.problem.precision

    def side_of(multipliers: Vector, part: slice) -> Vector:
        """A limit is active if the gap to it is less than its multiplier, both without units."""
        force = -barrier.inward * multipliers * size[part] / units.objective
        holds = barrier.present[:, part] & (
            place.gaps[:, part] < size[part] * jnp.minimum(force, ACTIVE_GAP)
        )
        held = holds[0] | holds[1] | barrier.fixed[part]
        return jnp.where(held, jnp.where(multipliers > 0, 1, -1), 0).astype(x.dtype)

    row_side = side_of(multipliers, slice(count, None))
    multipliers = jnp.where(row_side != 0, multipliers, 0)
    slope = gradient + times(sample.jacobian.T, multipliers)
    side = side_of(-slope, slice(count))

    z, sides = jnp.concatenate([x, sample.values]), jnp.concatenate([side, row_side])
    forces = jnp.concatenate([-slope, multipliers])
    beyond = jnp.abs(z - program.limits.clip(z))
    gaps = jnp.abs(barrier.gaps_at(z))
    gaps = jnp.where((sides != 0) & ~barrier.fixed, jnp.where(sides > 0, gaps[1], gaps[0]), 0)
    # For bounds, this is the infinity norm of P(x - g) - x.
    room = jnp.where(barrier.present, barrier.gaps_at(z), jnp.inf)
    unmet = jnp.minimum(jnp.abs(forces), jnp.abs(jnp.where(forces > 0, room[1], room[0])))
    optimality = largest(jnp.maximum(jnp.where(barrier.fixed, 0, unmet), beyond))

    slope_left = jnp.where(side == 0, slope, 0)
    measured = lambda: local.terms(size[:count], jnp.abs(value))
    if not is_exact:  # measuring takes gradients, and matters only near the end
        ending = largest(size[:count] * slope_left) <= NEARLY_OPTIMAL * units.objective
        terms = when(ending | (state.progress.idle > 1), measured, local.diagonal * size[:count])
    else:
        terms = measured()
    diagonal = jnp.minimum(local.diagonal, terms / size[:count])  # a secant's may be far too large
    terms += jnp.abs(gradient) + times(abs(sample.jacobian).T, jnp.abs(multipliers))
    terms += precision**0.5 * units.objective / size[:count]
    # The multipliers carry the rounding errors of one entry to all that share a row with it.
    mixed = at.mixed(at.widths * terms, row_side != 0)
    terms += divide(mixed, jnp.maximum(at.widths, LEAST_SHARE * size[:count]))
    row_terms = jnp.abs(sample.values) + times(abs(sample.jacobian), size[:count])
    sizes = jnp.concatenate([size[:count], row_terms + precision**0.5 * units.rows])
    infeasibility = largest(beyond / sizes)
    shares = jnp.append(shares_of(slope_left, terms), largest(jnp.maximum(gaps, beyond) / sizes))

    general = multipliers[program.from_sets :]
    if program.from_sets:
        slope = gradient + times(sample.jacobian[program.from_sets :].T, general)
    outcome = Outcome(Point(x, value, slope), optimality, side, jnp.ones_like(x), general)
    reached = barrier.nearest(place.gaps) <= precision**0.5 * size
    # At a degenerate vertex the barrier leaves a slope on variables that nothing else acts on.
    noise = slope_noise(state, diagonal, program.problem)
    noise += precision**NEGLIGIBLE * units.objective / size[:count]
    faint = jnp.abs(forces) * size <= precision**0.5 * units.objective
    return Assessment(
        Candidate(
            _outcome(program, state.units, sample, local, outcome),
            norm(beyond[count:] / units.rows),
        ),
        largest(gaps * forces),
        infeasibility,
        # A tiny variable under a huge slope has far smaller terms than its unit suggests.
        jnp.maximum(infeasibility, largest(beyond[count:] / (units.rows * (1 + at.terms)))),
        shares,
        jnp.pad(divide(noise, terms), (0, 1)),
        slope_left,
        jnp.any(reached & faint),
    )


def _outcome(
    program: Program, units: Units, sample: Sample, local: Local, found: Outcome
) -> Outcome:
    """`found`, with the scales that derivatives use."""
    point, size = found.point, units.of_variables(found.point.x)
    change = jnp.maximum(largest(size * point.gradient), largest(point.x**2 * local.diagonal))
    # A tiny variable can be very stiff, as under an entropy, and must not set the others' scale.
    scale = jnp.sqrt(jnp.maximum(change, LEAST_SHARE * units.objective)) / size
    scale = jnp.maximum(scale, root(local.diagonal))
    if program.problem.rows is None:
        return found._replace(scale=scale, multipliers=None)
    _, values, jacobian = sample
    rows = row_maxima(scaled(jacobian, jnp.ones_like(values), 1 / scale))[program.from_sets :]
    return found._replace(scale=scale, row_scale=jnp.where(rows > 0, rows, 1))
