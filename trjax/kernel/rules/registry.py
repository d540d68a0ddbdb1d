"""The table of rules, by the names of the primitives."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import lax

from ..kinds import Unsupported

Function = TypeVar("Function", bound=Callable[..., Any])

# These parameters change no value, or say what the types of the outputs say too.
_IGNORED = frozenset(
    """accuracy dtype index_dtype indices_are_sorted input_dtype is_stable new_dtype new_sizes
    out_dtype out_sharding preferred_element_type shape sharding unique_indices unroll
    weak_type""".split()  # noqa: SIM905
) | {"ft_in", "ft_out", "linear", "num_carry", "num_consts", "_split_transpose"}  # of a scan


def _is_harmless(name: str, value: Any) -> bool:
    if name == "precision" and isinstance(value, tuple):  # and not an algorithm, which may round
        return all(isinstance(each, lax.Precision) for each in value)
    return value is None or name in _IGNORED


class Rule(NamedTuple):
    """`function(graph, type, *operands, **parameters)`; with several outputs, a list of types.

    It may also ask for the whole `equation`, as if that were a parameter."""

    function: Callable[..., Any]
    reads: frozenset[str]
    ignores_rest: bool

    def parameters(self, equation: Any) -> dict[str, Any]:
        """A parameter that is new to the rule might change the answer, so it is refused."""
        for name, value in equation.params.items():
            if not (name in self.reads or self.ignores_rest or _is_harmless(name, value)):
                operation = equation.primitive.name
                raise Unsupported(f"the kernel's {operation} has no option {name}={value}")
        given = (*equation.params.items(), ("equation", equation))
        return {name: value for name, value in given if name in self.reads}


RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        parameters = inspect.signature(function).parameters.values()
        reads = frozenset(each.name for each in parameters if each.kind == each.KEYWORD_ONLY)
        ignores_rest = any(each.kind == each.VAR_KEYWORD for each in parameters)
        RULES.update(dict.fromkeys(names, Rule(function, reads, ignores_rest)))
        return function

    return register
