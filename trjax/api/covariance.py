"""The covariance of fitted parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..inference.covariance import Noise, check_errors, spread_at
from ..options import LARGEST_DENSE_DEFAULT, check_dense_size, is_traced, usual_promotion
from ..problem.objective import SumOfLosses
from ..problem.problem import Posed, Problem, pose
from ..problem.structure import Structure, find_structure
from ..run.solution import Solution
from ..solvers.entries import start_for
from ..tracing.fingerprint import value_key
from ..tracing.packing import Static
from ..variables.layout import Start
from .batch import batch


def covariance(
    residuals: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    lower: PyTree = None,
    upper: PyTree = None,
    noise: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    has_aux: bool = False,
    in_axes: PyTree = None,
    diagonal: bool = False,
    blocks: ArrayLike | None = None,
) -> Array:
    """The covariance s^2 (J^T J)^-1 of a least-squares fit, at its answer `x`.

    Rows follow the flattened parameters, in the order of `jax.tree.leaves(x)`; the square roots of
    the diagonal are the standard errors. That order is alphabetical for a dict, so prefer
    `errors=True` on the fit, which names them. A parameter that the data do not determine has an
    infinite row and column.

    Args:
        loss: the fit's, as is `loss_scale`. A robust one gives the sandwich covariance, which
            does not use `noise`.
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
    limits |= {"loss": loss, "loss_scale": loss_scale}
    if in_axes is not None:
        options = {"noise": noise, "observations": observations, **limits}
        options |= {"diagonal": diagonal, "blocks": blocks}
        return batch(functools.partial(covariance, residuals, **options), in_axes)(x, args)
    problem = Problem.least_squares(residuals, args, **limits)
    start = start_for(problem, x)
    size, places = start.layout.size, _read_places(diagonal, blocks, start.layout.size)
    known = Noise.read(noise, observations)
    posed, advice = pose(problem, start.layout), "For a sparse fit, pass diagonal=True or blocks."
    if places is not None and size > LARGEST_DENSE_DEFAULT and loss == "linear":
        posed = dataclasses.replace(posed, sparsity=find_structure(posed, start.layout, "fit"))
        advice = f"The fit does not count as sparse, as {posed.sparsity}."
    if not isinstance(posed.sparsity, Structure):
        check_dense_size(size, "covariance", advice)
    static = None if places is None else Static(places, value_key(places))
    found = _covariance(posed, start, known, static)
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


@functools.partial(jax.jit, static_argnames="places")
@usual_promotion()
def _covariance(posed: Posed, start: Start, noise: Noise, places: Static | None) -> Array:
    x = start.vector()
    problem = posed.flatten(start.layout, x)
    assert isinstance(problem.objective, SumOfLosses)
    check_errors(problem, "covariance")
    count = problem.objective.count
    if count <= len(x) and noise.deviation is None and problem.region is None:
        raise ValueError(
            "covariance estimates the noise from the residuals, so it needs more of them than "
            f"parameters, but there are {count} residuals and {len(x)} parameters."
        )
    return spread_at(problem, x, None, noise, places and places.value).covariance
