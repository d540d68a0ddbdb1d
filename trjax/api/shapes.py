"""The shapes of black boxes' outputs, from their first call."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..options import is_traced, usual_promotion
from ..problem.blackbox import Blackbox
from ..problem.constraints import Stated
from ..problem.problem import Posed
from ..solvers.state import State
from ..tracing.packing import Packed
from ..variables.layout import Layout, Start


def with_shapes(posed: Posed, start: Start | State) -> Posed:
    """`posed`, in which black boxes for residuals and constraints know their shapes."""
    if not any(isinstance(x, Blackbox) for x in posed.functions) or is_traced((posed, start)):
        return posed

    @functools.cache
    def point() -> Any:
        layout = start._layout if isinstance(start, State) else start.layout
        x = start._flat.point.x if isinstance(start, State) else start.vector()
        x, feasible = _projected(posed, layout, x)
        return layout.unflatten(x) if not is_traced(x) and feasible else None

    def sized(call: Packed) -> Packed:
        function, args = call.unpack()
        is_box = isinstance(function, Blackbox)
        return Packed((function.sized(point, args), args)) if is_box else call

    items = tuple(
        dataclasses.replace(item, call=sized(item.call)) if isinstance(item, Stated) else item
        for item in posed.items
    )
    call = posed.call if posed.loss is None else sized(posed.call)
    return dataclasses.replace(posed, call=call, items=items)


@jax.jit
@usual_promotion()
def _projected(posed: Posed, layout: Layout, x: Array) -> tuple[Array, Any]:
    region, valid = posed.region(layout, x)
    x = x if region is None else region.project(x)
    return x, valid & jnp.all(jnp.isfinite(x)) & (region is None or region.contains(x))
