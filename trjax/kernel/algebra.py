"""Constant folding and algebraic simplification. None of it changes what a NaN does.

The exception is the structural zero, op "zero": an entry of a seed of autodiff, which stands for
"does not depend on it". It annihilates any factor. The user's own zeros are ordinary constants.
"""

import math
from typing import Any

import numpy as np

from .kinds import DTYPES, extremes
from .node import Node

COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "eq", "max", "min"))
COMPARISONS = frozenset(("lt", "le", "eq"))

_FOLDS: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "roundeven": np.rint,
    "copysign": np.copysign,
    "max": lambda a, b: a + b if a == b == 0 else np.maximum(a, b),  # +0 is above -0
    "min": lambda a, b: -(-a - b) if a == b == 0 else np.minimum(a, b),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
}


def simplify(op: str, kind: str, operands: tuple[Node, ...]) -> Node | None:
    """An equal node that costs less, if there is one. Constants come last where order is free."""
    first, last = operands[0], operands[-1]
    has_zero = first.op == "zero" or last.op == "zero"
    if has_zero and (found := _with_structural_zero(op, kind, first, last)) is not None:
        return found
    if first.kind[0] in "iu" and (found := _from_ranges(op, first, last)) is not None:
        return found
    if last.value is None:
        if first is last and op in ("and", "or", "max", "min"):
            return first
        if op == first.op == "neg":
            return first.operands[0]
        return abs(first.operands[0]) if op == "abs" and first.op in ("abs", "neg") else None
    if all(each.value is not None for each in operands):
        return _fold(op, kind, operands)
    return _with_constant(op, first, last) if len(operands) == 2 else None


def _from_ranges(op: str, first: Node, last: Node) -> Node | None:
    """An index from a table of constants needs no clamp, and no test of its range."""
    if op not in ("lt", "le", "min", "max") or None in (ranges := (_range(first), _range(last))):
        return None
    (low, high), (least, most) = ranges
    if op in ("min", "max"):
        lower, upper = (first, last) if high <= least else (last, first)
        return (lower if op == "min" else upper) if high <= least or most <= low else None
    always, never = (high < least, most <= low) if op == "lt" else (high <= least, most < low)
    return first.graph.constant(always, "bool") if always or never else None


def _range(node: Node) -> Any:
    """The least and greatest values of an integer, if they are known."""
    if node.value is not None:
        return node.value, node.value
    if node.op == "load" and (table := node.operands[0]).op == "table":
        return table.graph.range_of(table)
    if node.op == "convert" and node.operands[0].kind[0] in "iu":
        found, (least, most) = _range(node.operands[0]), extremes(node.kind)
        return found if found and least <= found[0] and found[1] <= most else None
    return None


def _with_structural_zero(op: str, kind: str, first: Node, last: Node) -> Node | None:
    vanishes = op in ("mul", "neg", "abs") or (op == "convert" and kind[0] == "f")
    vanishes |= op == "div" and first.op == "zero"
    vanishes |= op in ("add", "sub") and first.value == last.value == 0
    if vanishes:
        return first.graph.zero(kind)
    return -last if op == "sub" and first.op == "zero" else None


def _fold(op: str, kind: str, operands: tuple[Node, ...]) -> Node | None:
    graph, numbers = operands[0].graph, [DTYPES[each.kind].type(each.value) for each in operands]
    with np.errstate(all="ignore"):
        if op == "bitcast":
            return graph.constant(numbers[0].view(DTYPES[kind]), kind)
        if op == "convert":
            saturates = operands[0].kind[0] == "f" and kind[0] != "f" and not 0 <= numbers[0] < 128
            return None if saturates else graph.constant(numbers[0].astype(DTYPES[kind]), kind)
        return graph.constant(_FOLDS[op](*numbers), kind) if op in _FOLDS else None


def _with_constant(op: str, node: Node, constant: Node) -> Node | None:
    value, is_float = constant.value, node.kind[0] == "f"
    if node.kind == "bool":
        if op in ("and", "or"):
            return node if value == (op == "and") else constant
        if op == "xor" and not value:
            return node
        is_double_negation = op == node.op == "xor" and node.operands[1] is constant
        return node.operands[0] if is_double_negation else None
    if value == (1 if op in ("mul", "div") else 0) and op in ("add", "sub", "mul", "div"):
        return node
    if op == "eq" and node.op == "convert" and node.operands[0].kind == "bool" and value in (0, 1):
        return node.operands[0] if value else ~node.operands[0]
    if is_float:
        if op == "div" and abs(math.frexp(value)[0]) == 0.5 and 1e-30 < abs(value) < 1e30:
            return node * (1 / value)
        return -node if op == "mul" and value == -1 else None
    if op == "sub":
        return node + -constant
    if op == node.op == "add" and node.operands[1].value is not None:
        return node.operands[0] + (node.operands[1] + constant)
    return constant if op == "mul" and value == 0 else None


def simplify_select(flag: Node, yes: Node, no: Node) -> Node | None:
    if yes is no:
        return yes
    if yes.value == no.value == 0 and "zero" in (yes.op, no.op):
        return yes.graph.zero(yes.kind)
    if flag.op == "xor" and flag.operands[1].value is True:
        return flag.graph.select(flag.operands[0], no, yes)
    if yes.op == "select" and yes.operands[0] is flag:
        return flag.graph.select(flag, yes.operands[1], no)
    if no.op == "select" and no.operands[0] is flag:
        return flag.graph.select(flag, yes, no.operands[2])
    if yes.kind == "bool" and no.value is not None:
        return ~flag | yes if no.value else flag & yes
    if no.op == "select" and no.operands[1] is yes:
        return flag.graph.select(flag | no.operands[0], yes, no.operands[2])
    return _unguarded(flag, yes, no) if yes.kind[0] == "f" else None


def _unguarded(flag: Node, yes: Node, no: Node) -> Node | None:
    """The inner half of a double `where` guards only derivatives, which are taken by now."""
    choices = [yes, no]
    for side, node in enumerate(choices):
        last = node.operands[-1] if node.op in ("div", "sqrt") else node
        if last is not node and last.op == "select" and last.operands[0] is flag:
            choices[side] = flag.graph.apply(node.op, *node.operands[:-1], last.operands[1 + side])
            return flag.graph.select(flag, *choices)
    return None
