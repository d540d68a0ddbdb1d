"""Programs that read a `jax.Ref`, rewritten to read the array that it holds now.

A solver differentiates and batches the program, and calls it any number of times in no fixed order.
"""

from typing import Any

import jax

from .equations import bind, interpret, shapes_of

_LOOPS_AND_BRANCHES = ("cond", "scan", "while")


def without_references(closed: Any) -> Any:
    """A closed jaxpr of the same inputs."""
    return _retraced(closed) if any(isinstance(x, jax.Ref) for x in closed.consts) else closed


def _retraced(closed: Any) -> Any:
    read = lambda value: value[...] if isinstance(value, jax.Ref) else value
    constants = list(map(read, closed.consts))  # now, and not as part of the new program
    run = lambda *inputs: interpret(closed, [*constants, *inputs], _on_values, read)
    return jax.make_jaxpr(run)(*shapes_of(getattr(x, "inner_aval", x) for x in closed.in_avals))


def _on_values(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    pairs = zip(equation.invars, inputs, strict=True)
    if not any(hasattr(x.aval, "inner_aval") and not isinstance(y, jax.Ref) for x, y in pairs):
        return bind(equation, inputs)
    if name == "get":
        array = inputs[0]
        for indexer in jax.tree.unflatten(equation.params["tree"], inputs[1:]):
            array = array[tuple(map(_as_index, indexer.indices))]
        return [array]
    if name in _LOOPS_AND_BRANCHES:
        changes = {key: _retraced(x) for key, x in equation.params.items() if hasattr(x, "eqns")}
        if name == "cond":
            changes["branches"] = tuple(map(_retraced, equation.params["branches"]))
        return bind(equation, inputs, **changes)
    raise ValueError(
        f"The function uses a jax.Ref from outside in `{name}`. A solver may call it any number of "
        "times, so it can only read one, as ref[...]. To return more, pass has_aux=True."
    )


def _as_index(index: Any) -> Any:
    if not hasattr(index, "stride"):
        return index
    return slice(index.start, index.start + index.size * index.stride, index.stride)
