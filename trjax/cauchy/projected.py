"""Searches along the projected gradient path: Algorithms 1a and 1b of Sartenaer (1993)."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..linalg.arithmetic import Flag, Scalar, divide, dot, largest, norm
from ..linalg.control import loop
from ..linalg.quadratic import Quadratic
from ..options import real_scalar
from ..sets.region import BoxView
from .base import MOST_TRIALS, AbstractCauchy, CauchyPoint, is_long


def natural_parameter(quadratic: Quadratic, view: BoxView, radius: Scalar) -> Scalar:
    """Where the path would reach the model's minimum or the radius, were it straight."""
    direction = view.project(-quadratic.gradient)
    size = largest(direction)
    direction = divide(direction, size)
    square = dot(direction, direction)
    curvature = divide(dot(direction, quadratic.product(direction)), square)
    reach = divide(radius, size * norm(direction), otherwise=1.0)
    return jnp.where(curvature * reach > 1, divide(1.0, curvature), reach)


class Armijo(AbstractCauchy):
    """Backtracks along the projected gradient path until the model falls enough (Algorithm 1b).

    Args:
        decrease: the share of the slope's promise that the model must keep (mu_1).
        shrink: the factor of each backtrack (beta).
        initial: the first multiple of the gradient (gamma), or None to take it from the model.
    """

    decrease: Scalar
    shrink: Scalar
    initial: Scalar | None

    def __init__(
        self, *, decrease: ArrayLike = 0.1, shrink: ArrayLike = 0.5, initial: ArrayLike | None = None
    ) -> None:
        self.decrease = real_scalar(decrease, "decrease")
        self.shrink = real_scalar(shrink, "shrink")
        self.initial = None if initial is None else real_scalar(initial, "initial")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.decrease > 0) & (self.decrease < 1), "0 < decrease < 1"
        yield (self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def search(
        self, quadratic: Quadratic, view: BoxView, radius: Scalar, wanted: Flag
    ) -> CauchyPoint:
        def backtrack(carry: tuple[Scalar, CauchyPoint, Flag]) -> tuple[Scalar, CauchyPoint, Flag]:
            parameter, last, _ = carry
            target = -parameter * quadratic.gradient
            step = view.project(target)
            fails = is_long(quadratic, step, self.decrease) | (norm(step) > radius * (1 + 1e-6))
            found = CauchyPoint(jnp.where(fails, 0, step), target, last.calls + 1)
            return self.shrink * parameter, found, fails

        first = natural_parameter(quadratic, view, radius) if self.initial is None else self.initial
        zeros = jnp.zeros_like(quadratic.gradient)
        start = (first, CauchyPoint(zeros, zeros, jnp.ones((), jnp.int32)), wanted)
        return loop(lambda carry: carry[2], backtrack, start, MOST_TRIALS)[1]
