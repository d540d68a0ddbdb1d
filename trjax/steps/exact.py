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
    diagonal_of,
    divide,
    dot,
    epsilon,
    norm,
    root,
    select,
    tiny,
)
from ..linalg.cholesky import Cholesky, cholesky
from ..linalg.control import loop, when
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

    _dense: ClassVar[bool] = True
    tolerance: Scalar

    def __init__(self, tolerance: ArrayLike = 0.0) -> None:
        self.tolerance = real_scalar(tolerance, "tolerance")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.tolerance >= 0) & (self.tolerance < 1), "0 <= tolerance < 1"

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        assert quadratic.matrix is not None
        # On the unit ball, with entries of size one, nothing overflows in float32.
        gradient = divide(quadratic.gradient, request.radius)
        rows = jnp.sum(jnp.abs(quadratic.matrix), axis=1)
        size = jnp.max(jnp.maximum(jnp.abs(gradient), rows))
        unit = jnp.where(size > 0, size, 1)
        tolerance = jnp.maximum(self.tolerance, 20 * epsilon(gradient))
        found = _on_unit_ball(
            gradient / unit,
            quadratic.matrix / unit,
            rows / unit,
            request.shift / unit,
            tolerance,
            request.wanted & (size > 0),
        )
        value = found.value * (size * request.radius) * request.radius
        return Step(request.radius * found.step, value, found.interior, size * found.shift)


class _Bracket(NamedTuple):
    shift: Scalar  # the next to try
    low: Scalar  # the right shift lies between these two
    high: Scalar
    flattest: Vector  # tends to the eigenvector of the lowest eigenvalue


class _Search(NamedTuple):
    best: Step
    bracket: _Bracket
    running: Flag


def _on_unit_ball(
    gradient: Vector, matrix: Matrix, rows: Vector, guess: Scalar, tolerance: Scalar, wanted: Flag
) -> Step:
    """Each definite shift gives feasible steps and a lower bound: stop when the two are close."""
    size, precision = len(gradient), epsilon(gradient)
    diagonal = diagonal_of(matrix)
    # Curvature within rounding of zero counts as positive, so that a singular model has an
    # interior minimiser. It is relative to each diagonal entry, to be free of units.
    floor = (4 + size**0.5) * precision * jnp.abs(diagonal) + tiny(gradient) ** 0.5 * precision

    def factorise(search: _Search) -> _Search:
        shift = search.bracket.shift
        factor = cholesky(matrix + (shift + floor) * jnp.eye(size, dtype=matrix.dtype))
        half = factor.forward(jnp.where(factor.definite, gradient, 0))
        step, energy = -factor.backward(half), dot(half, half)
        length = norm(step)
        interior = (length <= 1) & (shift == 0)
        stretch = jnp.where(interior, 1, divide(1.0, length))
        gap = jnp.where(stretch > 0, (stretch - 1) ** 2 * energy, jnp.inf)
        allowed = tolerance * (energy + shift)

        def look_further() -> tuple[Vector, Scalar, _Bracket]:
            flattest, curvature = _inverse_iteration(factor, search.bracket.flattest)
            # The hard case: reach the boundary along the flattest vector instead.
            along, room = dot(step, flattest), 1 - length**2
            extra = divide(room, along + jnp.where(along < 0, -1, 1) * root(along**2 + room))
            hard = (length <= 1) & (extra**2 * curvature < gap)
            return (
                jnp.where(hard, step + extra * flattest, stretch * step),
                jnp.where(hard, extra**2 * curvature, gap),
                _narrow(
                    search.bracket._replace(flattest=flattest), factor, step, length, curvature
                ),
            )

        stretched = (stretch * step, gap, search.bracket)
        edge, gap, bracket = when(factor.definite & (gap > allowed), look_further, stretched)
        bracket = when(~factor.definite, lambda: _raise(search.bracket, factor.deficit()), bracket)
        close = factor.definite & (gap <= allowed)
        value = (gap - energy - shift) / 2
        better = close | (factor.definite & (value < search.best.value))
        return _Search(
            select(better, Step(edge, value, interior, shift), search.best),
            bracket,
            ~close & (bracket.high - bracket.low > precision * bracket.high),
        )

    low = jnp.max(jnp.maximum(-diagonal, jnp.abs(gradient) - rows), initial=0)
    high = norm(gradient) + 1.01 * jnp.max(rows - jnp.abs(diagonal) - diagonal, initial=0)
    shift = jnp.where(guess <= low, root(low * high), jnp.minimum(guess, high))
    # Irrational entries, so that no symmetry makes it orthogonal to the eigenvector.
    flattest = jnp.asarray(np.cos(np.arange(size) ** 1.5 * 2.4), gradient.dtype)
    zero = jnp.zeros_like(low)
    nowhere = Step(jnp.zeros_like(gradient), zero, zero == 0, zero)
    start = _Search(nowhere, _Bracket(shift, low, high, flattest), wanted)
    return loop(lambda search: search.running, factorise, start, _MOST_FACTORISATIONS).best


def _inverse_iteration(factor: Cholesky, vector: Vector) -> tuple[Vector, Scalar]:
    """A flatter unit vector, and the shifted matrix's curvature along it."""
    half = factor.forward(vector)
    half = divide(half, norm(half))  # near a singular matrix, a second solve could overflow
    vector = factor.backward(half)
    inverse_length = divide(1.0, norm(vector))
    return inverse_length * vector, inverse_length**2


def _narrow(
    bracket: _Bracket, factor: Cholesky, step: Vector, length: Scalar, curvature: Scalar
) -> _Bracket:
    """After a definite shift: Newton's method on 1 / length, safeguarded."""
    shift, inside = bracket.shift, length <= 1
    past_shift = jnp.maximum(shift, tiny(shift))  # a low of zero means that zero is untried
    low = jnp.maximum(bracket.low, jnp.where(inside, shift - curvature, past_shift))
    high = jnp.where(inside, shift, bracket.high)
    slope = factor.forward(step)
    newton = shift + divide(length**2, dot(slope, slope)) * (length - 1)
    fallback = jnp.where(low == 0, 0, low + 0.05 * (high - low))
    shift = jnp.where((newton > low) & (newton != shift), jnp.minimum(newton, high), fallback)
    return bracket._replace(shift=shift, low=low, high=high)


def _raise(bracket: _Bracket, deficit: Scalar) -> _Bracket:
    """After a shift that left the matrix indefinite."""
    low = jnp.maximum(bracket.shift + deficit, tiny(deficit))
    high = jnp.maximum(bracket.high, low)
    shift = jnp.maximum(root(low * high), low + 0.01 * (high - low))
    return bracket._replace(shift=shift, low=low, high=high)
