"""Series, and arithmetic at twice the precision."""

import functools
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from ..node import Node, where

Term = Node | float
_MOST_TERMS = 16


def is_double(x: Node) -> bool:
    return x.kind == "f64"


def fraction_bits(x: Node) -> int:
    return 52 if is_double(x) else 23


def bits(x: Node) -> Node:
    return x.view("i" + x.kind[1:])


def fma(a: Node, b: Term, c: Term) -> Node:
    return a.apply("fma", b, c)


def with_sign(size: Node, sign: Node) -> Node:
    return size.apply("copysign", sign)


def at_most(x: Node, limit: float) -> Node:
    """A NaN stays."""
    return where(x > limit, limit, x)


def nearest_integer(x: Node, factor: float) -> tuple[Node, Node]:
    """The integer nearest to a moderate `x * factor`, as a float and as an integer."""
    shifter = x.like(1.5 * 2.0 ** fraction_bits(x))  # its last bit is worth one
    shifted = fma(x, factor, shifter)
    return shifted - shifter, bits(shifted) - bits(shifter)


def horner(x: Node, terms: Sequence[float]) -> Node:
    """The constant term comes first."""
    if len(terms) > 8:  # two chains halve the latency
        return fma(x, chain(x * x, terms[1::2]), chain(x * x, terms[::2]))
    return chain(x, terms)


def chain(x: Node, terms: Sequence[float]) -> Node:
    return functools.reduce(lambda p, c: fma(p, x, c), reversed(terms[:-1]), x.like(terms[-1]))


def series(x: Node, coefficient: Callable[[int], float], radius: float, weight: float = 1) -> Node:
    """A power series, cut where its terms, times `weight`, are below rounding up to `radius`."""
    least, terms = 2.0 ** -(fraction_bits(x) + 3), [coefficient(0)]
    while abs(weight * coefficient(len(terms))) * radius ** len(terms) > least:
        terms.append(coefficient(len(terms)))
    return horner(x, terms)


def economised(
    x: Node, coefficient: Callable[[int], Fraction], radius: float, weight: float
) -> Node:
    """The same with fewer terms: Chebyshev's polynomials take the place of the last ones."""
    least, terms = 2.0 ** -(fraction_bits(x) + 3), [coefficient(k) for k in range(_MOST_TERMS)]
    while abs(weight * terms[-1]) * 2 * (radius / 2) ** (degree := len(terms) - 1) <= least:
        chebyshev = np.polynomial.chebyshev.cheb2poly([0] * degree + [1]).astype(int).tolist()
        unit, width = terms.pop() / chebyshev[-1], Fraction(radius)
        terms = [c - unit * chebyshev[k] * width ** (degree - k) for k, c in enumerate(terms)]
    return horner(x, list(map(float, terms)))


def exact_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """The sum and its rounding error."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def exact_product(a: Node, b: Term) -> tuple[Node, Node]:
    product = a * b
    return product, fma(a, b, -product)


def rarely(flag: Node, compute: Callable[[], Sequence[Node]], usual: Sequence[Node]) -> list[Node]:
    """`compute()` where `flag` holds. It is skipped when no lane needs it."""
    return flag.graph.branch([flag, ~flag], [compute, lambda: usual])


def in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    @functools.wraps(function)
    def widened(*arguments: Node) -> Node:
        return function(*(each.to("f64") for each in arguments)).to(arguments[0].kind)

    return widened
