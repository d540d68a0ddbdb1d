"""`curve_fit`: a model fitted to points, with the covariance of its parameters."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..arrays import is_masked, read_array, split_mask
from ..inference.covariance import Noise
from ..inference.errors import Errors
from ..linalg.arithmetic import matmul
from ..options import is_traced, require, usual_promotion, with_fields
from ..problem.functions import call_model, names_in
from ..problem.poisson import POISSON
from ..problem.problem import Problem
from ..run.solution import Solution
from ..solvers.base import AbstractSolver
from ..solvers.entries import start_for
from ..tracing.narrowing import warn, warn_if_narrowed
from ..tracing.overflow import fits_floats, on_integers
from ..tracing.packing import as_arguments
from .solve import Diff, solve_from


def curve_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: ArrayLike,
    p0: PyTree,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    *,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    lower: PyTree = None,
    upper: PyTree = None,
    constraints: Any = (),
    solver: AbstractSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    diff: Diff = "implicit",
    throw: bool = False,
) -> tuple[PyTree, Array, Solution]:
    """Fit `model` to the points `(x, y)`. It works under `jit`, `vmap` and `grad`.

    Args:
        model: `model(x, a, b, ...)` as in SciPy, which gets the entries of a dict by name; or
            `model(x, p)`, which gets the parameters whole.
        x: an array, or any pytree. The model gets integers as floats, unless it needs them whole,
            as for an index.
        y: points where it is NaN are left out, as are those where it, `x` or `sigma` is masked.
            With no point left, the status is `NONFINITE`.
        p0: the start, as `x0` of `trjax.minimize`.
        sigma: the standard deviation of each point or of all, or for a vector `y` its covariance.
        absolute_sigma: whether `sigma` is in the units of `y`. If not, it gives only relative
            weights, and the size of the noise is estimated from the residuals.
        loss: one of `trjax.least_squares`, which acts on the residuals over `sigma`. Or `"poisson"`
            for counts `y` whose means the model gives: a fit by maximum likelihood, which takes no
            `sigma`. Its value is half the deviance.
        constraints: as for `trjax.minimize`. Their functions get the parameters whole, and no more.

    The other arguments are those of `trjax.least_squares`.

    Returns:
        The parameters, their covariance, and the `trjax.Solution`, which has their `errors`.
    """
    if not callable(model):
        raise TypeError(f"model must be a function, not a {type(model).__name__}.")
    if (is_counts := isinstance(loss, str) and loss == POISSON) and sigma is not None:
        raise ValueError('With loss="poisson" the model sets the variances, so leave out sigma.')
    x, y, sigma, known = _read_data(x, y, 1.0 if sigma is None else sigma)
    warn_if_narrowed(jax.tree.leaves(y))
    with usual_promotion():
        present = ~jnp.isnan(y) if known is None else ~jnp.isnan(y) & known
        weights = _weights(jnp.asarray(sigma), present)
        data = jnp.where(present, y, int(is_counts))
        count = jnp.sum(present) * (1 + jnp.iscomplexobj(y))
        curve = _Curve(fits_floats(x), is_counts)
        function = eqx.Partial(curve, model, _without_gaps(x, present), data, present, weights)
        limits = {"lower": lower, "upper": upper, "constraints": constraints}
        if is_counts:
            _check_counts(y, known)
            problem = with_fields(Problem(function, **limits), _loss=loss, _loss_scale=data.ravel())
        else:
            problem = Problem.least_squares(function, loss=loss, loss_scale=loss_scale, **limits)
    start = start_for(problem, p0, solver)
    noise = Noise(np.ones(()) if absolute_sigma else None, count)
    errors = Errors(noise, names=names_in(model, start.layout.example()), is_dense=True)
    options = solver, tol, max_steps, diff, False, False, throw
    solution = solve_from(problem, start, *options, errors=errors)
    if y.ndim > 1 and 1 < math.prod(curve.shape) < y.size:
        warn(
            f"The model returns shape {curve.shape}, and y has shape {y.shape}, so this is one "
            "joint fit of all the curves. To fit each alone, use jax.vmap or trjax.batch. For a "
            "joint fit without this warning, broadcast the model's output.",
            UserWarning,
        )
    return solution.x, solution.covariance, solution


def _check_counts(y: Any, known: Any) -> None:
    if jnp.iscomplexobj(y):
        raise TypeError('With loss="poisson", y holds counts, so it cannot be complex.')
    require(
        ~((y < 0) & (known is None or known)),
        'With loss="poisson", y holds counts, but one is negative. Put any background that was '
        "subtracted into the model.",
    )


def _read_data(x: PyTree, y: Any, sigma: Any) -> tuple[PyTree, Any, Any, Any]:
    """Plain arrays, and the points at which neither x nor sigma is masked."""
    y, errors = (jnp.asarray(each) if is_traced(each) else read_array(each) for each in (y, sigma))
    if not y.size or not all(each.dtype.kind in "biufcV" for each in (y, errors)):
        raise ValueError("y must be an array with an entry, and sigma a number or an array.")
    masks = []

    def unmasked(leaf: Any) -> Any:
        array, mask = split_mask(leaf) if is_masked(leaf) else (leaf, None)
        if mask is None or mask.all() or (points := _points_of(mask, y.shape)) is None:
            return leaf
        masks.append(points)
        return np.where(mask, array[~mask].max(), array)  # it keeps its dtype, and can still index

    if is_masked(sigma):
        is_matrix = y.ndim == 1 and errors.shape == 2 * y.shape
        unmasked(sigma.diagonal() if is_matrix else sigma)
    is_number = lambda each: np.isscalar(each) or each is np.ma.masked
    if isinstance(x, list | tuple | range) and x and all(map(is_number, x)):
        x = np.ma.stack(list(x)) if any(each is np.ma.masked for each in x) else np.asarray(x)
    (x,) = as_arguments((jax.tree.map(unmasked, x),))
    errors = sigma if type(sigma) is float else errors  # weakly typed
    return x, y, errors, ~functools.reduce(np.logical_or, masks) if masks else None


def _points_of(mask: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Those of y that a mask of x touches, or None. x may have several numbers for each point."""
    extra = mask.ndim - len(shape)
    if _spreads(mask.shape, shape):
        return mask
    if extra > 0 and mask.shape[extra:] == shape:
        return mask.any(tuple(range(extra)))
    return mask.any(tuple(range(-extra, 0))) if extra > 0 and mask.shape[:-extra] == shape else None


