"""The global minimiser of a quadratic in a ball (Moré and Sorensen 1983)."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..linalg.arithmetic import (
    Flag,
    Matrix,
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
from ..linalg.cholesky import cholesky
from ..linalg.control import loop
from ..linalg.quadratic import Quadratic
from ..options import real_scalar
from .base import AbstractStep, Request, Step

_MOST_FACTORISATIONS = 60


class Exact(AbstractStep):
    """Solves the subproblem by Cholesky factorisations, the hard case included.

    Args:
        tolerance: the share of the best possible decrease that a step may give up. Zero solves
            to rounding; 0.1 needs far fewer factorisations and rarely more steps.
    """

    dense: ClassVar[bool] = True
    tolerance: Scalar

    def __init__(self, tolerance: ArrayLike = 0.0) -> None:
        self.tolerance = real_scalar(tolerance, "tolerance")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.tolerance >= 0) & (self.tolerance < 1), "0 <= tolerance < 1"

    def solve(self, quadratic: Quadratic, request: Request) -> Step:
        assert quadratic.matrix is not None
        # On the unit ball, with entries of size one, nothing overflows in float32.
        gradient = divide(quadratic.gradient, request.radius)
        size = jnp.maximum(largest(gradient), largest(quadratic.matrix))
        unit = divide(1.0, size)
        tolerance = jnp.maximum(self.tolerance, 20 * epsilon(gradient))
        found = _on_unit_ball(
            unit * gradient,
            unit * quadratic.matrix,
            unit * request.shift,
            tolerance,
            request.wanted & (size > 0),
        )
        return Step(request.radius * found.step, found.interior, size * found.shift)


class _Search(NamedTuple):
    best: Step
    best_value: Scalar
    shift: Scalar
    low: Scalar  # the right shift lies between these two
    high: Scalar
    flattest: Vector  # tends to the eigenvector of the lowest eigenvalue
    running: Flag


def _on_unit_ball(
    gradient: Vector, matrix: Matrix, guess: Scalar, tolerance: Scalar, wanted: Flag
) -> Step:
    """Each definite shift gives feasible steps and a lower bound: stop when the two are close."""
    size, precision = len(gradient), epsilon(gradient)
    identity = jnp.eye(size, dtype=gradient.dtype)
    diagonal = jnp.sum(matrix * identity, axis=1)
    # Curvature within rounding of zero counts as positive, so that a singular model has an
    # interior minimiser. It is relative to each diagonal entry, to be free of units.
    floor = (4 + size**0.5) * precision * jnp.abs(diagonal) + tiny(gradient) ** 0.5 * precision
    rows = jnp.sum(jnp.abs(matrix), axis=1)
    low = jnp.max(jnp.maximum(-diagonal, jnp.abs(gradient) - rows), initial=0)
    high = norm(gradient) + 1.01 * jnp.max(rows - jnp.abs(diagonal) - diagonal, initial=0)

    def factorise(search: _Search) -> _Search:
        shift = search.shift
        factor = cholesky(matrix + (shift + floor) * identity)
        half = factor.forward(gradient)
        step, energy = -factor.backward(half), dot(half, half)
        length = norm(step)
        half_flattest = factor.forward(search.flattest)
        flattest = factor.backward(half_flattest)
        # Scaled first, since near a singular matrix its square could overflow.
        shrink = divide(1.0, largest(flattest))
        flattest, half_flattest = shrink * flattest, shrink * half_flattest
        square = dot(flattest, flattest)
        curvature = divide(dot(half_flattest, half_flattest), square)
        flattest = divide(flattest, root(square))

        # Two ways to the boundary: stretch the step, or (the hard case) add the flattest vector.
        inside = length <= 1
        interior = inside & (shift == 0)
        along = dot(step, flattest)
        room = 1 - length**2
        extra = divide(room, along + jnp.where(along < 0, -1, 1) * root(along**2 + room))
        stretch_gap = jnp.where(length > 0, (divide(1.0, length) - 1) ** 2 * energy, jnp.inf)
        hard_gap = jnp.where(inside, extra**2 * curvature, jnp.inf)
        gap = jnp.where(interior, 0, jnp.minimum(stretch_gap, hard_gap))
        edge = jnp.where(hard_gap < stretch_gap, step + extra * flattest, divide(step, length))
        found = Step(jnp.where(interior, step, edge), interior, shift)
        value = gap - energy - shift
        close = factor.definite & (gap <= tolerance * (energy + shift))
        better = close | (factor.definite & (value < search.best_value))

        too_large = factor.definite & inside
        low = jnp.maximum(search.low, jnp.where(too_large, shift - curvature, shift))
        low = jnp.maximum(low, shift + factor.deficit - jnp.where(too_large, shift, 0))
        high = jnp.where(too_large, shift, jnp.maximum(search.high, low))
        slope = factor.forward(step)
        newton = shift + divide(length**2, dot(slope, slope)) * (length - 1)
        fallback = jnp.where(
            factor.definite,
            low + 0.05 * (high - low),
            jnp.maximum(root(low) * root(high), low + 0.01 * (high - low)),
        )
        zero_untried = too_large & (low == 0) & (newton <= 0)
        shift = jnp.where(factor.definite & (newton > low), jnp.minimum(newton, high), fallback)
        return _Search(
            select(better, found, search.best),
            jnp.where(better, value, search.best_value),
            jnp.where(zero_untried, 0, shift),
            jnp.maximum(low, jnp.where(search.shift == 0, tiny(low), 0)),
            high,
            jnp.where(factor.definite, flattest, search.flattest),
            ~close & (high - low > precision * high),
        )

    zero = jnp.zeros_like(low)
    shift = jnp.clip(guess, low, high)
    shift = jnp.where((shift == low) & (low > 0), root(low) * root(high), shift)
    start = _Search(
        best=Step(jnp.zeros_like(gradient), jnp.asarray(True), zero),
        best_value=zero,
        shift=shift,
        low=low,
        high=high,
        # Irrational entries, so that no symmetry makes it orthogonal to the eigenvector.
        flattest=jnp.asarray(np.cos(np.arange(size) ** 1.5 * 2.4), gradient.dtype),
        running=wanted,
    )
    return loop(lambda search: search.running, factorise, start, _MOST_FACTORISATIONS).best
