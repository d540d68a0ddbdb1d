"""One lane's work as jaxprs, which either route can run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ..kernel import Program
from ..linalg.arithmetic import Flag
from ..options import is_traced
from .ticker import Reading

USUAL_STEPS = 20


class Loop(NamedTuple):
    """Functions of the inputs, and after `begin` of the state too."""

    begin: Callable[[Any], Any]
    running: Callable[[Any, Any], Flag]
    advance: Callable[[Any, Any], Any]  # leaves a state that is not running as it is
    read: Callable[[Any], Reading] | None = None  # of the state alone, for a progress bar
    refills: bool = True  # a refilled pool repeats lanes, which a black box would see
    is_flat: bool = False  # the work of `advance` has a small, fixed bound


@dataclasses.dataclass(eq=False, repr=False)
class Plan:
    program: Program
    read: Callable[[Any], Reading] | None
    refills: bool
    is_flat: bool
    is_solve: bool  # and not a part of a derivative
    x64: bool  # as it was while tracing; a program may be lowered under another setting
    algebra: str  # what `explain` says of a large problem's matrices
    passes: int  # a guess at how often a lane runs the program
    kernels: dict[Any, Any] = dataclasses.field(default_factory=dict)
    has_warned: bool = False  # of falling back to XLA

    def __repr__(self) -> str:
        return "Plan()"


def trace(
    finish: Callable[..., Any], loop: Loop | None, inputs: Any, is_solve: bool, algebra: str = ""
) -> tuple[Plan, list[Any], Any]:
    """The plan, its operands, and the structure of what `finish` returns."""
    parts, state, read = [], [], None
    if loop is not None:
        begin, first = jax.make_jaxpr(loop.begin, return_shape=True)(inputs)
        parts = [begin, *(jax.make_jaxpr(each)(inputs, first) for each in loop[1:3])]
        state, structure = [first], jax.tree.structure(first)
        if (reader := loop.read) is not None:
            read = lambda leaves: reader(jax.tree.unflatten(structure, leaves))
    last, outputs = jax.make_jaxpr(finish, return_shape=True)(inputs, *state)
    parts, closures = _without_closures([last, *parts])
    refills, is_flat = (True, False) if loop is None else (loop.refills, loop.is_flat)
    plan = Plan(
        Program(*parts),
        read,
        refills,
        is_flat,
        is_solve,
        jax.enable_x64.value,
        algebra,
        USUAL_STEPS if is_solve else 1,
    )
    return plan, [*closures, *jax.tree.leaves(inputs)], jax.tree.structure(outputs)


def _without_closures(parts: list[Any]) -> tuple[list[Any], list[Any]]:
    """A user's rule may close over traced values. They become the first inputs of every part."""
    traced = {id(each): each for part in parts for each in part.consts if is_traced(each)}

    def opened(part: Any) -> Any:
        def function(closures: list[Any], *rest: Any) -> Any:
            given = dict(zip(traced, closures, strict=True))
            consts = [given.get(id(each), each) for each in part.consts]
            return jaxpr_as_fun(ClosedJaxpr(part.jaxpr, consts))(*rest)

        return jax.make_jaxpr(function)(list(traced.values()), *part.in_avals)

    return list(map(opened, parts)) if traced else parts, list(traced.values())
