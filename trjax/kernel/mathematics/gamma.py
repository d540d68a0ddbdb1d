"""The logarithm of the gamma function, and its derivatives."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from math import factorial, inf, nan, pi

import numpy as np

from ..kinds import INDEX
from ..node import Node, where
from .elementary import log, log1p, power
from .tools import fma, horner, in_double, rarely, series
from .trigonometric import of_half_turns

_FAR = 10  # from here on, the asymptotic series reach rounding
_TERMS = 10


@functools.cache
def _bernoulli(n: int) -> Fraction:
    earlier = sum(math.comb(n + 1, k) * _bernoulli(k) for k in range(n))
    return Fraction(-earlier if n else 1, n + 1)


def _asymptotic(inverse: Node, divisor: Callable[[int], int]) -> Node:
    """The sum of B(n) inverse^(n - 2) / divisor(n), over n = 2, 4, ..."""
    orders = range(2, 2 * _TERMS + 1, 2)
    return horner(inverse * inverse, [float(_bernoulli(n) / divisor(n)) for n in orders])


def _about_two(k: int) -> float:
    """The Taylor coefficients of lgamma(2 + z) / z."""
    from scipy.special import zetac

    return (-1) ** (k + 1) * float(zetac(k + 1)) / (k + 1) if k else 1 - np.euler_gamma


def _is_whole(x: Node) -> Node:
    return x.apply("floor").equals(x)


@in_double
def lgamma(x: Node) -> Node:
    reflected = x < -0.5
    size = where(reflected, -x, x)
    whole = size.apply("roundeven")
    rest, far = size - whole, size >= _FAR
    # The recurrence leads to 2 + rest, where the series keeps the roots at 1 and 2 exact.
    product = where(whole < 1, abs(size) * (1 + size), where(whole < 2, size, 1))
    for factor in range(2, _FAR):
        product = where(whole > factor, product * (rest + factor), product)
    logarithm = log(where(far, size, product))
    near = fma(rest, series(rest, _about_two, 0.5, 4), where(whole < 2, -logarithm, logarithm))
    tail = fma(1 / size, _asymptotic(1 / size, lambda n: n * (n - 1)), math.log(2 * pi) / 2 - 0.5)
    value = where(far, fma(size - 0.5, logarithm - 1, tail), near)
    mirror = lambda: [where(_is_whole(x), inf, log(pi / abs(x * of_half_turns(x)[0])) - value)]
    return rarely(reflected, mirror, [value])[0]


def lgamma_near_one(excess: Node) -> Node:
    """lgamma(1 + excess), up to an excess of an eighth."""
    return fma(excess, series(excess, _about_two, 0.125), -excess.call(log1p))


def log_peak(a: Node) -> Node:
    """The logarithm of a^a exp(-a) / gamma(a), whose large terms cancel in Stirling's series."""
    logarithm, rest = a.call(log), _asymptotic(1 / a, lambda n: n * (n - 1)) / a
    far = 0.5 * (logarithm - math.log(2 * pi)) - rest
    return where(a < _FAR, fma(a, logarithm - 1, -a.call(lgamma)), far)


@in_double
def digamma(x: Node) -> Node:
    size = where(x < 0, 1 - x, x)
    # The terms 1 / (size + k) and 1 / (size + _FAR - k) have the same numerator when added.
    pairs = (1 / fma(size, size + _FAR, k * (_FAR - k)) for k in reversed(range(1, _FAR // 2)))
    steps = fma(fma(size, 2, _FAR), sum(pairs, x.like(0)), 1 / (size + _FAR // 2))
    near = size < _FAR
    shifted = where(near, size + _FAR, size)
    inverse = 1 / shifted
    value = fma(-inverse, fma(inverse, _asymptotic(inverse, lambda n: n), 0.5), log(shifted))
    value = where(near, (value - steps) - 1 / size, value)

    def mirror() -> list[Node]:
        sine, cosine = of_half_turns(x)
        return [where(_is_whole(x), nan, value - pi * cosine / sine)]

    return rarely(x < 0, mirror, [value])[0]


def _hurwitz(order: Node, x: Node, falling: Callable[[Node], Node]) -> Node:
    """The sum of (x + k)^-order over k >= 0, where `falling` gives one such power."""

    def summed(x: Node) -> Node:  # by the formula of Euler and Maclaurin
        last = x + _FAR
        inverse, tail = 1 / last, x.like(0)
        for n in range(2 * _TERMS, 0, -2):
            growth = inverse * inverse * ((order + (n - 1)) * (order + n))
            tail = fma(tail, growth, float(_bernoulli(n) / factorial(n)))
        total = falling(last) * fma(tail, order * inverse, 0.5)
        total = where(total.is_nan() & (last > 1), 0, total)  # 0 * inf, at a huge order
        # Not the power times `last`, which would underflow first.
        total += _one_less(order, last) / (order - 1)
        return total + sum(falling(x + k) for k in reversed(range(_FAR)))

    def mirror() -> list[Node]:
        rest = x - x.apply("floor")
        sign = where(_is_whole(0.5 * order), x.like(1), -1)
        # From the side on which the distance to the pole is exact.
        both = summed(rest) + sign * summed(x.apply("ceil") - x)
        return [where(_is_whole(x), inf, where(_is_whole(order), both - sign * value, nan))]

    value = summed(where(x > 0, x, 1 - x))
    return rarely(x <= 0, mirror, [value])[0]


def _whole_power(x: Node, exponent: int) -> Node:
    half = _whole_power(x * x, exponent // 2) if exponent > 1 else x.like(1)
    return half * x if exponent % 2 else half


def _one_less(order: Node, x: Node) -> Node:
    if order.value is None:
        return x.call(power, 1 - order)
    return _whole_power(1 / x, int(order.value) - 1)


@in_double
def zeta(order: Node, x: Node) -> Node:
    value = _hurwitz(order, x, lambda base: base.call(power, -order))
    return where(order > 1, value, where(order.equals(1), x.like(inf), nan))


@functools.cache
def _of_order(n: int) -> Callable[[Node], Node]:
    @in_double
    def polygamma(x: Node) -> Node:
        value = _hurwitz(x.like(n + 1), x, lambda base: 1 / _whole_power(base, n + 1))
        return float((-1) ** (n + 1) * factorial(n)) * value

    return polygamma


@in_double
def _of_any_order(n: Node, x: Node) -> Node:
    factors = np.array([float((-1) ** (k + 1) * factorial(k)) for k in range(171)])
    known = (n >= 0) & (n < len(factors)) & _is_whole(n)
    place = n.to(INDEX).apply("max", 0).apply("min", len(factors) - 1)
    factor = n.graph.load(n.graph.table(factors, "f64"), place)
    return where(n.equals(0), x.call(digamma), where(known, factor * (n + 1).call(zeta, x), nan))


def polygamma(n: Node, x: Node) -> Node:
    """Autodiff makes constant orders. The low ones are accurate without a general power."""
    if n.value in range(4):
        return x.call(_of_order(int(n.value)) if n.value else digamma)
    return n.call(_of_any_order, x)
