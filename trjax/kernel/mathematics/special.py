"""The error functions, and the scaled Bessel functions."""

import math
from math import factorial, inf, nan, pi

from ..node import Node, where
from .elementary import exp, log1p, log_parts, scaled_exp
from .tools import (
    at_most,
    chain,
    exact_product,
    fma,
    horner,
    in_double,
    is_double,
    rarely,
    series,
    with_sign,
)

# The Chebyshev interpolant of (1 + 2x) exp(x^2) erfc(x) for 0 <= x <= 28, in rising powers of
# (x - 4) / (x + 4) (Shepherd and Laframboise 1981), computed to 60 digits. Its error is 2e-17.
_SCALED_ERFC = (
    *(1.2329951186255526, -0.1396211168405629, 0.01537965210262074, 0.06809705425473732),
    *(-0.10103906603635213, 0.09373283499679412, -0.06633036581152939, 0.03716751556249286),
    *(-0.016197734059115006, 0.005031969755895426, -0.00075777334141333),
    *(-0.00019925550755614952, 0.000150622243948303, -2.4403169244974074e-05),
    *(-1.1224789135154701e-05, 5.7178872846321855e-06, 3.0135049944875397e-07),
    *(-8.351619688696847e-07, 6.270727157198311e-08, 1.1534943745754157e-07),
    *(-7.71541861441783e-09, -1.3670989863347383e-08, -1.8206098680308682e-09),
)
# That of erfinv(x) / x for 0 <= w <= 6, in rising powers of w - 3, where w = -log(1 - x^2) as in
# Giles (2010). Its error is 1e-17.
_INVERSE = (
    *(1.6235420064648298, 0.24163040416615827, -0.005738135221005968, -0.0008361817769093166),
    *(0.00019506132441372799, -1.2716422638720585e-05, -1.7480020967030342e-06),
    *(4.4998542545718333e-07, -2.368872626492295e-08, -5.4671789842189004e-09),
    *(1.1107974232037305e-09, -3.1425551279949383e-11, -1.7328538731928835e-11),
    *(2.6989652309090837e-12, 6.190781479406349e-15, -5.292972044721015e-14),
    *(6.339002394406591e-15, 2.7405937576493665e-16, -1.62547328079684e-16),
    *(1.2874404438465058e-17, 2.0411289874716924e-18, -3.916147418354864e-19),
    *(-1.0208579184069643e-20, 4.3365108728076584e-21),
)
_SLOPE = 2 / pi**0.5


def _tail(x: Node) -> Node:
    """erfc(|x|)."""
    size = at_most(abs(x), 28)
    scaled = horner((size - 4) / (size + 4), _SCALED_ERFC) / fma(size, 2, 1)
    # In float64 the square is rounded, so that the result agrees with XLA's and SciPy's.
    return scaled * (exp(-size * size) if is_double(x) else scaled_exp(*exact_product(size, -size)))


def _middle(x: Node) -> Node:
    """erf(x) for |x| <= 1."""
    coefficient = lambda k: _SLOPE * (-1) ** k / (factorial(k) * (2 * k + 1)) - (k == 0)
    return fma(x, series(x * x, coefficient, 1), x)


def erf(x: Node) -> Node:
    return where(abs(x) < 1, _middle(x), with_sign(1 - _tail(x), x))


def erfc(x: Node) -> Node:
    return where(abs(x) < 0.5, 1 - _middle(x), where(x < 0, 2 - _tail(x), _tail(x)))


@in_double
def erf_inv(x: Node) -> Node:
    return x.call(_inverse)  # a call within a call is not inlined, so it compiles only once


def _inverse(x: Node) -> Node:
    """Its latency bounds the speed of normal draws, so the polynomial has four chains."""
    rest = fma(-x, x, 1)
    exponent, excess, small = log_parts(rest)
    shifted = (fma(exponent, -math.log(2), -3) - excess) - small
    even, odd = (horner(shifted * shifted, _INVERSE[k::2]) for k in (0, 1))
    usual = x * fma(shifted, odd, even)
    return rarely(~(rest >= math.exp(-6)), lambda: [_far_inverse(x)], [usual])[0]


def _far_inverse(x: Node) -> Node:
    """Halley's method, from the approximation of Winitzki (2008)."""
    size, logarithm = abs(x), -log1p(-abs(x)) - log1p(abs(x))
    shift = 2 / (0.147 * pi) - logarithm / 2
    root = (fma(shift, shift, logarithm / 0.147).apply("sqrt") - shift).apply("sqrt")
    for _ in range(3):
        step = ((1 - size) - root.call(erfc)) * (root * root).call(exp) / _SLOPE
        root -= step / fma(root, step, 1)
    return with_sign(where(size < 1, root, where(size.equals(1), x.like(inf), nan)), x)


def _bessel(order: int, x: Node) -> Node:
    size, (quarter, error) = abs(x), exact_product(0.25 * x, x)
    rising = [1 / (factorial(k) * factorial(k + order)) for k in range(38)]
    near = chain(quarter, rising)
    near = fma(near, error / (1 + 0.5 * size), near)  # the series magnifies that error
    near *= exp(-size) * (0.5 * size if order else 1)
    factor = lambda j: ((2 * j + 1) ** 2 - 4 * order**2) / (8 * (j + 1))
    falling = [math.prod(map(factor, range(k))) / (2 * pi) ** 0.5 for k in range(26)]
    return where(size < 20, near, horner(1 / size, falling) / size.apply("sqrt"))


@in_double
def bessel_i0e(x: Node) -> Node:
    return _bessel(0, x)


@in_double
def bessel_i1e(x: Node) -> Node:
    return with_sign(_bessel(1, x), x)
