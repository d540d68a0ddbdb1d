"""A step in two parts, for a function that the kernel cannot take.

XLA evaluates the function, and a kernel does the rest: the solver's many small operations, which
XLA is slow to compile and to run.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ..hints import EVALUATED
from ..kernel import Program
from ..tracing.closures import has_operation
from ..tracing.equations import shapes_of
from .plan import Plan


def split(plan: Plan, bind: Callable[[Plan, list[Any]], Any]) -> Plan:
    """The same plan, with the end of its step as an operation that `bind` makes."""
    advance = plan.program.advance
    equations = [] if advance is None else advance.jaxpr.eqns
    is_mark = lambda each: each.primitive.name == "name" and each.params["name"] == EVALUATED
    cut = next((place for place, each in enumerate(equations) if is_mark(each)), None)
    if cut is None:
        return plan
    jaxpr, rest = advance.jaxpr, equations[cut:]
    made = {name for each in rest for name in each.outvars}
    read = (name for names in (*(x.invars for x in rest), jaxpr.outvars) for name in names)
    passed = list(dict.fromkeys(x for x in read if not isinstance(x, Literal) and x not in made))
    unnamed = jaxpr.debug_info.with_unknown_names()
    first = jaxpr.replace(eqns=equations[:cut], outvars=passed, debug_info=unnamed)
    second = jaxpr.replace(
        eqns=rest, constvars=[], invars=passed, effects=frozenset(), debug_info=unnamed
    )
    if any(each.effects for each in rest) or has_operation(second, ("callback",)):
        return plan
    options: dict[str, Any] = {"read": None, "is_solve": False, "kernels": {}}
    tail = dataclasses.replace(plan, program=Program(ClosedJaxpr(second, [])), **options)
    evaluate = jaxpr_as_fun(ClosedJaxpr(first, advance.consts))
    step = jax.make_jaxpr(lambda *inputs: bind(tail, evaluate(*inputs)))
    program = plan.program._replace(advance=step(*shapes_of(advance.in_avals)))
    return dataclasses.replace(plan, program=program)
