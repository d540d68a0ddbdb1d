"""Units for the variables, the objective and the constraints, so that none needs the user's."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, largest, tiny
from ...models.evaluators import Local
from ...sets.bounds import Bounds
from .constants import DEAD_ZONE, FAINT, MOST_ROOM, SCALE_DECAY, SIZE_WEIGHTS
from .progress import Progress


def mean_of(values: Array, counted: Bool[Array, "n ..."], otherwise: Array | float = 0.0) -> Array:
    count = jnp.sum(counted, axis=0, dtype=values.dtype)
    return divide(jnp.sum(jnp.where(counted, values, 0), axis=0), count, otherwise)


def sizes_of(x: Vector, known: Bool[Array, " n"]) -> Vector:
    """|x| where that is `known` to mean something, and elsewhere the mean of those."""
    return jnp.where(known, jnp.abs(x), mean_of(jnp.abs(x), known, 1.0))


def evened(logs: Vector, known: Bool[Array, " n"], typical: Scalar, zone: float) -> Vector:
    """Each logarithm, moved towards the `typical` one by up to `zone`."""
    return jnp.where(known, logs - jnp.clip(logs - typical, -zone, zone), typical)


def uniform_scale(local: Local, extent: Vector) -> Vector:
    """One factor d for all variables, such that no curvature in the variables d * x exceeds one."""
    curvature = jnp.max(local.diagonal)
    known = curvature > tiny(extent) ** 0.75
    return jnp.full_like(extent, jnp.sqrt(jnp.where(known, curvature, _guess(local, extent))))


def fitted_scale(
    previous: Vector, local: Local, progress: Progress, by_size: bool, limits: Bounds | None
) -> Vector:
    """Positive factors d such that the model, in the variables d * x, has curvature near one.

    The Hessian's diagonal and the sizes of the variables each reveal units, and each can mislead.
    """
    extent = progress.extent
    known, logs = local.diagonal > tiny(extent) ** 0.75, _exponent(local.diagonal) / 2
    typical = mean_of(logs, known, _exponent(_guess(local, extent)) / 2)
    logs = jnp.where(known, logs, typical)
    is_fit = local.axes == "columns"  # which are never small by cancellation
    if by_size:
        mixed = mixed_with_sizes(logs, known, typical, extent, SIZE_WEIGHTS[is_fit])
        if is_fit:
            mixed = jnp.where(
                starts_too_small(logs, progress), _with_room(logs, extent, limits), mixed
            )
        logs = mixed
    logs = logs if is_fit else evened(logs, jnp.ones_like(known), typical, DEAD_ZONE)
    return decayed(_power(logs), previous)


def diagonal_scale(local: Local, extent: Vector) -> Vector:
    """For a limited-memory model, which in these units is the identity but for a low rank."""
    known = local.diagonal > tiny(extent) ** 0.75
    return jnp.sqrt(jnp.where(known, local.diagonal, _guess(local, extent)))


def mixed_with_sizes(
    logs: Vector, known: Bool[Array, " n"], typical: Scalar, extent: Vector, weight: float
) -> Vector:
    """A geometric mean of the units from the diagonal, and those from the variables' sizes."""
    sizes = _exponent(extent)
    effects = logs + sizes
    # A variable that is zero to rounding has no size.
    strongest = jnp.max(jnp.where(extent > 0, effects, -jnp.inf))
    sized = (extent > 0) & ~(known & (effects < strongest - jnp.finfo(extent.dtype).nmant))
    from_size = mean_of(effects, known & sized, mean_of(effects, sized, typical)) - sizes
    return jnp.where(sized, from_size + (1 - weight) * known * (logs - from_size), logs)


def starts_too_small(logs: Vector, progress: Progress) -> Flag:
    """Whether most of a fit's start, taken whole, has little effect beside the first residuals.
    Its sizes then say nothing of the answer's, as for peaks that begin with almost no height."""
    start = jnp.abs(progress.origin)
    faint = logs + _exponent(start) < _exponent(progress.first_value) / 2 - FAINT
    return 2 * jnp.sum(faint & (start > 0)) > jnp.sum(start > 0)


def _with_room(logs: Vector, extent: Vector, limits: Bounds | None) -> Vector:
    """A variable that is small beside its range moves more freely, by the root of their ratio
    (Coleman and Li 1996)."""
    if limits is None:
        return logs
    room = limits.upper - limits.lower
    ratio = jnp.clip(_exponent(room) - _exponent(4 * extent), 0, MOST_ROOM)
    return logs - jnp.where(jnp.isfinite(room), ratio / 2, 0)


def decayed(scale: Vector, previous: Vector) -> Vector:
    """Curvature vanishes on a plateau, where a variable whose scale followed it would run away."""
    return jnp.maximum(scale, SCALE_DECAY * previous)


def stiffened(scale: Vector, gradient: Vector, size: Vector) -> Vector:
    """Keep the natural step no longer than x: the projection of a distant point is inexact."""
    excess = divide(largest(gradient / scale), largest(scale * size))
    return scale * jnp.sqrt(jnp.maximum(excess, 1))


def _guess(local: Local, extent: Vector) -> Scalar:
    """Where there is no curvature at all, one that makes the natural step as long as x."""
    slope = largest(local.quadratic.gradient)
    guess = divide(slope, largest(extent), slope)
    return jnp.where(guess > tiny(extent) ** 0.75, guess, 1)


def _exponent(size: Array) -> Array:
    """The floor of log2(size), read off its bits. A logarithm would cost as much as the step.

    Here and in `_power`, a number whose last bit is worth one stands in for a conversion between
    floats and integers, which vectors do slowly.
    """
    kind = jnp.finfo(size.dtype)
    integer, whole = f"uint{kind.bits}", kind.dtype.type(2.0**kind.nmant)
    bits = lax.bitcast_convert_type(lax.stop_gradient(size), integer) >> kind.nmant
    shifted = lax.bitcast_convert_type(bits | whole.view(integer), size.dtype)
    return lax.optimization_barrier(shifted - (whole + (1 - kind.minexp)))


def _power(exponent: Array) -> Array:
    """2 ** exponent to within 6%, from bits too, and with a square that does not overflow."""
    kind = jnp.finfo(exponent.dtype)
    exponent = jnp.clip(lax.stop_gradient(exponent), kind.minexp // 2, kind.maxexp // 2 - 1)
    sixteenths = jnp.floor(16 * exponent) + (2.0**kind.nmant + 16 * (1 - kind.minexp))
    bits = lax.bitcast_convert_type(sixteenths, f"uint{kind.bits}")
    return lax.bitcast_convert_type(bits << (kind.nmant - 4), exponent.dtype)


def distance_to_limits(values: Vector, limits: Bounds) -> Vector:
    """To the nearer limit, from either side, and zero if there is none."""
    below, above = limits.gaps(values, jnp.ones_like(values))
    nearer = jnp.minimum(jnp.abs(below), jnp.abs(above))
    return jnp.where(jnp.isfinite(nearer), nearer, 0)


def unit_for(size: Vector | Scalar, widest: float) -> Vector:
    """The number nearest to one in which `size` lies between 1 and `widest`.

    Users' own units are usually good, and a derivative at one point can mislead.
    """
    return jnp.where(size > tiny(size) ** 0.75, jnp.clip(1.0, size / widest, size), 1)
