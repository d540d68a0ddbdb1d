"""The covariance of an answer: of a plain fit, a robust one, one of counts, or a likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..control import cut_derivatives
from ..linalg.arithmetic import (
    Matrix,
    Scalar,
    Vector,
    all_finite,
    divide,
    dot,
    finite_part,
    root,
    times,
    tiny,
)
from ..linalg.inverse import Inverse, invert_products, invert_symmetric
from ..options import real_scalar, require
from ..problem.autodiff import diffrax_advice
from ..problem.lagrangian import Sum, Weighted
from ..problem.objective import SumOfLosses
from ..problem.poisson import Deviance
from ..problem.problem import FlatProblem
from ..problem.structure import OfFit
from ..run.linear import as_linear
from ..sets import Oracle, Polyhedron, Projection, Simplex
from ..sets.intersection import rows_of
from ..sparse.inverse import inverse_blocks


class Noise(NamedTuple):
    """What the user knows of a fit's residuals. None is for what must be found."""

    deviation: Any = None
    observations: Any = None

    @classmethod
    def read(cls, noise: ArrayLike | None, observations: ArrayLike | None) -> "Noise":
        def checked(value: Any, name: str) -> Any:
            scalar = real_scalar(value, name)
            require(scalar >= 0, f"{name} must be a number that is not negative.")
            return scalar

        pairs = (noise, "noise"), (observations, "observations")
        return cls(*(None if pair[0] is None else checked(*pair) for pair in pairs))


class Spread(NamedTuple):
    covariance: Array  # infinite where it is not determined
    freedom: Scalar | None = None  # the degrees of freedom of a fit
    reduced_chi_square: Scalar | None = None
    # The rise of the objective at one standard error, times two; None where that is one.
    dispersion: Scalar | None = None


def check_errors(problem: FlatProblem, name: str) -> None:
    """Refuse a problem that has no covariance."""
    if problem.l1 is not None:
        raise ValueError(
            f"{name} does not work with l1, which biases the estimates and holds some at zero. "
            "For their spread, solve resampled data under jax.vmap."
        )
    if any(isinstance(each, Oracle | Projection) for each in _sets(problem)):
        raise ValueError(
            f"{name} must know the equalities among the constraints, which a Projection or an "
            "Oracle hides. State the set by trjax.Equality, trjax.Inequality or another set."
        )
    is_fit, objective = isinstance(problem.objective, SumOfLosses), problem.objective
    directions = objective.first if is_fit else objective.second
    if problem.rows is not None:
        directions = directions.meet(problem.rows.first if is_fit else problem.rows.second)
    if not any(directions):
        advice = diffrax_advice(problem.programs())
        if is_fit and problem.black_boxes:
            advice = ' Give trjax.blackbox differences="3-point".'
        raise TypeError(
            f"{name} needs the {'first' if is_fit else 'second'} derivatives of the objective and "
            "the constraints, and JAX cannot take them." + advice
        )


def spread_at(
    problem: FlatProblem, x: Vector, multipliers: Any, noise: Noise, places: Any = None
) -> Spread:
    """With `places`, which are rows of indices, the covariance has a block for each row."""
    if places is not None and is_sparse(problem):
        return _of_sparse_fit(problem, x, noise, places)
    found = as_linear(_isolated, (problem, x, multipliers, noise))
    if places is None:
        return found
    return found._replace(covariance=found.covariance[places[..., None], places[..., None, :]])


def is_sparse(problem: FlatProblem) -> bool:
    """Whether parts of its covariance need no dense matrix."""
    is_plain = getattr(problem.objective, "loss", None) == "linear"
    is_fit = is_plain and problem.rows is None and not problem.is_coupled
    return is_fit and isinstance(problem.structure, OfFit)


def _isolated(inputs: tuple[FlatProblem, Vector, Any, Noise]) -> Spread:
    """A lane without an answer passes no NaN to the derivatives."""
    problem, x = jax.lax.stop_gradient(inputs[:2])
    failed = ~(problem.valid & jnp.isfinite(problem.objective.value(x)))
    return cut_derivatives(failed, _dense(*cut_derivatives(failed, inputs)))


