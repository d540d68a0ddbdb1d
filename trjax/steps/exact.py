"""The global minimiser of a quadratic in a ball (Moré and Sorensen 1983)."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..control import loop, when
from ..linalg.arithmetic import (
    Flag,
    Scalar,
    Vector,
    divide,
    dot,
    epsilon,
    largest,
    norm,
    root,
    select,
    tiny,
)
from ..linalg.cholesky import Factorisation
from ..linalg.gram import rounding_floor
from ..linalg.probing import irregular
from ..linalg.quadratic import Quadratic
from ..options import real_scalar, whole_number
from .base import BuiltInStep, Request, Step
from .cg import CG

_MOST_FACTORISATIONS = 60
_PAST_FAILURE = 2  # the next shift, over the least one that a failed factorisation allows


class Exact(BuiltInStep):
    """Solves the subproblem by Cholesky factorisations, the hard case included.

    Args:
        tolerance: the share of the best possible decrease that a step may give up. Zero solves
            to rounding; 0.1 needs far fewer factorisations and rarely more steps.
        max_factorisations: the most in one step. A step that runs out is no worse than the Cauchy
            point, and the next goes on from its multiplier. A limit of up to 4 gives a small
            problem [fixed work](methods.md#the-step), which suits a batch.
        sparse: beyond 32 variables, factorise a [sparse](sparse.md) matrix. Where that has no
            cheap factor, the steps are those of `CG`, and `trjax.explain` says why.
    """

    _is_direct: ClassVar[bool] = True
    tolerance: Scalar
    max_factorisations: int | None = eqx.field(static=True, default=None)
    sparse: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        tolerance: ArrayLike = 0.0,
        *,
        max_factorisations: int | None = None,
        sparse: bool = False,
    ) -> None:
        self.tolerance, self.sparse = real_scalar(tolerance, "tolerance"), bool(sparse)
        if max_factorisations is not None:
            self.max_factorisations = whole_number(max_factorisations, "max_factorisations", 1)

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.tolerance >= 0) & (self.tolerance < 1), "0 <= tolerance < 1"

    def _name_in_states(self) -> str:
        """A sparse run has the state of a matrix-free one, so that it can go on as either."""
        return "CG" if self.sparse else self._owner()

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        exact = lambda: self._factorised(quadratic, request)
        iterative = lambda: CG()._solve(quadratic, request)
        return quadratic.curvature.if_factorisable(exact, iterative) if self.sparse else exact()

    def _factorised(self, quadratic: Quadratic, request: Request) -> Step:
        # On the unit ball, with entries of size one, nothing overflows in float32.
        gradient = quadratic.gradient * divide(1.0, request.radius)
        rows = quadratic.curvature.bounds()[0]
        size = jnp.max(jnp.maximum(jnp.abs(gradient), rows))
        unit = 1 / jnp.where(size > tiny(size), size, 1)
        model = Quadratic(unit * gradient, quadratic.curvature * unit)
        wanted = request.wanted & (size > tiny(size))
        best, bracket, unfinished = self._on_unit_ball(
            model, unit * rows, unit * request.shift, wanted
        )
        if self.max_factorisations is not None:
            best = when(unfinished, lambda: _or_cauchy_point(model, best), best)
        value = best.value * (size * request.radius) * request.radius
        return Step(request.radius * best.step, value, best.interior, size * bracket.shift)

    def _on_unit_ball(
        self, quadratic: Quadratic, rows: Vector, guess: Scalar, wanted: Flag
    ) -> "_Search":
        gradient, curvature = quadratic.gradient, quadratic.curvature
        diagonal, precision = curvature.bounds()[1], epsilon(gradient)
        tolerance = jnp.maximum(self.tolerance, 20 * precision)
        # Curvature within rounding of zero counts as positive, so that a singular model has an
        # interior minimiser. It is relative to each diagonal entry, to be free of units.
        floor = rounding_floor(diagonal) * (not curvature.is_convex)
        floor += tiny(gradient) ** 0.5 * precision

        def factorise(search: _Search) -> _Search:
            factor = curvature.factorise(search.bracket.shift + floor)
            found = _after_definite(search, factor, gradient, tolerance)
            if not curvature.is_convex:
                failed = lambda: _after_failure(search, factor, gradient)
                found = when(~factor.definite, failed, found)
            low, high = found.bracket.low, found.bracket.high
            return found._replace(running=found.running & (high - low > precision * high))

        low = jnp.max(jnp.maximum(-diagonal, jnp.abs(gradient) - rows), initial=0)
        high = norm(gradient) + 1.01 * jnp.max(rows - jnp.abs(diagonal) - diagonal, initial=0)
        shift = jnp.where(guess <= low, root(low * high), jnp.minimum(guess, high))
        zero, most = jnp.zeros_like(low), self.max_factorisations or _MOST_FACTORISATIONS
        nowhere = _Candidate(jnp.zeros_like(gradient), zero, zero == 0)
        start = _Search(nowhere, _Bracket(shift, low, high, irregular(gradient)), wanted)
        return loop(lambda search: search.running, factorise, start, most)


class _Candidate(NamedTuple):
    step: Vector
    value: Scalar
    interior: Flag


class _Bracket(NamedTuple):
    shift: Scalar  # the next to try
    low: Scalar  # the right shift lies between these two
    high: Scalar
    flattest: Vector  # tends to the eigenvector of the lowest eigenvalue


class _Search(NamedTuple):
    best: _Candidate
    bracket: _Bracket
    running: Flag


def _or_cauchy_point(quadratic: Quadratic, found: _Candidate) -> _Candidate:
    slope = norm(quadratic.gradient)
    direction = -quadratic.gradient * divide(1.0, slope)
    curvature = dot(direction, quadratic.product(direction))
    length = jnp.where(curvature > slope, divide(slope, curvature), 1)
    value = length * (length * curvature / 2 - slope)
    step, value = select(value < found.value, (length * direction, value), found[:2])
    return _Candidate(step, value, jnp.zeros_like(found.interior))


def _after_definite(
    search: _Search, factor: Factorisation, gradient: Vector, tolerance: Scalar
) -> _Search:
    """A definite shift gives feasible steps and a lower bound: stop when the two are close."""
    shift = search.bracket.shift
    step = -factor.solve(jnp.where(factor.definite, gradient, 0))
    energy, length = -dot(gradient, step), norm(step)
    interior = (length <= 1) & (shift == 0)
    stretch = jnp.where(interior, 1, divide(1.0, length))
    gap = jnp.where(stretch > 0, (stretch - 1) ** 2 * energy, jnp.inf)
    allowed = tolerance * (energy + shift)

    def look_further() -> tuple[Vector, Scalar, _Bracket]:
        flattest, curvature = _inverse_iteration(factor, search.bracket.flattest)
        # The hard case: reach the boundary along the flattest vector instead.
        along, room = dot(step, flattest), 1 - length**2
        extra = divide(room, along + jnp.where(along < 0, -1, 1) * root(along**2 + room))
        options = [(stretch * step, gap), (step + extra * flattest, extra**2 * curvature)]
        # Or stay short of the boundary, if the shift is far too large.
        options.append((step, shift * room))
        best = options[0]
        for option in options[1:]:
            best = select((length <= 1) & (option[1] < best[1]), option, best)
        bracket = search.bracket._replace(flattest=flattest)
        return *best, _narrow(bracket, factor, step, length, curvature)

    stretched = (stretch * step, gap, search.bracket)
    edge, gap, bracket = when(factor.definite & (gap > allowed), look_further, stretched)
    close, found = gap <= allowed, _Candidate(edge, (gap - energy - shift) / 2, interior)
    best = select(close | (found.value < search.best.value), found, search.best)
    return _Search(best, bracket, ~close)


def _inverse_iteration(factor: Factorisation, vector: Vector) -> tuple[Vector, Scalar]:
    """A flatter unit vector, and the shifted matrix's curvature along it."""
    image = factor.solve(vector)
    shrink = divide(1.0, largest(image))  # near a singular matrix, its square could overflow
    unit = divide(1.0, norm(shrink * image))
    flatter = unit * (shrink * image)
    return flatter, jnp.maximum(dot(flatter, vector) * unit * shrink, 0)


def _narrow(
    bracket: _Bracket, factor: Factorisation, step: Vector, length: Scalar, curvature: Scalar
) -> _Bracket:
    """After a definite shift: Newton's method on 1 / length, safeguarded."""
    shift, inside = bracket.shift, length <= 1
    past_shift = jnp.maximum(shift, tiny(shift))  # a low of zero means that zero is untried
    low = jnp.maximum(bracket.low, jnp.where(inside, shift - curvature, past_shift))
    high = jnp.where(inside, shift, bracket.high)
    newton = shift + divide(length**2, dot(step, factor.solve(step))) * (length - 1)
    fallback = jnp.where(low == 0, 0, low + 0.05 * (high - low))
    shift = jnp.where((newton > low) & (newton != shift), jnp.minimum(newton, high), fallback)
    return bracket._replace(shift=shift, low=low, high=high)


def _after_failure(search: _Search, factor: Factorisation, gradient: Vector) -> _Search:
    """A shift that leaves the matrix indefinite shows a direction of negative curvature."""
    bracket, (direction, curvature) = search.bracket, factor.least_curved()
    slope, known = dot(gradient, direction), curvature < 0
    value = jnp.where(known, (curvature - bracket.shift) / 2 - jnp.abs(slope), 0)
    found = _Candidate(jnp.where(slope > 0, -direction, direction), value, jnp.zeros_like(known))
    low = jnp.maximum(bracket.shift - jnp.minimum(curvature, 0), tiny(value))
    high = jnp.maximum(bracket.high, low)
    shift = jnp.maximum(root(low * high), low + 0.01 * (high - low))
    # Negative curvature is often slight, and then the bracket's middle is far too high.
    shift = jnp.where(known, jnp.minimum(shift, _PAST_FAILURE * low), shift)
    best = select(value < search.best.value, found, search.best)
    return _Search(best, _Bracket(shift, low, high, bracket.flattest), search.running)
