"""The instruction for each plain node. LLVM declares the intrinsics by itself."""

from collections.abc import Sequence

from ..kinds import bits_of, extremes
from ..node import Node
from .text import Function, literal, suffix, type_of

# For floats, signed integers and unsigned ones.
_OPERATORS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    **{op: (op, op, op) for op in ("and", "or", "xor", "shl")},
}
_INTRINSICS = {
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "abs": ("fabs", "", ""),
}


def operation(op: str, kind: str, lanes: int, operands: Sequence[str]) -> str:
    """An op whose operands are all of one kind. No flag lets LLVM round it in another way."""
    type, column = type_of(kind, lanes), "fi".find(kind[0])
    if op in _OPERATORS:
        return f"{_OPERATORS[op][column]} {type} {operands[0]}, {operands[1]}"
    if op == "neg":
        return (f"sub {type} zeroinitializer, " if column else f"fneg {type} ") + operands[0]
    arguments = ", ".join([f"{type} {each}" for each in operands] + ["i1 false"] * (op == "ctlz"))
    name = _INTRINSICS[op][column] if op in _INTRINSICS else op
    # Ordering the two zeros would triple the cost of a maximum on x86.
    flags = "nsz " * (name in ("maximum", "minimum"))
    return f"call {flags}{type} @llvm.{name}.{suffix(kind, lanes)}({arguments})"


def safe_divisor(function: Function, kind: str, lanes: int, dividend: str, divisor: str) -> str:
    """One, where the processor would trap. As nodes, a branch might assume this guard away."""
    apply = lambda op, kind, *values: function.value(operation(op, kind, lanes, values))
    equals = lambda value, number: apply("eq", kind, value, literal(number, kind, lanes))
    traps = equals(divisor, 0)
    if kind[0] == "i":
        overflows = apply("and", "bool", equals(divisor, -1), equals(dividend, extremes(kind)[0]))
        traps = apply("or", "bool", traps, overflows)
    return function.value(selection(kind, lanes, traps, literal(1, kind, lanes), divisor))


def conversion(old: str, new: str, lanes: int, value: str) -> str:
    source, target = f"{type_of(old, lanes)} {value}", type_of(new, lanes)
    if old == "bool":
        return f"select {source}, {target} {literal(1, new, lanes)}, {target} zeroinitializer"
    if new == "bool":
        return f"icmp ne {source}, zeroinitializer"
    sign = "s" if "i" in (old[0], new[0] if old[0] == "f" else "") else "u"
    if old[0] == "f" and new[0] != "f":  # as in XLA, it saturates, and NaN gives zero
        name = f"llvm.fpto{sign}i.sat.{suffix(new, lanes)}.{suffix(old, lanes)}"
        return f"call {target} @{name}({source})"
    if old[0] != "f" and new[0] == "f":
        return f"{sign}itofp {source} to {target}"
    growth = bits_of(new) - bits_of(old)
    wider = {"f": "fpext", "i": "sext", "u": "zext"}[old[0]]
    narrower = "fptrunc" if old[0] == "f" else "trunc"
    return f"{wider if growth > 0 else narrower if growth else 'bitcast'} {source} to {target}"


def selection(kind: str, lanes: int, flag: str, yes: str, no: str) -> str:
    type = type_of(kind, lanes)
    return f"select {type_of('bool', lanes)} {flag}, {type} {yes}, {type} {no}"


def instruction(node: Node, lanes: int, operands: list[str]) -> str:
    first = node.operands[0].kind
    if node.op == "select":
        return selection(node.kind, lanes, *operands)
    if node.op == "convert":
        return conversion(first, node.kind, lanes, operands[0])
    if node.op == "bitcast":
        return f"bitcast {type_of(first, lanes)} {operands[0]} to {type_of(node.kind, lanes)}"
    return operation(node.op, first, lanes, operands)
