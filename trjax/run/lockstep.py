"""The two ways in which XLA steps many lanes together."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool

from ..kernel import may_raise
from ..linalg.arithmetic import select
from .cells import cells_of
from .flat import LARGEST, Flattener, Value, Whole
from .plan import Plan


class Vmapped:
    """Steps of `width` lanes. They pass their states as a carry."""

    def __init__(self, plan: Plan, inputs: list[Array], axes: list[int | None], width: int) -> None:
        self.plan, self.inputs, self.axes, self.width = plan, inputs, axes, width

    def pack(self, states: list[Array]) -> Any:
        return states

    def unpack(self, carry: Any) -> list[Array]:
        return carry

    def running(self, carry: Any) -> Bool[Array, " width"]:
        return self._call(self.plan.program.running, carry)[0]

    def advance(self, carry: Any) -> Any:
        if not (self.plan.refills and may_raise(self.plan.program.advance)):
            return self._call(self.plan.program.advance, carry)
        # An idle lane's point might fail a check, so it repeats the work of a live one.
        live = self.running(carry)
        lanes = jnp.where(live, jnp.arange(self.width), jnp.argmax(live))
        pairs = zip([*self.inputs, *carry], self.axes + [0] * len(carry), strict=True)
        operands = [x if axis is None else jnp.asarray(x)[lanes] for x, axis in pairs]
        step = jax.vmap(jaxpr_as_fun(self.plan.program.advance), self.axes + [0] * len(carry))
        moved = lambda: jax.vmap(select)(live, step(*operands), carry)
        return jax.lax.cond(jnp.any(live), moved, lambda: carry)

    def _call(self, part: Any, carry: Any) -> Any:
        axes = self.axes + [0] * len(carry)
        return jax.vmap(jaxpr_as_fun(part), axes)(*self.inputs, *carry)


class Flattened(Vmapped):
    """The same for steps of fixed work, on an accelerator."""

    def __init__(self, plan: Plan, inputs: list[Array], axes: list[int | None], width: int) -> None:
        super().__init__(plan, inputs, axes, width)
        self.avals = plan.program.begin.out_avals
        # Cells are faster only if the whole state becomes cells.
        self.largest = LARGEST if all(each.size <= LARGEST for each in self.avals) else 1
        self.values = list(map(self._flattener().value, inputs, axes))

    def pack(self, states: list[Array]) -> Any:
        flattener = self._flattener()
        return self._carry([flattener.value(each, 0) for each in states])

    def unpack(self, carry: Any) -> list[Array]:
        return [self._flattener().whole(each, True).array for each in self._values(carry)]

    def running(self, carry: Any) -> Bool[Array, " width"]:
        return self._flattener().whole(self._run(self.plan.program.running, carry)[0], True).array

    def advance(self, carry: Any) -> Any:
        return self._carry(self._run(self.plan.program.advance, carry))

    def _flattener(self) -> Flattener:
        return Flattener(self.width, self.largest)

    def _run(self, part: Any, carry: Any) -> list[Value]:
        return self._flattener().run(part, self.values + self._values(carry))

    def _carry(self, values: list[Value]) -> Any:
        """The cells of each dtype are the rows of one array: XLA would copy them one by one."""
        rows: dict[str, list[Array]] = {}
        for cell in (cell for each in values if not isinstance(each, Whole) for cell in each.flat):
            rows.setdefault(cell.dtype.name, []).append(jnp.broadcast_to(cell, (self.width,)))
        wholes = [self._flattener().whole(x, True).array for x in values if isinstance(x, Whole)]
        return {name: jnp.stack(each) for name, each in rows.items()}, wholes

    def _values(self, carry: Any) -> list[Value]:
        rows, wholes = {name: iter(list(each)) for name, each in carry[0].items()}, iter(carry[1])

        def value(aval: Any) -> Value:
            if not self._flattener().is_small(aval.shape, aval.dtype):
                return Whole(next(wholes), 0)
            return cells_of(itertools.islice(rows[aval.dtype.name], aval.size), aval.shape)

        return list(map(value, self.avals))
