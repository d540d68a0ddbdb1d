"""Functions of one number, from arithmetic and bits alone, so that they vectorise anywhere.

Nothing in them is fused or reordered: every `fma` is written out. Subnormal numbers count as zero
unless the target keeps them.
"""

from collections.abc import Callable

from ..node import Node
from . import elementary, gamma, special, trigonometric

_NAMES = {
    elementary: "exp exp2 expm1 log log2 log1p logistic cbrt sinh cosh tanh asinh acosh atanh",
    trigonometric: "sin cos tan asin acos atan atan2 sinpi cospi tanpi",
    gamma: "lgamma digamma zeta",
    special: "erf erfc erf_inv bessel_i0e bessel_i1e",
}
FUNCTIONS: dict[str, Callable[..., Node]] = {
    name: getattr(module, name) for module, names in _NAMES.items() for name in names.split()
}
