"""Closure conversion: a traced function whose leaves are all the arrays that it closes over."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun


class _Program:
    """A jaxpr of the closed-over arrays and then the arguments, compared by identity."""

    def __init__(self, jaxpr: Any, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output


class Closed(eqx.Module):
    """`function`, traced for arguments like `examples`. Inputs and outputs hold only arrays.

    Custom rules see only explicit arguments, and `jax.closure_convert` would miss batch tracers.
    """

    arrays: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        converted = eqx.filter_closure_convert(function, *examples)
        arrays, rest = eqx.partition(converted, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def explicit(leaves: list[Any], *arguments: Any) -> Any:
            return eqx.combine(jax.tree.unflatten(structure, leaves), rest)(*arguments)

        jaxpr, output = jax.make_jaxpr(explicit, return_shape=True)(leaves, *examples)
        self.arrays, self.program = tuple(leaves), _Program(jaxpr, jax.tree.structure(output))

    def __call__(self, *arguments: Any) -> Any:
        leaves = jaxpr_as_fun(self.program.jaxpr)(*self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.output, leaves)

    def equations(self) -> Iterator[Any]:
        """Those of the program, and of every program inside it."""
        return _equations(self.program.jaxpr)


class Bound(Closed):
    """`function(first, x)` as a function of x, whose `first` argument can be replaced."""

    def __init__(self, function: Callable[..., Any], first: Any, x: Any) -> None:
        closed = Closed(function, first, x)
        self.arrays, self.program = (*closed.arrays, *jax.tree.leaves(first)), closed.program

    def to(self, first: Any) -> "Bound":
        leaves = jax.tree.leaves(first)
        return jax.tree.unflatten(jax.tree.structure(self), [*self.arrays[: -len(leaves)], *leaves])


def programs_in(value: Any) -> Iterator[Any]:
    """The jaxprs in an equation's parameter, or in a list of those."""
    if isinstance(value, tuple | list):
        for each in value:
            yield from programs_in(each)
    elif hasattr(value, "eqns"):
        yield value


def _equations(programs: Any) -> Iterator[Any]:
    for program in programs_in(programs):
        for equation in program.eqns:
            yield equation
            yield from _equations(list(equation.params.values()))


def has_operation(programs: Any, words: tuple[str, ...]) -> bool:
    """Whether the name of one has any of these words."""
    return any(word in each.primitive.name for each in _equations(programs) for word in words)


def has_name(programs: Any, name: str) -> bool:
    """Whether `checkpoint_name` gave it to a value."""
    named = (each for each in _equations(programs) if each.primitive.name == "name")
    return any(each.params["name"] == name for each in named)


def largest_array(programs: Any) -> int:
    """The most entries of an array that the jaxprs compute."""
    avals = (each.aval for equation in _equations(programs) for each in equation.outvars)
    return max((math.prod(getattr(each, "shape", ())) for each in avals), default=1)


def largest_product(programs: Any) -> int:
    """The most multiplications in one product of matrices, or in one factorisation."""

    def work(equation: Any) -> int:
        name, options = equation.primitive.name, equation.params
        if name not in ("dot_general", "cholesky", "triangular_solve"):
            return 0
        matrix, result = equation.invars[0].aval.shape, equation.outvars[0].aval.size
        summed = options["dimension_numbers"][0][0] if name == "dot_general" else (-1,)
        return result * math.prod(matrix[axis] for axis in summed)

    return max(map(work, _equations(programs)), default=0)
