"""Bins and comparisons of computed data, evaluated once and outside the solver.

The kernel, XLA and NumPy round t / 0.1 differently, so each would put a point on an edge in a bin
of its own. The solve, its sparsity pattern, its derivatives and its covariance must all agree.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..options import is_traced
from .closures import has_operation, programs_in
from .equations import bind, interpret, shapes_of
from .in_numpy import REARRANGEMENTS

_JUMPS = {"ceil", "floor", "rem", "round"}
_EQUALITIES = {"eq", "is_finite", "ne"}  # these guard against zero and NaN, and make no bins
# Given exact operands, these have one result on any machine.
_EXACT = {*REARRANGEMENTS, *_JUMPS, "abs", "add", "convert_element_type", "copy", "gather", "iota"}
_EXACT |= {"dynamic_slice", "max", "min", "neg", "reduce_max", "reduce_min", "select_n", "sub"}
# A jitted function with one of these stays whole, since its identity or its name matters.
_OPAQUE = ("callback", "custom_vjp", "trjax", "while")


@dataclasses.dataclass(eq=False)
class _Value:
    is_data: bool  # no variable reaches it
    is_rounded: bool = False
    array: Any = None


class _Step(NamedTuple):
    equation: Any
    inputs: list[_Value]
    outputs: list[_Value]
    is_threshold: bool  # it is discontinuous in a value that depends on rounding


class Thresholds:
    """Those of a closed jaxpr, whose first inputs are `data`."""

    def __init__(self, closed: Any, data: Sequence[Any]) -> None:
        known = lambda array: _Value(True, array=array)
        variables = (_Value(False) for _ in closed.in_avals[len(data) :])
        self._closed, self._inputs = closed, [*map(known, data), *variables]
        self._steps: list[_Step] = []
        self._outputs = interpret(closed, self._inputs, self._record, known, _is_entered)
        self._needed: set[_Value] = set()
        for step in reversed(self._steps):
            if step.is_threshold or not self._needed.isdisjoint(step.outputs):
                self._needed.update(step.inputs, step.outputs)

    def __bool__(self) -> bool:
        return bool(self._needed)

    @property
    def sources(self) -> list[int]:
        """The places of the data that they are made from."""
        return [place for place, each in enumerate(self._inputs) if each in self._needed]

    def evaluated(self, in_numpy: bool) -> Any:
        """The closed jaxpr, with each of them as a constant.

        One that stays in the program must be `in_numpy`, to be known by its entries.
        """
        if not self:
            return self._closed
        with jax.ensure_compile_time_eval():
            for equation, inputs, outputs, _ in self._steps:
                if not self._needed.isdisjoint(outputs):
                    arrays = bind(equation, [each.array for each in inputs])
                    for each, array in zip(outputs, arrays, strict=True):
                        is_known = isinstance(array.dtype, np.dtype) and not is_traced(array)
                        each.array = np.asarray(array) if in_numpy and is_known else array
        return jax.make_jaxpr(self._rest)(*shapes_of(self._closed.in_avals))

    def _rest(self, *arrays: Any) -> list[Any]:
        found = dict(zip(self._inputs, arrays, strict=True))
        read = lambda values: [found.get(each, each.array) for each in values]
        for equation, inputs, outputs, is_threshold in self._steps:
            results = read(outputs) if is_threshold else bind(equation, read(inputs))
            found.update(zip(outputs, results, strict=True))
        return read(self._outputs)

    def _record(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        if all(each.is_data for each in inputs) and _can_run_alone(equation):
            rounded, is_threshold = _rounding(equation, [each.is_rounded for each in inputs])
            outputs = [_Value(True, each and not is_threshold) for each in rounded]
        else:
            outputs, is_threshold = [_Value(False) for _ in equation.outvars], False
        self._steps.append(_Step(equation, inputs, outputs, is_threshold))
        return outputs


def _is_entered(equation: Any, inputs: list[_Value]) -> bool:
    """A jitted function of data alone runs whole, as it does in the user's own call."""
    varies = not all(each.is_data for each in inputs)
    return varies and not has_operation(equation.params["jaxpr"], _OPAQUE)


def _can_run_alone(equation: Any) -> bool:
    """A loop that is not jitted would be compiled at every call."""
    is_call = equation.primitive.name in ("jit", "custom_jvp_call")
    sizes = (size for each in equation.outvars for size in getattr(each.aval, "shape", ()))
    if equation.effects or not all(isinstance(size, int) for size in sizes):  # or symbolic
        return False
    return is_call or not any(programs_in([*equation.params.values()]))


def _rounding(equation: Any, rounded: list[bool]) -> tuple[list[bool], bool]:
    """Which outputs depend on how the machine rounds, and whether it holds a threshold."""
    found = []

    def rule(equation: Any, rounded: list[bool]) -> list[bool]:
        name = equation.primitive.name
        are_real = [jnp.issubdtype(each.aval.dtype, jnp.inexact) for each in equation.outvars]
        jumps = name in _JUMPS or (not all(are_real) and name not in _EQUALITIES)
        found.append(jumps and any(rounded))
        return [is_real and (any(rounded) or name not in _EXACT) for is_real in are_real]

    if equation.primitive.name != "jit":
        return rule(equation, rounded), any(found)
    return interpret(equation.params["jaxpr"], rounded, rule, lambda _: False), any(found)
