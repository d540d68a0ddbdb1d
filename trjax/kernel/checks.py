"""`equinox.error_if`: a kernel returns a code for each problem, and XLA then raises its error.

Equinox traces a check as a `cond` whose second branch calls back a function that only raises. If
that ever changes, the callback is an operation that the kernel lacks, and the solve takes XLA.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval

from .arrays import clamp
from .node import Node

_MESSAGES = 2**16  # a code is this times the check's number, from one, plus the message's index


def raising_call(branch: Any) -> Any:
    """The equation by which this branch always raises, if there is one."""
    return next(filter(_raises, branch.eqns), None)


def _raises(equation: Any) -> bool:
    function = getattr(equation.params.get("callback"), "callback_func", None)
    name = getattr(function, "__module__", None), getattr(function, "__name__", None)
    return name == ("equinox._errors", "raises") and len(equation.invars) == 1


def code_of(raisers: list[Callable[..., Any]], call: Any, message: Node) -> Node:
    raisers.append(call.params["callback"].callback_func)
    return message.graph.constant(len(raisers) * _MESSAGES, "i32") + clamp(message, _MESSAGES - 1)


def checked(outputs: list[Any], codes: Any, raisers: Sequence[Callable[..., Any]]) -> list[Any]:
    """The outputs, whose use raises the error of a problem whose code is not zero."""

    def raises(code: Any) -> None:
        number, message = divmod(int(code), _MESSAGES)
        raisers[number - 1](np.int32(message))

    code, shapes = jnp.max(codes, initial=0), jax.eval_shape(lambda: outputs)
    return jax.lax.cond(code > 0, lambda: jax.pure_callback(raises, shapes, code), lambda: outputs)


def may_raise(value: Any) -> bool:
    """Of a jaxpr, or a sequence that may hold some."""
    if isinstance(value, tuple | list):
        return any(map(may_raise, value))
    hides = lambda each: each.primitive.name in ("linear_solve", "vprim")  # until it is expanded
    suspect = lambda each: _raises(each) or hides(each) or may_raise([*each.params.values()])
    return any(map(suspect, getattr(value, "eqns", ())))


def without_dead(parts: Sequence[Any], wanted: Sequence[int]) -> list[Any]:
    """As in XLA, a check on a value that is not used must not raise. The first part keeps only
    its `wanted` outputs, in ascending order."""
    seen: dict[int, tuple[Any, Any]] = {}  # a jitted function stays one, to be emitted once

    def pruned(program: Any, used: Any = True) -> Any:
        jaxpr = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)[0]
        return inside(ClosedJaxpr(jaxpr, program.consts))

    def inside(value: Any) -> Any:
        """JAX's own pass does not enter while loops."""
        if type(value) is tuple:
            return tuple(map(inside, value))
        if not hasattr(value, "eqns"):
            return value
        if id(value) not in seen:
            seen[id(value)] = value, entered(value) if may_raise(value) else value
        return seen[id(value)][1]

    def entered(program: Any) -> Any:
        jaxpr, equations = getattr(program, "jaxpr", program), []
        for each in jaxpr.eqns:
            change = lambda name: pruned if name in ("body_jaxpr", "cond_jaxpr") else inside
            options = {name: change(name)(value) for name, value in each.params.items()}
            equations.append(each.replace(params=options))
        changed = jaxpr.replace(eqns=equations)
        return changed if jaxpr is program else ClosedJaxpr(changed, program.consts)

    used = [place in wanted for place in range(len(parts[0].out_avals))]
    return [pruned(parts[0], used), *(pruned(each) for each in parts[1:] if each is not None)]
