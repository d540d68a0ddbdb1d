"""The search's options and state."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg.arithmetic import Flag, Matrix, Scalar, Vector
from ...options import Checked, with_fields
from ...tracing.traced import Traced
from ...variables.layout import Layout
from ..state import FlatState


class Rules(Checked):
    initial: Scalar | None
    max_epsilon: Scalar
    forcing: Scalar | None
    expansion: Scalar
    contraction: Scalar
    budget: Int[Array, ""]
    forcing_function: Callable[[Scalar], Scalar] | None
    sequential: bool | None = eqx.field(static=True)
    model: bool = eqx.field(static=True)
    normals: bool = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)
    streak: int = eqx.field(static=True)  # successful polls in a row before the length expands
    contracted: Callable[..., Scalar] = eqx.field(static=True, repr=False)  # from lengths.py

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> "Rules":
        if self.forcing_function is None:
            return self
        traced = Traced(self.forcing_function, (jax.ShapeDtypeStruct((), layout.dtype),))
        return with_fields(self, forcing_function=traced)

    def _owner(self) -> str:
        return "GeneratingSetSearch"

    def _arguments(self) -> dict[str, Any]:
        found = super()._arguments()
        poll = {True: "sequential", False: "complete"}.get(found.pop("sequential"))
        found |= {"poll": poll, "max_evaluations": found.pop("budget")}
        forcing, textbook = found.pop("forcing_function") or self.forcing, found.pop("streak") == 1
        return found | {"forcing": forcing, "textbook": textbook}

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"
        if self.forcing is not None:
            yield (self.forcing >= 0) & (self.forcing < jnp.inf), "0 <= forcing < inf"
        yield self.max_epsilon > 0, "max_epsilon > 0"
        yield (self.expansion >= 1) & (self.expansion < jnp.inf), "1 <= expansion < inf"
        yield (self.contraction > 0) & (self.contraction < 1), "0 < contraction < 1"
        yield self.budget >= 1, "max_evaluations >= 1"


class Model(NamedTuple):
    """A quadratic in the scaled variables, fitted to complete polls."""

    matrix: Matrix  # zero until a poll gives it a size
    x: Vector  # where the last gradient was estimated
    gradient: Vector
    paired: Flag  # the matrix has been fitted to a change of gradient
    reach: Scalar  # the radius: the longest step to try
    pays: Flag  # its last step was accepted


class SearchState(FlatState):
    sizes: Vector  # the variables' units
    length: Scalar  # the step length in those units
    streak: Int[Array, ""]  # successful polls in a row
    winner: Int[Array, ""]  # of the last successful poll, where a sequential one begins
    spread: Scalar  # the largest change in the last complete poll
    spent: Int[Array, ""]  # evaluations since this solve began
    shortfall: Scalar  # an estimate of the decrease that is left
    model: Model
    ended: Flag  # the last poll failed at the final length
    certified: Flag  # and had a value along every generator
