"""A program that begins, advances and finishes: a kernel's own, or one that it calls."""

from collections.abc import Sequence
from typing import Any

from ..arrays import Array, Position, Type
from ..graph import Graph
from ..kinds import Unsupported
from ..node import Node
from .control import Arrays, repeat, repeat_while, row
from .registry import rule
from .translate import evaluate, unrolls


def last_state(
    graph: Graph, inputs: Sequence[Array], begin: Any, running: Any, advance: Any
) -> tuple[Arrays, Node]:
    """With the loop's last flag."""
    part = lambda jaxpr: lambda state: evaluate(graph, jaxpr, [*inputs, *state])
    goes_on = lambda state: part(running)(state)[0].nodes[0]
    return repeat_while(graph, goes_on, part(advance), part(begin)([]))


@rule("trjax_solve")
def _solve(
    graph: Graph, types: list[Type], *operands: Array, plan: Any, batch: Any, parts: Any
) -> Arrays:
    """The problems of a `vmap` inside the program are solved one after another."""
    if plan.read is not None:
        raise Unsupported("an inner solve with progress=True calls back to Python")
    finish, *loop = parts

    def from_axis(axis: int, inputs: Sequence[Array]) -> Arrays:
        if axis == len(batch.sizes):
            state = last_state(graph, inputs, *loop)[0] if loop else []
            wanted = [finish.jaxpr.outvars[each] for each in batch.wanted]
            return evaluate(graph, finish, [*inputs, *state], wanted)

        def body(position: Position, _: Arrays) -> tuple[Arrays, Arrays]:
            pairs = zip(inputs, batch.owned, strict=True)
            return [], from_axis(
                axis + 1, [row(x, position) if own[axis] else x for x, own in pairs]
            )

        size, stacked = batch.sizes[axis], [Type(x.shape[axis:], x.kind) for x in types]
        return repeat(
            graph, size, body, [], stacked, unroll=not loop and unrolls(graph, size, finish)
        )

    return from_axis(0, operands)
