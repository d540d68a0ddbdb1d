"""The regularised incomplete gamma and beta functions.

Each finds the smaller tail, as a multiple of the density, by a loop of bounded length.
"""

import functools
import math
from collections.abc import Callable
from math import inf, nan

import numpy as np

from ..node import Node, where
from .elementary import exp, expm1, log
from .gamma import digamma, lgamma_near_one, log_peak
from .tools import fma, in_double, rarely, series

_SMALL = 2.0**-55
_LARGE = 200  # the shape from which a quadrature is shorter than the series
_TERMS = 4  # between two tests of convergence
_MOST_TRIPS = 2**14
_POINTS = 32  # of the quadrature
_DEPTH = 48  # it ends where the density has fallen by about exp(-_DEPTH)


def _log_fall(shape: Node, ratio: Node, excess: Node) -> Node:
    """The logarithm of t^shape exp(-t) over its peak, at t = ratio * shape = shape + excess."""
    ratio = ratio.apply("min", 1e300)
    rounding = where(abs(ratio - 1) < 0.5, (excess / shape - (ratio - 1)) / ratio, 0)
    return fma(shape, log(ratio, rounding), -excess)


def _iterate(going: Node, start: list[Node], advance: Callable[..., list[Node]]) -> list[Node]:
    """`advance(k, *state)` takes terms k + 1 and on, and says first whether more are needed.
    The state is NaN if they never end."""

    def body(carry: list[Node]) -> list[Node]:
        more, *state = advance(*carry[1:])
        return [more & (carry[1] < _TERMS * (_MOST_TRIPS - 1)), carry[1] + _TERMS, *state]

    _, count, *state = going.graph.loop([going, start[0].like(0), *start], body, _MOST_TRIPS)
    return [where(count < _TERMS * _MOST_TRIPS, each, nan) for each in state]


def _lower_series(going: Node, a: Node, x: Node) -> tuple[Node, Node]:
    """The sum of x^k / ((a + 1) ... (a + k)), and its derivative in `a`.

    It is kept as a fraction, so that no term needs a division."""
    unit = 1 / (a + 1)

    def advance(k: Node, power: Node, top: Node, bottom: Node, *slopes: Node) -> list[Node]:
        top_slope, bottom_slope = slopes
        for j in range(_TERMS):
            factor, power = fma(k + j, unit, 1), power * (x * unit)
            top_slope, top = fma(top_slope, factor, top), fma(top, factor, power)
            bottom_slope, bottom = fma(bottom_slope, factor, bottom), bottom * factor
        return [power > _SMALL * top, power, top, bottom, top_slope, bottom_slope]

    _, top, bottom, top_slope, bottom_slope = _iterate(
        going, [*[a.like(1)] * 3, *[a.like(0)] * 2], advance
    )
    total = top / bottom
    return total, fma(-total, bottom_slope, top_slope) * unit / bottom


def _upper_fraction(going: Node, a: Node, x: Node) -> tuple[Node, Node]:
    """Legendre's fraction for the upper tail over x^a exp(-x) / gamma(a), and its derivative."""

    def advance(k: Node, error: Node, *parts: Node) -> list[Node]:
        rows = [list(parts[:4]), list(parts[4:])]  # two convergents' tops or bottoms, with slopes
        for j in range(1, _TERMS + 1):
            n = k + j
            above, below = n * (a - n), fma(n, 2, x + 1 - a)
            # It bounds the convergents' cross product, which a whole `a` would end too soon.
            error *= abs(above).apply("max", n)
            for row in rows:
                old, new, old_slope, new_slope = row
                slope = fma(below, new_slope, fma(above, old_slope, fma(n, old, -new)))
                row[:] = new, fma(below, new, above * old), new_slope, slope
        more, unit = error > _SMALL * abs(rows[0][1] * rows[1][0]), 1 / rows[1][1]
        return [more, error * unit * unit, *(each * unit for row in rows for each in row)]

    zero, unit = a.like(0), 1 / (x + 1 - a)
    start = [unit * unit, zero, unit, zero, zero, unit, a.like(1), zero, -unit]
    _, _, top, _, top_slope, _, _, _, bottom_slope = _iterate(going, start, advance)
    return top, fma(-top, bottom_slope, top_slope)


def _quadrature(going: Node, a: Node, x: Node) -> tuple[Node, Node]:
    """The same for the tail that leads away from `a`, as integrals over log(t / x)."""
    graph, gap = a.graph, abs(x - a)
    reach = _DEPTH / (0.5 * gap + fma(0.25 * gap, gap, 0.5 * _DEPTH * x).apply("sqrt"))

    def integrate() -> list[Node]:
        point = graph.counter(0, _POINTS)
        places, weights = np.polynomial.legendre.leggauss(_POINTS)
        place, weight = (
            graph.load(graph.table(y / 2, "f64"), point) for y in (places + 1, weights)
        )
        s = where(x > a, reach, -reach) * place
        near = s * s * series(s, lambda k: 1 / math.factorial(k + 2), 0.5)
        bend = where(abs(s) < 0.5, near, s.call(expm1) - s)
        term = weight * reach * fma(-x, bend, (a - x) * s).call(exp)
        return [graph.fold("add", [point], each) for each in (term, term * s)]

    total, slope = graph.branch([going, ~going], [integrate, lambda: [a.like(0)] * 2])
    return total, slope


