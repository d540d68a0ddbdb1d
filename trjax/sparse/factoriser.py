"""The choice of a factorisation for a pattern, and for the route that a solve takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ..control import is_reversible
from ..hints import ANY_KERNEL, SUITS_KERNEL
from ..linalg.arithmetic import Tree, Vector
from .banded import Banded
from .dependence import TooDense
from .host import OnHost, has_host
from .matrix import Pattern, Symmetric
from .ordering import Band, by_minimum_degree, eliminate, find_band
from .tiles import Tiles, in_tiles

_WIDEST_BAND = 64  # with its border
_WIDEST_IN_REGISTERS = 5  # the kernel is faster in tiles than along a wider band


class Budget(NamedTuple):
    """The multiplications that one factorisation may take."""

    on_host: float
    for_each_entry: float = np.inf  # of the matrix
    is_stored: bool = False  # a state holds the factor, so its form may not depend on the route

    @property
    def widest_ordered(self) -> int:
        """A graph with a wider band is slow to order, unless it is nearly a tree."""
        return 10_000 if np.isinf(self.for_each_entry) else 4000


class ByRoute:
    """Tiles in the kernel, and another factoriser in XLA. A factor has a part for each."""

    def __init__(self, tiles: Tiles, in_xla: Banded | OnHost) -> None:
        self._tiles, self._in_xla, self.is_portable = tiles, in_xla, in_xla.is_portable
        self.softness, self.least_softness = in_xla.softness, in_xla.least_softness

    def describe(self) -> str:
        return f"{self._in_xla.describe()}; in the kernel, {self._tiles.describe()}"

    def factorise(self, matrix: Symmetric) -> Any:
        def in_kernel(matrix: Symmetric) -> Any:
            blank = lambda part: jnp.zeros_like(matrix.diagonal, shape=part.shape)
            unused = jax.tree.map(blank, jax.eval_shape(self._in_xla.factorise, matrix))
            return checkpoint_name(self._tiles.factorise(matrix), SUITS_KERNEL), unused

        in_xla = lambda matrix: (self._tiles.blank(matrix.diagonal), self._in_xla.factorise(matrix))
        return _by_route(in_kernel, in_xla, matrix)

    def pivots(self, factor: Any) -> Vector:
        in_kernel = lambda factor: self._tiles.pivots(factor[0])
        return _by_route(in_kernel, lambda factor: self._in_xla.pivots(factor[1]), factor)

    def solve(self, factor: Any, right: Vector) -> Vector:
        in_kernel = lambda factor, right: self._tiles.solve(factor[0], right)
        in_xla = lambda factor, right: self._in_xla.solve(factor[1], right)
        return _by_route(in_kernel, in_xla, factor, right)


def _by_route(in_kernel: Callable[..., Any], in_xla: Callable[..., Any], *inputs: Any) -> Any:
    if is_reversible():
        return in_xla(*inputs)
    return lax.platform_dependent(*inputs, default=in_xla, **{ANY_KERNEL: in_kernel})


Factoriser = Banded | OnHost | ByRoute


def is_narrow(band: Band, nodes: int) -> bool:
    return band.reach <= min(_WIDEST_BAND, nodes / 4)


def choose_factoriser(
    pattern: Pattern, size: int, budget: Budget, band: Band | None = None
) -> Factoriser:
    """For a matrix of `size` variables, and then constraints."""
    band, nodes = band or find_band(pattern, size), pattern.shape[0]
    most_work = budget.for_each_entry * (nodes + len(pattern))
    if is_narrow(band, nodes) and nodes * band.reach**2 <= most_work:
        found: Banded | OnHost = Banded(pattern, band)
        is_wide = band.reach > _WIDEST_IN_REGISTERS
        tree = eliminate(pattern, band.order(nodes), np.inf) if is_wide else None
    else:
        if not (most_work := min(most_work, budget.on_host)):
            raise TooDense("its pattern is no narrow band")
        is_tangled = band.width > budget.widest_ordered and len(pattern) > 1.5 * nodes
        if is_tangled or not (tree := eliminate(pattern, by_minimum_degree(pattern), most_work)):
            raise TooDense("the factor of its pattern would cost too much")
        found = OnHost(pattern, band, tree, size == nodes)
    tiles = None if tree is None or budget.is_stored else in_tiles(pattern, tree)
    return found if tiles is None else ByRoute(tiles, found)


def if_available(
    factoriser: Factoriser, use: Callable[[], Tree], otherwise: Callable[[], Tree]
) -> Tree:
    """`use()`, unless the factoriser needs a host that the compiled program lacks."""
    if factoriser.is_portable:
        return use()
    flag = _by_route(lambda: np.True_, has_host) if isinstance(factoriser, ByRoute) else has_host()
    return lax.cond(flag, use, otherwise)
