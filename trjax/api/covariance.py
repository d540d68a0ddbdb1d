"""The covariance of fitted parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..linalg.arithmetic import Flag, Matrix, Vector, all_finite, divide, dot, matmul, norm
from ..linalg.gram import shortest_combination
from ..options import (
    LARGEST_DENSE_DEFAULT,
    check_dense_size,
    is_traced,
    real_scalar,
    require,
    usual_promotion,
)
from ..problem.objective import SumOfLosses
from ..problem.problem import Posed, Problem, pose
from ..problem.structure import Structure, find_structure
from ..run.solution import Solution
from ..sparse.inverse import inverse_blocks
from ..tracing.fingerprint import value_key
from ..tracing.packing import Static
from ..variables.layout import Start, read_start
from .batch import batch


def covariance(
    residuals: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    noise: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    has_aux: bool = False,
    in_axes: PyTree = None,
    diagonal: bool = False,
    blocks: ArrayLike | None = None,
) -> Array:
    """The covariance s^2 (J^T J)^-1 of a plain least-squares fit, at its answer `x`.

    Rows follow the flattened parameters, in the order of `jax.tree.leaves(x)`; the square roots of
    the diagonal are the standard errors. If the data do not determine the parameters, every entry
    is infinite.

    Args:
        lower: the fit's bounds, as is `upper`. A variable whose two bounds are equal is fixed: its
            row and column are zero, and it uses no degree of freedom. Other bounds have no effect.
        noise: s, the residuals' standard deviation, if it is known: 1 for residuals that are
            divided by their true errors. By default s^2 is the sum of squared residuals over the
            degrees of freedom.
        observations: how many residuals count towards the degrees of freedom; by default all.
            Give it if missing data have residuals of zero.
        in_axes: for a batch of fits, the axes of `(x, args)` as for `jax.vmap`: 0 if both have a
            row for each fit. To vary the other arguments too, call this under `jax.vmap`.
        diagonal: return only the variances, as a vector.
        blocks: return only the covariance of the parameters at these places, or for an array of
            rows of places, one block for each row. With this or `diagonal`, a large
            [sparse](sparse.md) fit forms no dense matrix.
    """
    if isinstance(x, Solution):
        raise TypeError("covariance needs the parameters: pass solution.x.")
    limits = {"lower": lower, "upper": upper, "has_aux": has_aux}
    if in_axes is not None:
        options = {"noise": noise, "observations": observations, **limits}
        options |= {"diagonal": diagonal, "blocks": blocks}
        return batch(functools.partial(covariance, residuals, **options), in_axes)(x, args)
    start = read_start(x)
    size, places = start.layout.size, _read_places(diagonal, blocks, start.layout.size)
    problem = Problem.least_squares(residuals, args, **limits)
    noise = _not_negative(noise, "noise")
    observations = _not_negative(observations, "observations")
    posed, advice = pose(problem, start.layout), "For a sparse fit, pass diagonal=True or blocks."
    if places is not None and size > LARGEST_DENSE_DEFAULT:
        posed = dataclasses.replace(posed, sparsity=find_structure(posed, start.layout, "fit"))
        advice = f"The fit does not count as sparse, as {posed.sparsity}."
    if not isinstance(posed.sparsity, Structure):
        check_dense_size(size, "covariance", advice)
    static = None if places is None else Static(places, value_key(places))
    found = _covariance(posed, start, noise, observations, static)
    return found[:, 0, 0] if diagonal else found


def _read_places(diagonal: bool, blocks: Any, size: int) -> np.ndarray | None:
    if blocks is None:
        return np.arange(size)[:, None] if diagonal else None
    if diagonal:
        raise ValueError("covariance takes diagonal=True or blocks, but not both.")
    if is_traced(blocks):
        raise TypeError(
            "blocks chooses what is computed, so it cannot be traced. Use NumPy for it."
        )
    places = np.array(blocks)
    if places.dtype.kind not in "iu" or not places.ndim or not places.size:
        raise TypeError(f"blocks must be an array of integers, but is {blocks!r}.")
    if places.min() < 0 or places.max() >= size:
        raise ValueError(f"The places in blocks must run from 0 to {size - 1}.")
    return places


def _not_negative(value: ArrayLike | None, name: str) -> Any:
    if value is None:
        return None
    scalar = real_scalar(value, name)
    require(scalar >= 0, f"{name} must be a number that is not negative.")
    return scalar


@functools.partial(jax.jit, static_argnames="places")
@usual_promotion()
def _covariance(
    posed: Posed, start: Start, noise: Any, observations: Any, places: Static | None
) -> Array:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    assert isinstance(problem.objective, SumOfLosses)
    residuals, region, size = problem.objective.residuals(x), problem.region, len(x)
    if (count := len(residuals)) <= size and noise is None and region is None:
        raise ValueError(
            "covariance estimates the noise from the residuals, so it needs more of them than "
            f"parameters, but there are {count} residuals and {size} parameters."
        )
    free = jnp.ones(size, bool) if region is None else region.bounds.lower != region.bounds.upper
    chosen = np.arange(size) if places is None else places.value
    if problem.structure is None:
        inverse, determined = _dense_inverse(problem, x, free)
        inverse = inverse if places is None else inverse[chosen[..., None], chosen[..., None, :]]
    else:
        matrix = problem.structure.matrix(problem.objective, x)
        inverse, determined = inverse_blocks(problem.structure.factoriser, matrix, free, chosen)
    freedom = jnp.asarray(count if observations is None else observations, x.dtype)
    freedom -= jnp.sum(free, dtype=x.dtype)
    variance = divide(dot(residuals, residuals), freedom)
    if noise is not None:
        variance = jnp.asarray(noise, x.dtype) ** 2
    determined &= all_finite(residuals) & ((freedom > 0) | (noise is not None))
    free = free if places is None else free[chosen]
    matrix = jnp.where(determined, variance * inverse, jnp.inf)
    matrix = jnp.where(free[..., None] & free[..., None, :], matrix, 0)
    return jnp.where(problem.valid, matrix, jnp.nan)


def _dense_inverse(problem: Any, x: Vector, free: Array) -> tuple[Matrix, Flag]:
    """By QR of unit columns: forming J^T J would square the condition number."""
    rows = jnp.where(free[:, None], problem.objective.residuals_and_jacobian(x)[1], 0)
    unit = divide(1.0, jax.vmap(norm)(rows))
    columns = jnp.vstack([(unit[:, None] * rows).T, ~free * jnp.eye(len(x), dtype=x.dtype)])
    squares = jnp.sum(_inverse_triangle(lax.stop_gradient(columns)) ** 2, axis=0)
    determined = jnp.all(squares * shortest_combination(problem.precision) ** 2 < 1)
    columns = jnp.where(determined, columns, jnp.eye(len(columns), len(x), dtype=x.dtype))
    half = unit[:, None] * _inverse_triangle(columns)
    return matmul(half, half.T), determined


def _inverse_triangle(columns: Matrix) -> Matrix:
    identity = jnp.eye(columns.shape[1], dtype=columns.dtype)
    return lax.linalg.triangular_solve(jnp.linalg.qr(columns, mode="r"), identity, left_side=True)