def _tail(a: Node, x: Node, peak: Node, margin: float) -> tuple[Node, Node, Node]:
    """Whether it is the upper one, its size, and its derivative at a fixed density / a.

    The series is quicker than the fraction, and serves up to `margin` beyond `a`."""
    density = exp(_log_fall(a, x / a, x - a) + peak)  # x^a exp(-x) / gamma(a + 1)
    is_large, going = a >= _LARGE, density > 0  # not at the ends of the domain, or outside it
    is_upper = x > where(is_large | ~going, a, a + margin)
    lower = _lower_series(going & ~is_large & ~is_upper, a, x)
    upper = _upper_fraction(going & ~is_large & is_upper, a, x)
    far = _quadrature(going & is_large, a, x)
    total, slope = (where(is_large, *each) for each in zip(far, upper, strict=True))
    pairs = zip((a * total, fma(a, slope, total)), lower, strict=True)
    tail, slope = (where(going, density * where(is_large | is_upper, *x), 0) for x in pairs)
    return is_upper, tail, slope


def _within_domain(a: Node, x: Node, value: Node) -> Node:
    return where((a >= 0) & (x >= 0) & (a + x > 0) & (a.apply("min", x) < inf), value, nan)


def _out_of_line(function: Callable[..., Node]) -> Callable[..., Node]:
    """A call in a loop is inlined, but not the calls that it makes. These are too long to gain."""
    return functools.wraps(function)(lambda first, *others: first.call(function, *others))


@_out_of_line
def _lower(a: Node, x: Node, peak: Node) -> Node:
    is_upper, tail, _ = _tail(a, x, peak, 8)
    return _within_domain(a, x, where(is_upper, 1 - tail, tail.apply("min", 1)))


@_out_of_line
def _upper(a: Node, x: Node, peak: Node) -> Node:
    is_upper, tail, _ = _tail(a, x, peak, 1)

    def for_small_shape() -> list[Node]:
        """The lower tail is x^a (1 + a total) / gamma(1 + a), which is too near 1 to subtract."""
        total, logarithm = a.like(0), a * x.call(log) - lgamma_near_one(a)
        for n in range(20, 0, -1):
            total = (total + 1 / (a + n)) * (x * (-1 / n))
        excess = logarithm.call(expm1)
        return [-fma(a * total, 1 + excess, excess)]

    value = where(is_upper, tail, 1 - tail.apply("min", 1))
    return _within_domain(a, x, rarely((a < 0.125) & ~is_upper, for_small_shape, [value])[0])


@_out_of_line
def _lower_slope(a: Node, x: Node, peak: Node, mean: Node) -> Node:
    is_upper, tail, slope = _tail(a, x, peak, 3)
    slope = where(tail > 0, fma(tail, log(x) - mean, slope), 0)
    return _within_domain(a, x, where(a > 0, where(is_upper, -slope, slope), nan))


def _log_top(a: Node) -> Node:
    return a.call(log_peak) - a.call(log)


# What depends on the shape alone is a call of its own, which many points share.
@in_double
def igamma(a: Node, x: Node) -> Node:
    return a.call(_lower, x, a.call(_log_top))


@in_double
def igammac(a: Node, x: Node) -> Node:
    return a.call(_upper, x, a.call(_log_top))


@in_double
def igamma_grad_a(a: Node, x: Node) -> Node:
    return a.call(_lower_slope, x, a.call(_log_top), (a + 1).call(digamma))


def _beta_fraction(going: Node, a: Node, b: Node, x: Node, y: Node, excess: Node) -> Node:
    """The lower tail over x^a y^b / beta(a, b), where y = 1 - x and `excess` = (a + b) x - a.

    It is the even part of the usual fraction, whose terms do not cancel."""

    def advance(k: Node, error: Node, old_top: Node, top: Node, old_bottom: Node) -> list[Node]:
        bottom = a.like(1)
        for j in range(1, _TERMS + 1):
            n = k + j
            before = a + (2 * n - 1)
            share = n * ((b - n) * x) / before
            above = share * ((a + (n - 1)) / before) * ((a + b + (n - 1)) * x)
            below = n + share + (a + n) / (before + 2) * (fma(n, 1 + y, 1) - excess)
            old_top, top = top, fma(below, top, above * old_top)
            old_bottom, bottom = bottom, fma(below, bottom, above * old_bottom)
            unit = 1 / bottom
            old_top, top, old_bottom, bottom = (
                old_top * unit,
                top * unit,
                old_bottom * unit,
                a.like(1),
            )
            error = error * unit * abs(above) * unit
        return [error > _SMALL * abs(top * old_bottom), error, old_top, top, old_bottom]

    unit = (a + 1) / (a * (1 - excess))
    return _iterate(going, [unit * unit, a.like(0), unit, unit], advance)[2]


@_out_of_line
def _beta(a: Node, b: Node, x: Node, peak: Node) -> Node:
    y = 1 - x
    excess = fma(x, b, -(y * a))
    falls = _log_fall(a, x * (1 + b / a), excess) + _log_fall(b, y * (1 + a / b), -excess)
    density = exp(falls + peak)
    is_upper = excess > where(density > 0, y - x, 0)
    pairs = (b, a), (a, b), (y, x), (x, y), (-excess, excess)
    tail = density * _beta_fraction(density > 0, *(where(is_upper, *each) for each in pairs))
    tail = where(
        a.apply("min", b) < 1e100, tail.apply("min", 1), nan
    )  # beyond, the convergents overflow
    tail = where(density > 0, tail, 0)
    value = where(is_upper, 1 - tail, tail)
    # At the ends of the shapes' range, all of the mass is at 0 or at 1.
    at_zero, at_one = a.equals(0) | b.equals(inf), b.equals(0) | a.equals(inf)
    value = where(at_zero, x.like(1), where(at_one, 0, value))
    value = where(x.equals(0) | x.equals(1), x, value)
    return where((a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ~(at_zero & at_one), value, nan)


@in_double
def regularized_incomplete_beta(a: Node, b: Node, x: Node) -> Node:
    return a.call(_beta, b, x, a.call(log_peak) + b.call(log_peak) - (a + b).call(log_peak))
