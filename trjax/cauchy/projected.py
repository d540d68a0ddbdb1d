"""Searches along the projected gradient path: Algorithms 1a and 1b of Sartenaer (1993)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..control import loop
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, dot, norm, select
from ..linalg.quadratic import Quadratic
from ..options import real_scalar
from ..sets.views import Found, View
from .base import (
    MOST_TRIALS,
    BuiltInCauchy,
    TwoSided,
    is_long,
    is_outside,
    natural_parameter,
    nowhere,
)


def _first(initial: Scalar | None, quadratic: Quadratic, descent: Vector, radius: Scalar) -> Scalar:
    # The paper's fixed start would make the search depend on the objective's units.
    return natural_parameter(quadratic, descent, radius) if initial is None else initial


class Armijo(BuiltInCauchy):
    """Backtracks along the projected gradient path until the model falls enough (Algorithm 1b).

    Args:
        decrease: the share of the slope's promise that the model must keep (mu_1).
        shrink: the factor of each backtrack (beta).
        initial: the first multiple of the gradient (gamma), or None to take it from the model.
        chord: for bounds only. Cut the first trial back along its chord, in closed form, and then
            visit faces without backtracking. That is [fixed work](methods.md#the-step), which
            suits a batch.
    """

    decrease: Scalar
    shrink: Scalar
    initial: Scalar | None
    chord: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        *,
        decrease: ArrayLike = 0.1,
        shrink: ArrayLike = 0.5,
        initial: ArrayLike | None = None,
        chord: bool = False,
    ) -> None:
        self.decrease, self.chord = real_scalar(decrease, "decrease"), bool(chord)
        self.shrink = real_scalar(shrink, "shrink")
        self.initial = None if initial is None else real_scalar(initial, "initial")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self.decrease > 0) & (self.decrease < 1), "0 < decrease < 1"
        yield (self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        first = _first(self.initial, quadratic, descent, radius)
        if self.chord:
            found = view.along_path(quadratic.gradient, first)
            return self._along_chord(quadratic, view, found, radius)

        def backtrack(carry: tuple[Scalar, Found, Flag]) -> tuple[Scalar, Found, Flag]:
            parameter, last, _ = carry
            found = view.along_path(quadratic.gradient, parameter)
            promise = self.decrease * dot(quadratic.gradient, found.step)
            fails = is_long(quadratic, view, quadratic(found.step), promise)
            fails |= is_outside(view, found.step, radius)
            found = select(fails, last, found)._replace(calls=last.calls + 1)
            return self.shrink * parameter, found, fails

        start = (first, nowhere(quadratic), wanted)
        return loop(lambda carry: carry[2], backtrack, start, MOST_TRIALS)[1]

    def _along_chord(self, quadratic: Quadratic, view: View, found: Found, radius: Scalar) -> Found:
        step = found.step
        slope, curvature = -dot(quadratic.gradient, step), dot(step, quadratic.product(step))
        share = jnp.where(curvature > 2 * (1 - self.decrease) * slope, divide(slope, curvature), 1)
        share = jnp.where(
            is_outside(view, step, radius), jnp.minimum(share, divide(radius, norm(step))), share
        )
        # Short of the chord's end, only the bounds that held from the start still hold.
        normal = jnp.where((share == 1) | (step == 0), found.normal, 0)
        return found._replace(step=share * step, normal=normal)


class _Bracket(NamedTuple):
    parameter: Scalar
    low: Scalar
    high: Scalar  # zero until a step has been too long
    high_is_long: Flag  # rather than only outside the radius
    best: Found
    running: Flag


class Goldstein(TwoSided):
    """Brackets a point on the projected gradient path, neither long nor short (Algorithm 1a).

    Args:
        decrease: the share of the slope's promise that the model must keep (mu_1).
        curvature: a step that keeps more than this share is short (mu_2).
        initial: the first multiple of the gradient, or None to take it from the model.
    """

    initial: Any = None

    def __init__(
        self,
        *,
        decrease: ArrayLike = 0.1,
        curvature: ArrayLike = 0.9,
        initial: ArrayLike | None = None,
    ) -> None:
        self.decrease = real_scalar(decrease, "decrease")
        self.curvature = real_scalar(curvature, "curvature")
        self.initial = None if initial is None else real_scalar(initial, "initial")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        least = jnp.minimum(0.5 * divide(radius, norm(quadratic.gradient)), 0.01)  # nu_3, nu_4

        def bisect(last: _Bracket) -> _Bracket:
            parameter = last.parameter
            found = view.along_path(quadratic.gradient, parameter)
            long, short = self._classify(quadratic, view, found.step)
            fails = long | is_outside(view, found.step, radius)
            beside_long = last.high_is_long & (parameter >= 0.5 * last.high)  # nu_2
            passes = ~fails & ((parameter >= least) | ~short | beside_long)
            low = jnp.where(fails, last.low, parameter)
            high = jnp.where(fails, parameter, last.high)
            return _Bracket(
                jnp.where(high > 0, (low + high) / 2, 2 * parameter),
                low,
                high,
                jnp.where(fails, long, last.high_is_long),
                select(fails, last.best, found)._replace(calls=last.best.calls + 1),
                ~passes,
            )

        parameter = _first(self.initial, quadratic, descent, radius)
        start = _Bracket(parameter, 0 * radius, 0 * radius, radius < 0, nowhere(quadratic), wanted)
        return loop(lambda last: last.running, bisect, start, MOST_TRIALS).best