def _dense(problem: FlatProblem, x: Vector, multipliers: Any, noise: Noise) -> Spread:
    objective, free = problem.objective, problem.is_free(x)
    space = free, _normals(problem, x), problem.precision
    if not isinstance(objective, SumOfLosses):
        if problem.rows is not None and multipliers is not None:  # an equality may be curved
            is_equality = problem.rows.limits.lower == problem.rows.limits.upper
            curved = Weighted(problem.rows, jnp.where(is_equality, multipliers, 0))
            objective = Sum(objective, curved)
        value, _, hessian = objective.expansion(x)
        inverse = invert_symmetric(finite_part(hessian), *space)
        known = all_finite((value, jnp.where(free[:, None] & free, hessian, 0)))
        return Spread(_masked(problem, inverse.matrix(), inverse.undetermined | ~known, free))

    residuals, rows = objective.residuals_and_jacobian(x)
    rows = jnp.where(free[:, None], rows, 0)
    known = all_finite((residuals, rows))
    if isinstance(objective, Deviance):
        weights = 1 / jnp.maximum(residuals, tiny(x) ** 0.5)
        inverse = invert_products(rows * jnp.sqrt(weights), *space)
        freedom, value = _freedom(residuals, inverse.rank, noise), objective.value(x)
        found = Spread(inverse.matrix(), freedom, _per_degree(2 * value, freedom))
        known &= jnp.isfinite(value)
    elif objective.loss == "linear":
        inverse = invert_products(rows, *space)
        found = _scaled(inverse.matrix(), residuals, inverse.rank, noise)
    else:
        inverse = invert_products(rows * root(objective.terms(residuals)[1]), *space)
        found = _sandwich(objective, residuals, rows, inverse, noise, problem.precision)
    known &= found.dispersion is None or jnp.isfinite(found.dispersion)
    return found._replace(
        covariance=_masked(problem, found.covariance, inverse.undetermined | ~known, free)
    )


def _freedom(residuals: Vector, rank: Scalar, noise: Noise) -> Scalar:
    count = len(residuals) if noise.observations is None else noise.observations
    return jnp.asarray(count, residuals.dtype) - rank


def _per_degree(total: Scalar, freedom: Scalar) -> Scalar:
    return divide(total, jnp.maximum(freedom, 0), jnp.inf)


def _scaled(inverse: Array, residuals: Vector, rank: Scalar, noise: Noise) -> Spread:
    freedom = _freedom(residuals, rank, noise)
    variance = reduced = _per_degree(dot(residuals, residuals), freedom)
    if noise.deviation is not None:
        variance = jnp.asarray(noise.deviation, residuals.dtype) ** 2
    return Spread(finite_part(variance) * inverse, freedom, reduced, variance)


def _sandwich(
    objective: SumOfLosses,
    residuals: Vector,
    rows: Matrix,
    inverse: Inverse,
    noise: Noise,
    precision: float,
) -> Spread:
    """A^-1 B A^-1 (Huber 1967), in the basis in which the reweighted J^T J is the identity."""
    _, weights, curvatures = objective.terms(residuals)
    size, rows, slopes = len(rows), times(inverse.half, rows), weights * residuals
    hessian = jnp.eye(size, dtype=rows.dtype) + times(rows * (curvatures - weights), rows.T)
    bread = invert_symmetric(hessian, jnp.ones(size, bool), None, precision)

    freedom = _freedom(residuals, inverse.rank, noise)
    count = freedom + inverse.rank
    mean_curvature = divide(jnp.sum(curvatures) - (len(residuals) - count), count)
    usable = ~jnp.any(bread.undetermined) & (mean_curvature > 0) & (freedom > 0)
    dispersion = divide(dot(slopes, slopes), freedom * mean_curvature)
    # The fit has absorbed a share of each residual, its leverage, which the others make up for.
    squares = slopes**2 + dispersion * weights * jnp.sum(rows**2, axis=0)
    influence = times(times(inverse.half.T, bread.matrix()), rows)
    dispersion = jnp.where(usable, dispersion, jnp.inf)
    reduced = _per_degree(dot(residuals, residuals), freedom)
    return Spread(times(influence * squares, influence.T), freedom, reduced, dispersion)


def _of_sparse_fit(problem: Any, x: Vector, noise: Noise, places: np.ndarray) -> Spread:
    residuals, free = problem.objective.residuals(x), problem.is_free(x)
    matrix = problem.structure.matrix(problem.objective, x)
    blocks, undetermined, rank = inverse_blocks(problem.structure.factoriser, matrix, free, places)
    found = _scaled(blocks, residuals, rank, noise)
    undetermined |= ~all_finite((residuals, found.dispersion))
    covariance = _masked(problem, found.covariance, undetermined[places], free[places])
    return found._replace(covariance=covariance)


def _masked(problem: FlatProblem, matrix: Array, undetermined: Array, free: Array) -> Array:
    either = lambda flags: flags[..., None] | flags[..., None, :]
    matrix = jnp.where(either(~free), 0, jnp.where(either(undetermined), jnp.inf, matrix))
    return jnp.where(problem.valid, matrix, jnp.nan)


def _sets(problem: FlatProblem) -> tuple[Any, ...]:
    body = problem.region and problem.region.body
    return () if body is None else getattr(body, "members", (body,))


def _normals(problem: FlatProblem, x: Vector) -> Matrix | None:
    """The gradients of the equalities, with zeros for the inequalities among them."""
    linear = (each for each in _sets(problem) if isinstance(each, Polyhedron | Simplex))
    parts = [rows_of(each, x) for each in linear]
    if (rows := problem.rows) is not None:
        parts.append((rows.values_and_jacobian(x)[1], rows.limits.lower, rows.limits.upper))
    if not parts:
        return None
    matrix, lower, upper = map(jnp.concatenate, zip(*parts, strict=True))
    return jnp.where((lower == upper)[:, None], matrix, 0)
