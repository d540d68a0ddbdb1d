"""Exponentials, logarithms and powers, and the hyperbolic functions."""

import math
from fractions import Fraction
from math import factorial, inf, nan

from ..node import Node, where
from .tools import (
    at_most,
    bits,
    economised,
    exact_product,
    exact_sum,
    fma,
    fraction_bits,
    is_double,
    nearest_integer,
    series,
    with_sign,
)

_LN2, _LN2_ERROR = math.log(2), 2.3190468138462996e-17
_WIDEST_SQUARE = 0.0295  # of (m - 1) / (m + 1), for m between sqrt(1/2) and sqrt(2)


def _ln2(x: Node) -> tuple[float, float]:
    """In two parts, of which the first is so short that an exponent times it is exact."""
    unit = 2.0 ** (32 if is_double(x) else 12)
    high = math.floor(_LN2 * unit) / unit
    return high, (_LN2 - high) + _LN2_ERROR


def _two_to(exponent: Node, like: Node) -> Node:
    return ((exponent << fraction_bits(like)) + bits(like.like(1))).view(like.kind)


def _excess(x: Node, whole: Node, low: Node | None = None) -> Node:
    """The small e with exp(x + low) = 2^whole (1 + e)."""
    first, second = _ln2(x)
    rest = fma(whole, -second, fma(whole, -first, x))
    rest = rest if low is None else rest + low
    tail = economised(rest, lambda k: Fraction(1, factorial(k + 2)), _LN2 / 2, _LN2**2 / 4)
    return fma(rest * rest, tail, rest)


def scaled_exp(x: Node, low: Node | None = None, twos: int = 0) -> Node:
    """exp(x + low) * 2^twos, for a `low` at the level of rounding."""
    limit, bias = (760, 1023) if is_double(x) else (110, 127)
    x, shifter = x.apply("max", -limit).apply("min", limit), 1.5 * 2.0 ** fraction_bits(x)
    # The last bits of these are exponents. In two factors, overflow and underflow need no test.
    offset = shifter + 2 * bias + twos
    both, half = fma(x, 1 / _LN2, offset), fma(x, 0.5 / _LN2, shifter + bias)
    first, second = (
        (each << fraction_bits(x)).view(x.kind) for each in (bits(half), bits(both) - bits(half))
    )
    return fma(_excess(x, both - offset, low), first, first) * second


def exp(x: Node) -> Node:
    return scaled_exp(x)


def exp2(x: Node) -> Node:
    wide = at_most(abs(x), 2000).apply("copysign", x).to("f64")
    high, low = exact_product(wide, _LN2)
    return scaled_exp(high, fma(wide, _LN2_ERROR, low)).to(x.kind)


def expm1(x: Node) -> Node:
    bounded = at_most(where(x < -50, -50, x), 710 if is_double(x) else 89)
    whole, exponent = nearest_integer(bounded, 1 / _LN2)
    half, excess = _two_to(exponent - 1, x), _excess(bounded, whole)
    return where(abs(x) < 1e-20, x, 2 * fma(half, excess, half - 0.5))


def _least_normal(x: Node) -> float:
    return 2.0 ** (-1022 if is_double(x) else -126)


def _split(x: Node) -> tuple[Node, Node]:
    """The k and the m near one with x = 2^k m."""
    if not x.graph.limits.keeps_subnormals:
        return _split_normal(x)
    is_subnormal, places = x < _least_normal(x), fraction_bits(x)
    exponent, mantissa = _split_normal(where(is_subnormal, x * 2.0**places, x))
    return where(is_subnormal, exponent - places, exponent), mantissa


def _split_normal(x: Node) -> tuple[Node, Node]:
    places, least, unsigned = fraction_bits(x), bits(x.like(0.5**0.5)), "u" + x.kind[1:]
    moved, shifter = bits(x) + (bits(x.like(1)) - least), x.like(2.0**places)
    biased = (moved.view(unsigned) >> places | shifter.view(unsigned)).view(x.kind)
    mantissa = ((moved & (2**places - 1)) + least).view(x.kind)
    return biased - (shifter + (1023 if is_double(x) else 127)), mantissa


def log_parts(x: Node, low: Node | None = None) -> tuple[Node, Node, Node]:
    """The k, f and d with log(x) + low = k log(2) + f + d, by the series of atanh."""
    exponent, mantissa = _split(x)
    excess = mantissa - 1
    ratio, half_square = excess / (mantissa + 1), 0.5 * excess * excess
    square = ratio * ratio
    tail = economised(square, lambda k: Fraction(2, 2 * k + 3), _WIDEST_SQUARE, _WIDEST_SQUARE / 2)
    small = -half_square if low is None else low - half_square
    return exponent, excess, fma(ratio, fma(square, tail, half_square), small)


def _special_cases(x: Node, logarithm: Node) -> Node:
    return where(x > 0, where(x < inf, logarithm, x), where(x.equals(0), x.like(-inf), nan))


