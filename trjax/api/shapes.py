"""The shapes of black boxes' outputs, from their first call."""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ..options import is_traced, usual_promotion
from ..problem.blackbox import Blackbox
from ..problem.constraints import Stated
from ..problem.packing import Packed
from ..problem.problem import Posed
from ..problem.variables import Layout, Start
from ..solvers.state import State


def with_shapes(posed: Posed, start: Start | State) -> Posed:
    """`posed`, in which black boxes for residuals and constraints know their shapes."""
    calls = lambda posed: [posed.call] * (posed.loss is not None) + [
        item.call for item in posed.items if isinstance(item, Stated)
    ]
    pairs = [call.unpack() for call in calls(posed)]
    if not any(isinstance(function, Blackbox) for function, _ in pairs) or is_traced((posed, start)):
        return posed

    @functools.cache
    def point() -> Any:
        layout = start._layout if isinstance(start, State) else start.layout
        x = start._flat.point.x if isinstance(start, State) else start.vector()
        x, feasible = _projected(posed, layout, x)
        return layout.unflatten(x) if not is_traced(x) and feasible else None

    sized = [
        Packed((function.sized(point, args) if isinstance(function, Blackbox) else function, args))
        for function, args in pairs
    ]
    return eqx.tree_at(calls, posed, sized)


@jax.jit
@usual_promotion()
def _projected(posed: Posed, layout: Layout, x: Array) -> tuple[Array, Any]:
    region, valid = posed.region(layout, x)
    x = x if region is None else region.project(x)
    return x, valid & jax.numpy.all(jax.numpy.isfinite(x)) & (region is None or region.contains(x))
