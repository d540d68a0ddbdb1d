"""How much of a program is unrolled. Unrolled code runs fastest, and compiles slowest."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from .arrays import looped_axes
from .graph import Limits

WIDEST_AXIS = 32
LIMITS = (
    Limits(axis=WIDEST_AXIS, dense=64, sparse=4096, scan=4000, nodes=30_000),
    Limits(axis=WIDEST_AXIS, dense=32, sparse=128, scan=400, nodes=40_000),
    Limits(axis=12, dense=32, sparse=128, scan=400, nodes=40_000),
    Limits(axis=8, dense=8, sparse=8, scan=0, nodes=300_000),
)
# In single numbers, a symmetric matrix costs half, and a sparse one less.
_FOR_SHORT = LIMITS[0]._replace(nodes=60_000, square=32)
_ALWAYS_WORTH = 16_000  # estimated nodes, which compile in about a second
_WORTH_A_PASS = 8  # more nodes, for each time that the program runs
_MOST_SAVED = 6  # the factor by which zeros and repeats may cut the estimate
_LOOP = 10  # nodes that compile as slowly as one
_ARITHMETIC = ("add", "add_any", "div", "dot_general", "mul", "reduce_sum", "select_n", "sub")


def limits_to_try(programs: Sequence[Any], passes: float, is_short: bool) -> Iterator[Limits]:
    """For programs that run about `passes` times in all. The first that they fit are used."""
    nodes = _nodes(programs, LIMITS[0])
    pays = nodes <= max(_ALWAYS_WORTH, _WORTH_A_PASS * passes)
    for limits in (_FOR_SHORT, *LIMITS) if is_short else LIMITS:
        if limits.axis < WIDEST_AXIS or (pays and nodes <= _MOST_SAVED * limits.nodes):
            yield limits


def _nodes(value: Any, limits: Limits) -> int:
    """An estimate, for the jaxprs in a parameter or in a list of those."""
    if isinstance(value, tuple | list):
        return sum(_nodes(each, limits) for each in value)
    total = 0
    for equation in getattr(value, "eqns", ()):
        name, options = equation.primitive.name, equation.params
        if name not in _ARITHMETIC:
            total += _nodes(list(options.values()), limits)
            continue
        shape = (equation.invars if name == "reduce_sum" else equation.outvars)[0].aval.shape
        if name == "dot_general":
            summed = options["dimension_numbers"][0][0]
            shape += tuple(equation.invars[0].aval.shape[axis] for axis in summed)
        looped = looped_axes(shape, False, limits)
        total += math.prod(n for n, loops in zip(shape, looped, strict=True) if not loops)
        total += _LOOP * any(looped)
    return total