def log(x: Node, low: Node | None = None) -> Node:
    (exponent, excess, small), (first, second) = log_parts(x, low), _ln2(x)
    return _special_cases(x, fma(exponent, first, excess + fma(exponent, second, small)))


def log2(x: Node) -> Node:
    exponent, excess, small = log_parts(x)
    return _special_cases(x, fma(excess + small, 1 / _LN2, exponent))


def log1p(x: Node) -> Node:
    total = 1 + x
    return where(abs(x) < 1e-20, x, log(total, (x - (total - 1)) / total))


def _precise_log(x: Node) -> tuple[Node, Node]:
    """As two doubles, to about 65 bits: a power's exponent magnifies its error 700 times."""
    (exponent, mantissa), (first, second) = _split(x), _ln2(x)
    above = mantissa + 1
    ratio = (mantissa - 1) / above
    ratio_low = fma(-ratio, mantissa - (above - 1), fma(-ratio, above, mantissa - 1)) / above
    square, square_low = exact_product(ratio, ratio)
    cube, cube_low = exact_product(square, ratio)
    third, third_low = exact_product(cube, 2 / 3)
    third_low += fma(fma(square_low, ratio, cube_low), 2 / 3, cube * (2.0**-53 / 3))
    tail = cube * square * series(square, lambda k: 2 / (2 * k + 5), _WIDEST_SQUARE)
    total, low = exact_sum(exponent * first, 2 * ratio)
    total, more = exact_sum(total, third)
    slope = 2 * fma(square, 1 + square, 1)
    return exact_sum(
        total, fma(exponent, second, tail + fma(slope, ratio_low, third_low + low + more))
    )


def power(x: Node, y: Node) -> Node:
    size = abs(x)
    if is_double(x):
        high, low = _precise_log(size)
        product, error = exact_product(y, _special_cases(size, high))
        result = scaled_exp(product, where(abs(product) < 1000, fma(y, low, error), 0))
    else:
        result = exp(y.to("f64") * log(size.to("f64"))).to(x.kind)
    is_integer = lambda z: z.apply("trunc").equals(z)
    result = where(size.equals(1) & ~y.is_nan(), 1, result)
    is_odd = is_integer(y) & ~is_integer(0.5 * y) & (abs(y) >= 1)
    result = where(is_odd, with_sign(result, x), result)
    result = where((x < 0) & (x > -inf) & ~is_integer(y), nan, result)
    return where(y.equals(0) | x.equals(1), 1, result)


def cbrt(x: Node) -> Node:
    size = abs(x)
    root = exp(log(size) * (1 / 3))
    root = fma(size / (root * root) - root, 1 / 3, root)
    return where((size > 0) & (size < inf), with_sign(root, x), x)


def remainder(x: Node, y: Node) -> Node:
    """Exactly, as C's fmod: each pass removes as many bits of the quotient as a float holds."""
    divisor, places = abs(y), fraction_bits(x)
    defined = (abs(x) < inf) & (divisor >= _least_normal(x))

    def reduce(carries: list[Node]) -> list[Node]:
        rest = carries[1]
        gap = (bits(rest) >> places) - (bits(divisor) >> places) - (places - 3)
        unit = (bits(divisor) + (gap.apply("max", 0) << places)).view(x.kind)
        quotient = (rest / unit).apply("trunc")
        quotient = where(bits(fma(-quotient, unit, rest)) < 0, quotient - 1, quotient)
        rest = fma(-quotient, unit, rest)
        return [rest >= divisor, rest]

    rest = x.graph.loop([defined & (abs(x) >= divisor), abs(x)], reduce, most_trips=64)[1]
    return where(defined, with_sign(rest, x), nan)


def logistic(x: Node) -> Node:
    small = exp(-abs(x))
    return where(x < 0, small, 1) / (1 + small)


def sinh(x: Node) -> Node:
    rise = expm1(abs(x))
    moderate = 0.5 * (rise + rise / (rise + 1))
    size = where(abs(x) > 25, scaled_exp(abs(x), twos=-1), where(abs(x) < 1e-20, x, moderate))
    return with_sign(size, x)


def cosh(x: Node) -> Node:
    half = scaled_exp(abs(x), twos=-1)
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    rise = expm1(2 * at_most(abs(x), 20))
    return with_sign(rise / (rise + 2), x)


def _log_of_twice_if_large(size: Node, moderate: Node) -> Node:
    large = size > 1e9
    return log1p(where(large, size - 1, moderate)) + where(large, size.like(_LN2), 0)


def asinh(x: Node) -> Node:
    size, square = abs(x), x * x
    moderate = size + square / (1 + (1 + square).apply("sqrt"))
    return with_sign(_log_of_twice_if_large(size, moderate), x)


def acosh(x: Node) -> Node:
    excess = x - 1
    moderate = excess + (excess * (x + 1)).apply("sqrt")
    return where(x < 1, nan, _log_of_twice_if_large(x, moderate))


def atanh(x: Node) -> Node:
    return where(abs(x) > 1, nan, with_sign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x))
