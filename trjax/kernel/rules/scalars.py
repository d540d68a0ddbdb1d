"""XLA's arithmetic on single numbers of any kind, its edge cases included."""

import functools
import math
from collections.abc import Callable

from ..kinds import Unsupported, bits_of, extremes
from ..mathematics import complex_numbers, elementary
from ..node import Node, where

_ON_FLAGS = {"add": "or", "max": "or", "mul": "and", "min": "and", "sub": "xor"}


def op_for(op: str, kind: str) -> str:
    return _ON_FLAGS.get(op, op) if kind == "bool" else op


def combined(op: str, a: Node, b: Node) -> Node:
    if a.op != "pair":
        return a.graph.apply(op_for(op, a.kind), a, b)
    if op not in complex_numbers.FUNCTIONS:
        raise Unsupported.operation(f"{op} on complex numbers")
    return complex_numbers.FUNCTIONS[op](a, b)


def converted(x: Node, kind: str) -> Node:
    if x.kind == kind:
        return x
    if kind[0] != "c":
        real = x.operands[0] if x.op == "pair" else x
        return ~real.equals(0) if kind == "bool" else real.to(kind)
    part = "f" + kind[1:]
    if x.op == "pair":
        return x.graph.pair(*(each.to(part) for each in x.operands))
    return x.graph.pair(x.to(part), x.graph.zero(part) if x.op == "zero" else x.to(part).like(0))


def comparable(x: Node) -> Node:
    return x.to("i8") if x.kind == "bool" else x


def ordinal(x: Node) -> Node:
    """An integer that is ordered as `x` is, with -NaN < -0 < 0 < NaN."""
    if x.kind[0] != "f":
        return comparable(x)
    bits = x.view("i" + x.kind[1:])
    return where(bits < 0, bits ^ extremes(bits.kind)[1], bits)


def divide(a: Node, b: Node) -> Node:
    if a.kind[0] == "f":
        return a / b
    return where(b.equals(0), -1, a / b)


def remainder(a: Node, b: Node) -> Node:
    if a.kind[0] == "f":
        return a.call(elementary.remainder, b)
    return where(b.equals(0), a, a % b)


def shift(direction: str, a: Node, b: Node) -> Node:
    width = bits_of(a.kind)
    count = b.view(f"u{width}")
    if direction == "right_arithmetic":
        return (a.view(f"i{width}") >> count.apply("min", width - 1).view(f"i{width}")).view(a.kind)
    bits, safe = a.view(count.kind), count & (width - 1)
    shifted = bits << safe if direction == "left" else bits >> safe
    return where(count < width, shifted, 0).view(a.kind)


def magnitude(x: Node) -> Node:
    return abs(x) if x.kind[0] == "f" else x if x.kind[0] == "u" else x.apply("max", -x)


def sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -1, x))


def round_away(x: Node) -> Node:
    whole = x.apply("trunc")
    return where(abs(x - whole) >= 0.5, whole + x.like(1).apply("copysign", x), whole)


def next_after(x: Node, goal: Node) -> Node:
    bits = x.view("i" + x.kind[1:])
    away = (ordinal(x) < ordinal(goal)) ^ (bits < 0)
    moved = (bits + where(away, bits.like(1), -1)).view(x.kind)
    is_zero = lambda y: (y.view(bits.kind) << 1).equals(0)  # a subnormal number compares as zero
    least = bits.like(1).view(x.kind).apply("copysign", goal)
    moved = where(is_zero(x), where(is_zero(goal), goal, least), moved)
    moved = where(bits.equals(goal.view(bits.kind)), x, moved)
    return where(x.is_nan() | goal.is_nan(), math.nan, moved)


def integer_power(x: Node, exponent: int, invert: Callable[[Node], Node]) -> Node:
    if exponent <= 0:
        return invert(integer_power(x, -exponent, invert)) if exponent else x.like(1)
    squares = [x]
    for _ in range(exponent.bit_length() - 1):
        squares.append(combined("mul", squares[-1], squares[-1]))
    used = [square for bit, square in enumerate(squares) if exponent >> bit & 1]
    return functools.reduce(functools.partial(combined, "mul"), used)


def power(x: Node, y: Node) -> Node:
    if y.value in (0, 1, 2, -1):
        return integer_power(x, int(y.value), lambda each: 1 / each)
    return x.call(elementary.power, y.to(x.kind))


def log_add_exp_terms(a: Node, b: Node) -> tuple[Node, Node]:
    """The larger number, and what the other adds to it."""
    rest = (-abs(a - b)).call(elementary.exp).call(elementary.log1p)
    return a.apply("max", b), where(rest.is_nan(), 0, rest)  # as for two equal infinities


def log_add_exp(a: Node, b: Node) -> Node:
    larger, rest = log_add_exp_terms(a, b)
    return larger + rest
