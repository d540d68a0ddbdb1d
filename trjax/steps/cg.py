"""Truncated conjugate gradients (Steihaug 1983; Toint 1981)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from ..control import loop
from ..linalg.arithmetic import Flag, Scalar, Vector, distance_to_sphere, divide, dot, huge
from ..linalg.quadratic import Quadratic
from ..options import whole_number, with_fields
from ..parts import traced_on_vectors
from ..problem.functions import accepts
from ..tracing.packing import Packed
from ..variables.layout import Layout
from ..variables.outputs import like_variables
from .base import BuiltInStep, Request, Step

_FEWEST_TO_FADE = 30


class KrylovStep(BuiltInStep):
    """The options that the matrix-free steps share."""

    preconditioner: Any = None
    max_iterations: int | None = eqx.field(static=True, default=None)

    def __init__(
        self, preconditioner: Callable[..., Any] | None = None, max_iterations: int | None = None
    ) -> None:
        if preconditioner is not None and not callable(preconditioner):
            raise TypeError(
                "preconditioner must be a function, (v) or (x, v, *args), that applies an "
                f"approximate inverse of the Hessian to v, not a {type(preconditioner).__name__}."
            )
        self.preconditioner = None if preconditioner is None else Packed(preconditioner)
        if max_iterations is not None:
            max_iterations = whole_number(max_iterations, "max_iterations", 1)
        self.max_iterations = max_iterations

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> Self:
        """The preconditioner then takes the flat (x, v)."""
        step = super()._with_traced_code(layout, args)
        if self.preconditioner is None:
            return step
        traced = traced_on_vectors(_precondition, 2, layout, self.preconditioner.unpack(), *args)
        return with_fields(step, preconditioner=traced)

    def solve(self, quadratic: Quadratic, radius: Scalar) -> Vector:
        if self.preconditioner is not None:
            raise ValueError(
                "A preconditioner acts on the variables of a solve, so a step that is called by "
                "itself takes none. Scale the matrix instead."
            )
        return super().solve(quadratic, radius)

    def _limit(self, size: int) -> int:
        # Rounding spoils the finish in `size` iterations that exact arithmetic would give.
        return self.max_iterations or 2 * size + 10


def _precondition(x: Vector, vector: Vector, layout: Layout, function: Any, *args: Any) -> Vector:
    given = layout.unflatten(vector)
    output = (
        function(given) if accepts(function, 1) else function(layout.unflatten(x), given, *args)
    )
    return like_variables(output, layout, "The preconditioner")


class _Iteration(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    energy: Scalar  # residual . preconditioned residual
    curvature: Scalar  # along the last direction
    gain: Scalar  # of the model so far, doubled
    number: Scalar
    interior: Flag
    running: Flag


class CG(KrylovStep):
    """Conjugate gradients that stop at the boundary. It needs only Hessian-vector products.

    Args:
        preconditioner: `fn(v)` or `fn(x, v, *args)`, which applies a positive definite
            approximation of the inverse Hessian to `v`, a pytree like `x`.
        max_iterations: the most products in one step; by default about twice the variables.
    """

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        precondition = request.precondition or (lambda vector: vector)
        # With a gradient of size one, squares neither overflow nor vanish.
        unit = jnp.max(jnp.abs(quadratic.gradient))
        gradient = divide(quadratic.gradient, unit)
        radius = jnp.minimum(divide(request.radius, unit), jnp.finfo(unit.dtype).max ** 0.4)
        enough = divide(request.residual, unit) ** 2
        entries = divide(request.entries, unit)

        def iterate(last: _Iteration) -> _Iteration:
            image = quadratic.product(last.direction)
            curvature = dot(last.direction, image)
            length = jnp.minimum(divide(last.energy, curvature), huge(unit) ** 0.5)
            ahead = last.step + length * last.direction
            interior = (curvature > 0) & (dot(ahead, ahead) < radius**2)
            length = jnp.where(interior, length, 0)  # the way to the boundary is found only once
            residual = last.residual + length * image
            preconditioned = precondition(residual)
            energy = dot(residual, preconditioned)
            gain, count = last.gain + length * last.energy, last.number + 1
            # Early on, a small gain is a plateau between clusters of eigenvalues.
            faded = (count >= _FEWEST_TO_FADE) & (
                count * (gain - last.gain) < request.fading * gain
            )
            solved = (dot(residual, residual) <= enough) | jnp.all(jnp.abs(residual) <= entries)
            return _Iteration(
                last.step + length * last.direction,
                residual,
                jnp.where(
                    interior,
                    divide(energy, last.energy) * last.direction - preconditioned,
                    last.direction,
                ),
                energy,
                curvature,
                gain,
                count,
                interior,
                interior & ~solved & ~faded & (energy > 0),
            )

        preconditioned = precondition(gradient)
        energy = dot(gradient, preconditioned)
        start = _Iteration(
            jnp.zeros_like(gradient),
            gradient,
            -preconditioned,
            energy,
            jnp.zeros_like(unit),
            jnp.zeros_like(unit),
            jnp.zeros_like(unit),
            # A preconditioner that is not definite gives no step, which is not a minimiser.
            (energy > 0) | (unit == 0),
            request.wanted & (energy > 0),
        )
        end = loop(lambda last: last.running, iterate, start, self._limit(len(gradient)))
        leaves = ~end.interior & (end.number > 0)
        reach = unit * jnp.where(leaves, distance_to_sphere(end.step, end.direction, radius), 0)
        step, residual = unit * end.step, unit * end.residual
        value = dot(step, quadratic.gradient + residual) / 2
        value += reach * (dot(residual, end.direction) + reach * end.curvature / 2)
        step += reach * end.direction
        return Step(step, value, end.interior, jnp.zeros_like(unit))
