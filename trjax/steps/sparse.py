"""The exact step for a model that is a sparse matrix."""

from typing import ClassVar

from jax import lax

from ..linalg.quadratic import Quadratic
from ..sparse.host import has_host
from .base import Request, Step
from .cg import CG
from .exact import Exact


class SparseExact(Exact):
    """It stands in for `CG`, with the same state, and gives way to it where it lacks its host."""

    _dense: ClassVar[bool] = False
    __init__ = Exact.__init__

    def _owner(self) -> str:
        return "CG"

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        exact = lambda: Exact._solve(self, quadratic, request)
        if quadratic.sparse.factoriser.is_portable:
            return exact()
        return lax.cond(has_host(), exact, lambda: CG()._solve(quadratic, request))
