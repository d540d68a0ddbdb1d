"""Cheap steps for a problem of middle size, with dense ones in reserve."""

from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from ..options import whole_number
from .exact import Exact


class Switching(Exact):
    """Steps that form no dense matrix, until a lane's model proves too hard for them.

    They factorise a narrow band if the pattern is one, and are otherwise those of `CG`. A lane
    [turns to `Exact`](methods.md#dense-banded-or-matrix-free) for good when its model is ill
    conditioned, or when it would end at a saddle or stall. It is `Exact` throughout with a learnt
    model, on a set that couples the variables, and in solvers other than `TrustRegion`.

    Args:
        tolerance: that of `Exact`.
        products: the most Hessian-vector products in a cheap step. By default, as many as a dense
            step costs, judged from the traced program, up to the limit of `CG`.
    """

    products: int | None = eqx.field(static=True, default=None)

    def __init__(self, tolerance: ArrayLike = 0.2, *, products: int | None = None) -> None:
        super().__init__(tolerance)
        if products is not None:
            self.products = whole_number(products, "products", 1)

    def _arguments(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "products": self.products}

    def _name_in_states(self) -> str:
        """A default run that began with dense steps goes on with them."""
        return "Exact"
