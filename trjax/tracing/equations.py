"""An interpreter of jaxprs, on concrete, traced or abstract values."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal


def bind(equation: Any, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params | changes))
    return outputs if primitive.multiple_results else [outputs]


def shapes_of(avals: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    rule: Callable[[Any, list[Any]], list[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
    enters: Callable[[Any, list[Any]], bool] = lambda *_: True,
) -> list[Any]:
    """`rule` gives each equation's outputs, also inside each `jit` that it `enters`.

    Literals pass through `constant`. So do a closed jaxpr's constants, unless `inputs` has them.
    """
    jaxpr = getattr(program, "jaxpr", program)
    if len(inputs) < len(names := (*jaxpr.constvars, *jaxpr.invars)):
        inputs = [*map(constant, program.consts), *inputs]
    values = dict(zip(names, inputs, strict=True))
    read = lambda name: constant(name.val) if isinstance(name, Literal) else values[name]
    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and enters(equation, operands):
            outputs = interpret(equation.params["jaxpr"], operands, rule, constant, enters)
        else:
            outputs = rule(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def is_constant(operator: Callable[[Any, Any], Any], x: Any) -> bool:
    """Whether the program of `operator(x, vector)` shows that it does not depend on x."""
    rule = lambda equation, marks: [any(marks)] * len(equation.outvars)
    return not any(interpret(jax.make_jaxpr(operator)(x, x), [True, False], rule, lambda _: False))
