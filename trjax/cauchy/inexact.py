"""Searches that need no projection: GCP, GCP_A and RS of Sartenaer (1993)."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..control import loop
from ..linalg.arithmetic import Flag, Scalar, Vector, divide, norm, select
from ..linalg.quadratic import Quadratic
from ..options import real_scalar
from ..sets.views import Found, View
from .base import MOST_TRIALS, TwoSided, natural_parameter, nowhere


class _Bracket(NamedTuple):
    length: Scalar  # the next to try
    low: Scalar  # the length of `short`, or zero if there is none yet
    high: Scalar  # the length of `long`, or zero
    short: Found  # or the answer
    long: Found
    passed: Flag


class _Inexact(TwoSided):
    accuracy: Any = 0.5

    def __init__(
        self, *, decrease: ArrayLike = 0.1, curvature: ArrayLike = 0.9, accuracy: ArrayLike = 0.5
    ) -> None:
        self.decrease = real_scalar(decrease, "decrease")
        self.curvature = real_scalar(curvature, "curvature")
        self.accuracy = real_scalar(accuracy, "accuracy")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        yield (self.accuracy > 0) & (self.accuracy <= 1), "0 < accuracy <= 1"

    @abc.abstractmethod
    def _first(self, natural: Scalar, least: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def _next(self, low: Scalar, high: Scalar, radius: Scalar) -> Scalar: ...

    def _search(
        self, quadratic: Quadratic, view: View, descent: Vector, radius: Scalar, wanted: Flag
    ) -> Found:
        gradient = quadratic.gradient
        least = jnp.minimum(1e-5 * radius, 0.01)  # nu_3 and nu_4 of the paper's experiments

        def running(last: _Bracket) -> Flag:
            return ~last.passed & ~((last.low > 0) & (last.high > 0))

        def try_length(last: _Bracket) -> _Bracket:
            found = view.linear(gradient, last.length, self.accuracy, running(last))
            long, short = self._classify(quadratic, view, found.step)
            low = jnp.where(long, last.low, last.length)
            high = jnp.where(long, last.length, last.high)
            return _Bracket(
                self._next(low, high, radius),
                low,
                high,
                select(long, last.short, found)._replace(calls=last.short.calls + found.calls),
                select(long, found, last.long),
                ~long & ~(short & (last.length < least)),
            )

        natural = natural_parameter(quadratic, descent, radius) * norm(descent)
        none, zero = nowhere(quadratic), jnp.zeros_like(radius)
        start = _Bracket(self._first(natural, least), zero, zero, none, none, ~wanted)
        end = loop(running, try_length, start, MOST_TRIALS)
        return self._restricted_path(quadratic, view, end, ~end.passed & ~running(end))

    def _restricted_path(
        self, quadratic: Quadratic, view: View, ends: _Bracket, wanted: Flag
    ) -> Found:
        """RS: bisect, by arc length, the restriction of a path from the short step to the long."""
        short, long = ends.short.step, ends.long.step
        corner = jnp.maximum(1, divide(norm(long), norm(short))) * short
        first, second = norm(corner - short), norm(long - corner)

        def bisect(carry: tuple) -> tuple:
            low, high, last, _ = carry
            middle = (low + high) / 2
            out = short + divide(middle, first) * (corner - short)
            across = corner + divide(middle - first, second) * (long - corner)
            step = view.restrict(jnp.where(middle <= first, out, across))
            is_long, is_short = self._classify(quadratic, view, step)
            found = Found(jnp.where(is_long, last.step, step), 0 * step, last.calls + 1)
            low, high = jnp.where(is_long, low, middle), jnp.where(is_long, middle, high)
            return low, high, found, is_long | is_short

        start = (0 * first, first + second, ends.short, wanted)
        return loop(lambda carry: carry[3], bisect, start, MOST_TRIALS)[2]


class InexactArmijo(_Inexact):
    """Backtracks on the length of an approximate linear minimiser (GCP_A).

    Args:
        shrink: the factor of each backtrack (beta).

    Keyword Args:
        decrease (ArrayLike): the share of the slope's promise that the model must keep (mu_1).
        curvature (ArrayLike): a step that keeps more than this share is short (mu_2).
        accuracy (ArrayLike): the share of the least slope that a built-in set's minimiser must
            reach (mu_3).
    """

    shrink: Any = 0.5

    def __init__(self, *, shrink: ArrayLike = 0.5, **constants: ArrayLike) -> None:
        super().__init__(**constants)
        self.shrink = real_scalar(shrink, "shrink")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super()._requirements()
        yield (self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"

    def _first(self, natural: Scalar, least: Scalar) -> Scalar:
        return jnp.maximum(natural, least)

    def _next(self, low: Scalar, high: Scalar, radius: Scalar) -> Scalar:
        return self.shrink * high


class InexactBisection(_Inexact):
    """Bisects on the length of an approximate linear minimiser (GCP).

    The arguments are those of `InexactArmijo`, without `shrink`.
    """

    def _first(self, natural: Scalar, least: Scalar) -> Scalar:
        return natural

    def _next(self, low: Scalar, high: Scalar, radius: Scalar) -> Scalar:
        return (low + jnp.where(high > 0, high, radius)) / 2