def _weights(sigma: Array, present: Bool[Array, "..."]) -> Array:
    """One for each point, or the matrix that whitens the residuals."""
    if present.ndim == 1 and sigma.shape == 2 * present.shape:
        identity = jnp.eye(len(sigma), dtype=jnp.result_type(sigma, float))
        factor = jnp.linalg.cholesky(jnp.where(present[:, None] & present, sigma, identity))
        require(jnp.all(jnp.isfinite(factor)), "A matrix sigma must be positive definite.")
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    if not _spreads(sigma.shape, present.shape):
        raise ValueError(f"sigma has shape {sigma.shape}, but y has shape {present.shape}.")
    sigma = jnp.where(present, sigma, 1)
    require(jnp.all(sigma > 0), "sigma must be positive.")
    return jnp.where(sigma > 0, 1 / sigma, jnp.nan)


def _spreads(shape: tuple[int, ...], over: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(over), strict=False)
    return len(shape) <= len(over) and all(each in (1, size) for each, size in pairs)


def _without_gaps(x: PyTree, present: Bool[Array, "..."]) -> PyTree:
    """A NaN in x at a missing point would reach derivatives, as 0 * NaN."""

    def filled(leaf: Any) -> Any:
        if (
            not eqx.is_inexact_array(leaf)
            or leaf.shape[leaf.ndim - present.ndim :] != present.shape
        ):
            return leaf
        if not is_traced(leaf) and not np.isnan(leaf).any():
            return leaf  # so that a batch still shares it
        axes = tuple(range(-present.ndim, 0))
        known = lax.stop_gradient(jnp.nan_to_num(jnp.nanmax(leaf, axes, keepdims=True)))
        return jnp.where(jnp.isnan(leaf) & ~present, known, leaf)

    return jax.tree.map(filled, x)


class _Curve:
    """The residuals, or for counts their means. A missing count is a one whose mean is one."""

    shape: tuple[int, ...] = ()  # of the model's output, once it has been traced

    def __init__(self, fits_floats: bool, is_counts: bool) -> None:
        self._fits_floats, self._is_counts = fits_floats, is_counts

    def __call__(
        self, model: Any, x: PyTree, y: Array, present: Array, weights: Array, p: PyTree
    ) -> Array:
        values = on_integers(lambda x: jnp.asarray(call_model(model, x, p)), x, self._fits_floats)
        if not _spreads(values.shape, y.shape):
            raise ValueError(f"The model returns shape {values.shape}, but y has shape {y.shape}.")
        self.shape, absent = values.shape, jnp.where(jnp.any(present), 0, jnp.nan)
        if self._is_counts:
            if jnp.iscomplexobj(values):
                raise TypeError('With loss="poisson", the model must return real means.')
            return jnp.where(present, values, 1 + absent)
        gaps = jnp.where(present, values - y, absent)
        return weights * gaps if weights.shape == y.shape else matmul(weights, gaps)
