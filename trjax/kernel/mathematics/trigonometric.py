"""The circular functions and their inverses."""

import functools
import math
from fractions import Fraction
from math import factorial, inf, pi

import numpy as np

from ..kinds import DTYPES, INDEX
from ..node import Node, where
from .tools import (
    bits,
    exact_product,
    exact_sum,
    fma,
    is_double,
    nearest_integer,
    rarely,
    series,
    with_sign,
)

_WIDEST = 0.63  # the square of a reduced angle
_PIECES, _PIECE_BITS = 4, 50
_FIRST_EXPONENT = 1023 + 15  # the biased exponent of the least angle that needs the table


@functools.cache
def _pi() -> Fraction:
    """To 1400 bits, by Machin's formula."""
    one = 1 << 1420
    arccot = lambda n: sum(
        (-1) ** k * (one // (n ** (2 * k + 1) * (2 * k + 1))) for k in range(310)
    )
    return Fraction(16 * arccot(5) - 4 * arccot(239), one)


def _parts(value: Fraction, kind: str, count: int) -> list[float]:
    parts = []
    for _ in range(count):
        parts.append(float(DTYPES[kind].type(float(value))))
        value -= Fraction(parts[-1])
    return parts


@functools.cache
def _quarter_turns() -> np.ndarray:
    """For each exponent, the quarter turns in the mantissa's last bit, modulo four, in pieces."""
    scaled, rows = math.floor(2**1300 * 2 / _pi()), []
    for exponent in range(_FIRST_EXPONENT, 2048):
        places = [_PIECE_BITS * piece - 2 for piece in range(1, _PIECES + 1)]
        digits = [(scaled >> (1300 + 1075 - exponent - each)) % 2**_PIECE_BITS for each in places]
        rows.append([math.ldexp(digit, -each) for digit, each in zip(digits, places, strict=True)])
    return np.array(rows)


def _reduce_large(x: Node) -> list[Node]:
    """The method of Payne and Hanek (1983), with exact products of doubles."""
    wide, graph = x.to("f64"), x.graph
    row = ((bits(abs(wide)) >> 52) - _FIRST_EXPONENT).apply("max", 0).to(INDEX) * _PIECES
    mantissa = ((bits(wide) & ~(2047 << 52)) | (1075 << 52)).view("f64")
    table = graph.table(_quarter_turns(), "f64")
    pieces = [graph.load(table, row + piece) for piece in range(_PIECES)]
    first, second, *others = (part for each in pieces for part in exact_product(mantissa, each))
    modulo = lambda turns: fma((0.25 * turns).apply("roundeven"), -4, turns)
    total, low = modulo(first) + modulo(second), wide.like(0)
    whole, quadrant = nearest_integer(total + others[0], 1)
    total -= whole
    for part in others:
        total, error = exact_sum(total, part)
        low += error
    high, rest = _parts(_pi() / 2, "f64", 2)
    angle = fma(total, high, fma(low, high, total * rest))
    return [angle.to(x.kind), quadrant.to(bits(x).kind)]


def _sine_and_cosine(x: Node) -> tuple[Node, Node, Node]:
    """Those of x less its whole quarter turns, and the number of the turns."""
    whole, quadrant = nearest_integer(x, 2 / pi)
    angle = x
    for part in _parts(_pi() / 2, x.kind, 3):
        angle = fma(whole, -part, angle)
    is_large = (abs(x) > (2.0**26 if is_double(x) else 2.0**15)) & (abs(x) < inf)
    angle, quadrant = rarely(is_large, lambda: _reduce_large(x), [angle, quadrant])
    return *near_zero(angle), quadrant


def near_zero(angle: Node) -> tuple[Node, Node]:
    """The sine and the cosine of at most an eighth of a turn."""
    square = angle * angle
    tail = lambda first: series(
        square, lambda k: (-1) ** k / factorial(2 * k + first), _WIDEST, 0.6
    )
    return fma(angle * square, -tail(3), angle), fma(square, fma(square, tail(4), -0.5), 1)


def _in_quadrant(sine: Node, cosine: Node, quadrant: Node) -> Node:
    value = where((quadrant & 1).equals(0), sine, cosine)
    return where((quadrant & 2).equals(0), value, -value)


def sin(x: Node) -> Node:
    return where(x.equals(0), x, _in_quadrant(*_sine_and_cosine(x)))


def cos(x: Node) -> Node:
    sine, cosine, quadrant = _sine_and_cosine(x)
    return _in_quadrant(sine, cosine, quadrant + 1)


def tan(x: Node) -> Node:
    sine, cosine, quadrant = _sine_and_cosine(x)
    even = (quadrant & 1).equals(0)
    return where(x.equals(0), x, where(even, sine, -cosine) / where(even, cosine, sine))


def of_half_turns(x: Node) -> tuple[Node, Node]:
    """sin(pi x) and cos(pi x), both up to one sign."""
    rest = x - x.apply("roundeven")
    near = abs(rest) <= 0.25
    sine, cosine = near_zero(pi * where(near, rest, 0.5 - abs(rest)))
    return where(near, sine, with_sign(cosine, rest)), where(near, cosine, sine)


def _undo_half_turns(value: Node, x: Node) -> Node:
    half = 0.5 * x.apply("roundeven")
    return where(half.apply("floor").equals(half), value, -value)


def sinpi(x: Node) -> Node:
    value = _undo_half_turns(of_half_turns(x)[0], x)
    return where(value.equals(0), with_sign(value, x), value)


def cospi(x: Node) -> Node:
    value = _undo_half_turns(of_half_turns(x)[1], x)
    return where(value.equals(0), 0, value)


def tanpi(x: Node) -> Node:
    return sinpi(x) / cospi(x)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    slope = where(high.equals(0), low, where(low.equals(high), 1, low / high))
    far = slope > 2**0.5 - 1
    slope = where(far, (slope - 1) / (slope + 1), slope)
    square = slope * slope
    angle = fma(
        slope * square, -series(square, lambda k: (-1) ** k / (2 * k + 3), 0.172, 0.172), slope
    )
    # The answer is a number of eighths of a turn, plus or minus that angle.
    eighths = where(far, x.like(1), 0)
    for flag, mirror in ((steep, 2), (bits(x) < 0, 4)):
        eighths, angle = where(flag, mirror - eighths, eighths), where(flag, -angle, angle)
    first, second = _parts(_pi() / 4, x.kind, 2)
    angle = with_sign(fma(eighths, first, fma(eighths, second, angle)), y)
    return where(x.is_nan(), x, angle)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def _root_of_one_minus_square(x: Node) -> Node:
    return fma(x, -x, 1).apply("sqrt")


def asin(x: Node) -> Node:
    return atan2(x, _root_of_one_minus_square(x))


def acos(x: Node) -> Node:
    return atan2(_root_of_one_minus_square(x), x)
