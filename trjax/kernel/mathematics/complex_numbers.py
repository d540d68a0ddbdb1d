"""Functions of complex numbers, as formulas in their two parts."""

import math
from collections.abc import Callable

from ..node import Node, where
from . import elementary, trigonometric
from .tools import with_sign


def _number(real: Node, imaginary: Node) -> Node:
    return real.graph.pair(real, imaginary)


def _by_parts(op: str) -> Callable[..., Node]:
    def function(*numbers: Node) -> Node:
        parts = zip(*(each.operands for each in numbers), strict=True)
        return _number(*(numbers[0].graph.apply(op, *each) for each in parts))

    return function


def _multiply(z: Node, w: Node) -> Node:
    (a, b), (c, d) = z.operands, w.operands
    return _number(a * c - b * d, a * d + b * c)


def _divide(z: Node, w: Node) -> Node:
    """Without squaring the divisor (Smith 1962)."""
    (a, b), (c, d) = z.operands, w.operands
    flat = abs(c) >= abs(d)
    large, small = where(flat, c, d), where(flat, d, c)
    ratio = where(large.equals(0), 0, small / large)
    divisor = large + small * ratio
    real = where(flat, a + b * ratio, a * ratio + b)
    imaginary = where(flat, b - a * ratio, b * ratio - a)
    return _number(real / divisor, imaginary / divisor)


def _equal(z: Node, w: Node) -> Node:
    return z.operands[0].equals(w.operands[0]) & z.operands[1].equals(w.operands[1])


def _sides(z: Node) -> tuple[Node, Node]:
    """The larger part's size, and the square of the smaller one's ratio to it."""
    a, b = map(abs, z.operands)
    large = a.apply("max", b)
    ratio = where(a.equals(b), 1, a.apply("min", b) / large)
    return large, ratio * ratio


def _modulus(z: Node) -> Node:
    large, square = _sides(z)
    return large * (1 + square).apply("sqrt")


def _sign(z: Node) -> Node:
    return where(_modulus(z).equals(0), z, _number(*(x / _modulus(z) for x in z.operands)))


def _exp(z: Node) -> Node:
    size, angle = z.operands[0].call(elementary.exp), z.operands[1]
    imaginary = where(angle.equals(0), angle, size * angle.call(trigonometric.sin))
    return _number(size * angle.call(trigonometric.cos), imaginary)


def _log(z: Node) -> Node:
    (large, square), (a, b) = _sides(z), z.operands
    size = large.call(elementary.log) + 0.5 * square.call(elementary.log1p)
    return _number(size, b.call(trigonometric.atan2, a))


def _sqrt(z: Node) -> Node:
    a, b = z.operands
    large = (0.5 * abs(a) + 0.5 * _modulus(z)).apply("sqrt")
    small = where(large.equals(0), 0, 0.5 * abs(b) / large)
    return _number(where(a < 0, small, large), with_sign(where(a < 0, large, small), b))


def _above_cut(z: Node) -> Node:
    """XLA's square root takes an imaginary part of -0 for +0."""
    a, b = z.operands
    return _number(a, where(b.equals(0), 0, b))


def _power(z: Node, w: Node) -> Node:
    w = w if w.op == "pair" else _number(w.to(z.operands[0].kind), z.operands[0].like(0))
    vanishes = _equal(z, z.like(0)) & (w.operands[0] > 0)
    return where(_equal(w, w.like(0)), 1, where(vanishes, 0, _exp(_multiply(w, _log(z)))))


def _real_functions(z: Node) -> list[Node]:
    a, b = z.operands
    hyperbolic = [a.call(elementary.sinh), a.call(elementary.cosh)]
    return [*hyperbolic, b.call(trigonometric.sin), b.call(trigonometric.cos)]


def _sinh(z: Node) -> Node:
    sinh, cosh, sin, cos = _real_functions(z)
    return _number(sinh * cos, cosh * sin)


def _cosh(z: Node) -> Node:
    sinh, cosh, sin, cos = _real_functions(z)
    return _number(cosh * cos, sinh * sin)


def _tanh(z: Node) -> Node:
    sinh, cosh, sin, cos = _real_functions(z)
    divisor, a = sinh * sinh + cos * cos, z.operands[0]
    real = where(divisor.equals(math.inf), with_sign(a.like(1), a), sinh * cosh / divisor)
    return _number(real, sin * cos / divisor)


def _times_i(z: Node, sign: int = 1) -> Node:
    """Times i, or -i."""
    return _number(z.operands[1] * -sign, z.operands[0] * sign)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{op: _by_parts(op) for op in ("add", "sub", "neg")},
    "add_any": _by_parts("add"),
    "mul": _multiply,
    "square": lambda z: _multiply(z, z),
    "div": _divide,
    "eq": _equal,
    "ne": lambda z, w: ~_equal(z, w),
    "real": lambda z: z.operands[0],
    "imag": lambda z: z.operands[1],
    "conj": lambda z: _number(z.operands[0], -z.operands[1]),
    "abs": _modulus,
    "sign": _sign,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda z: _sqrt(_above_cut(z)),
    "rsqrt": lambda z: _divide(z.like(1), _sqrt(z)),
    "pow": _power,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z: _times_i(_sinh(_times_i(z)), -1),
    "cos": lambda z: _cosh(_times_i(z)),
    "tan": lambda z: _times_i(_tanh(_times_i(z)), -1),
    "one_minus_square": lambda z: _multiply(
        *(_by_parts(op)(z.like(1), z) for op in ("add", "sub"))
    ),
}
