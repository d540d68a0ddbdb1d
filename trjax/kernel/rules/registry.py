"""The table of rules, by the names of the primitives."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..kinds import Unsupported

Function = TypeVar("Function", bound=Callable[..., Any])

# These parameters change no value, or say what the types of the outputs say too.
_IGNORED = frozenset(
    """accuracy dtype index_dtype indices_are_sorted input_dtype is_stable new_dtype new_sizes
    out_dtype out_sharding precision preferred_element_type shape sharding unique_indices unroll
    weak_type""".split()  # noqa: SIM905
)


class Rule(NamedTuple):
    """`function(graph, type, *operands, **parameters)`; with several outputs, a list of types."""

    function: Callable[..., Any]
    reads: frozenset[str]
    ignores_rest: bool

    def parameters(self, equation: Any) -> dict[str, Any]:
        """A parameter that is new to the rule might change the answer, so it is refused."""
        for name, value in equation.params.items():
            if not (name in self.reads or name in _IGNORED or self.ignores_rest or value is None):
                raise Unsupported(f"the kernel's {equation.primitive.name} has no option {name}")
        return {name: value for name, value in equation.params.items() if name in self.reads}


RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        parameters = inspect.signature(function).parameters.values()
        reads = frozenset(each.name for each in parameters if each.kind == each.KEYWORD_ONLY)
        ignores_rest = any(each.kind == each.VAR_KEYWORD for each in parameters)
        RULES.update(dict.fromkeys(names, Rule(function, reads, ignores_rest)))
        return function

    return register
