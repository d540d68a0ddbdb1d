"""The interpreter's steps for each PTX instruction. An instruction without a rule is refused.

A step is (operation, bits, is_signed, mode, destination, a, b, c, d). An operand is the number of
a register or, if negative, the complement of an index into the constants.
"""

import functools
import re
from enum import IntEnum

Operation = IntEnum(
    "Operation",
    """MOVE SELECT ADD SUBTRACT MULTIPLY MULTIPLY_ADD MULTIPLY_HIGH DIVIDE REMAINDER NEGATE ABSOLUTE
    MINIMUM MAXIMUM AND OR XOR NOT SHIFT_LEFT SHIFT_RIGHT FUNNEL_LEFT FUNNEL_RIGHT LEADING_ZEROS
    POPULATION EXTRACT INSERT PERMUTE COMPARE RESIZE FLOAT_ADD FLOAT_SUBTRACT FLOAT_MULTIPLY
    FLOAT_DIVIDE FUSED ROOT RECIPROCAL FLOAT_NEGATE FLOAT_ABSOLUTE COPY_SIGN FLOAT_MINIMUM
    FLOAT_MAXIMUM FLOAT_COMPARE ROUND FLOAT_RESIZE TO_FLOAT TO_INTEGER LOAD STORE ATOMIC_ADD COPY
    JUMP JUMP_IF JUMP_UNLESS CALL RETURN BALLOT BARRIER EXIT TRAP""",
)
JUMPS = Operation.JUMP, Operation.JUMP_IF, Operation.JUMP_UNLESS, Operation.CALL
# CACHED is global memory as ld.global.nc reads it.
Space = IntEnum("Space", "GENERIC GLOBAL CACHED CONST LOCAL PARAM", start=0)

SPECIAL = "%tid.x", "%ntid.x", "%ctaid.x", "%nctaid.x", "%laneid"
SINK, TEMPORARY, FIRST_FREE = range(len(SPECIAL), len(SPECIAL) + 3)
ZERO = ~0

# A comparison's mode has a bit for each outcome in which it holds: less, equal, greater, unordered.
_ORDERED = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6}
_UNORDERED = {f"{name}u": mode | 8 for name, mode in _ORDERED.items()}
_OUTCOMES = _ORDERED | _UNORDERED | {"num": 7, "nan": 8, "lo": 1, "ls": 3, "hi": 4, "hs": 6}
_ROUNDINGS = "rni", "rzi", "rmi", "rpi"

_INTEGER, _FLOAT, _BITS = "[su](?:16|32|64)", "f(?:32|64)", "b(?:16|32|64)"
_ANY, _STORED = f"{_INTEGER}|{_FLOAT}|{_BITS}", f"[sub](?:8|16|32|64)|{_FLOAT}"
_RESIZED = "[su](?:8|16|32|64)"

# The name, the types, the number of sources, the operation and its mode. Without `.rn`, ptxas may
# fuse a sum with a product, so the text wouldn't determine the result.
_PLAIN = [
    ("selp", _ANY, 3, Operation.SELECT, 0),
    ("add", _INTEGER, 2, Operation.ADD, 0),
    ("sub", _INTEGER, 2, Operation.SUBTRACT, 0),
    ("mul.lo", _INTEGER, 2, Operation.MULTIPLY, 0),
    ("mul.wide", "[su](?:16|32)", 2, Operation.MULTIPLY, 0),
    ("mul.hi", _INTEGER, 2, Operation.MULTIPLY_HIGH, 0),
    ("mad.lo", _INTEGER, 3, Operation.MULTIPLY_ADD, 0),
    ("mad.wide", "[su](?:16|32)", 3, Operation.MULTIPLY_ADD, 0),
    ("div", _INTEGER, 2, Operation.DIVIDE, 0),
    ("rem", _INTEGER, 2, Operation.REMAINDER, 0),
    ("neg", "s(?:16|32|64)", 1, Operation.NEGATE, 0),
    ("abs", "s(?:16|32|64)", 1, Operation.ABSOLUTE, 0),
    ("min", _INTEGER, 2, Operation.MINIMUM, 0),
    ("max", _INTEGER, 2, Operation.MAXIMUM, 0),
    ("and", f"{_BITS}|pred", 2, Operation.AND, 0),
    ("or", f"{_BITS}|pred", 2, Operation.OR, 0),
    ("xor", f"{_BITS}|pred", 2, Operation.XOR, 0),
    ("not", f"{_BITS}|pred", 1, Operation.NOT, 0),
    ("shl", _BITS, 2, Operation.SHIFT_LEFT, 0),
    ("shr", f"{_BITS}|{_INTEGER}", 2, Operation.SHIFT_RIGHT, 0),
    ("shf.l.wrap", "b32", 3, Operation.FUNNEL_LEFT, 0),
    ("shf.l.clamp", "b32", 3, Operation.FUNNEL_LEFT, 1),
    ("shf.r.wrap", "b32", 3, Operation.FUNNEL_RIGHT, 0),
    ("shf.r.clamp", "b32", 3, Operation.FUNNEL_RIGHT, 1),
    ("clz", "b(?:32|64)", 1, Operation.LEADING_ZEROS, 0),
    ("popc", "b(?:32|64)", 1, Operation.POPULATION, 0),
    ("bfe", "[su](?:32|64)", 3, Operation.EXTRACT, 0),
    ("bfi", "b(?:32|64)", 4, Operation.INSERT, 0),
    ("prmt", "b32", 3, Operation.PERMUTE, 0),
    ("add.rn", _FLOAT, 2, Operation.FLOAT_ADD, 0),
    ("sub.rn", _FLOAT, 2, Operation.FLOAT_SUBTRACT, 0),
    ("mul.rn", _FLOAT, 2, Operation.FLOAT_MULTIPLY, 0),
    ("div.rn", _FLOAT, 2, Operation.FLOAT_DIVIDE, 0),
    ("fma.rn", _FLOAT, 3, Operation.FUSED, 0),
    ("sqrt.rn", _FLOAT, 1, Operation.ROOT, 0),
    ("rcp.rn", _FLOAT, 1, Operation.RECIPROCAL, 0),
    ("neg", _FLOAT, 1, Operation.FLOAT_NEGATE, 0),
    ("abs", _FLOAT, 1, Operation.FLOAT_ABSOLUTE, 0),
    ("copysign", _FLOAT, 2, Operation.COPY_SIGN, 0),
    ("min", _FLOAT, 2, Operation.FLOAT_MINIMUM, 0),
    ("max", _FLOAT, 2, Operation.FLOAT_MAXIMUM, 0),
    ("min.NaN", "f32", 2, Operation.FLOAT_MINIMUM, 1),
    ("max.NaN", "f32", 2, Operation.FLOAT_MAXIMUM, 1),
    ("vote.sync.ballot", "b32", 2, Operation.BALLOT, 0),
]
_RULES = []


def step(operation, destination=SINK, *sources, type="b64", mode=0):
    padding = (ZERO,) * (4 - len(sources))
    return (operation, bits_of(type), type[0] == "s", mode, destination, *sources, *padding)


def bits_of(type):
    return 1 if type == "pred" else int(type[1:])


def window(space):
    """What an address in this space has beyond its generic one, so that a missing cvta shows."""
    return space << 60 if space > Space.CACHED else 0


@functools.cache
def rule_for(mnemonic):
    """A function of the program so far and the operands' texts, which adds the steps."""
    for pattern, make in _RULES:
        if match := re.fullmatch(pattern, mnemonic):
            return make(*match.groups())
    raise ValueError(f"unknown instruction {mnemonic}")


def _rule(pattern):
    return lambda make: _RULES.append((pattern.replace(".", r"\."), make))


def _plain(count, operation, mode, type):
    head, padding = step(operation, type=type, mode=mode)[:4], (ZERO,) * (4 - count)

    def add(program, *operands):
        if len(operands) != count + 1:
            raise ValueError(f"expected {count + 1} operands")
        program.steps.append((*head, *map(program.names.__getitem__, operands), *padding))

    return add


for _name, _types, *_rest in _PLAIN:
    _rule(f"{_name}.({_types})")(functools.partial(_plain, *_rest))


def _parts(operand):
    return [each.strip() for each in operand.strip("{}").split(",")]


def _space(name):
    return Space.CACHED if name == "global.nc" else Space[(name or "generic").upper()]


@_rule(f"mov.({_ANY}|pred)")
def _move(type):
    whole = _plain(1, Operation.MOVE, 0, type)

    def add(program, target, source):
        if "{" not in (target[0], source[0]):
            return whole(program, target, source)
        names, parts = program.names, _parts(target if target[0] == "{" else source)
        width = bits_of(type) // len(parts)
        for index, part in enumerate(parts):
            field = program.constant(index * width), program.constant(width)
            if target[0] == "{":
                program.add(Operation.EXTRACT, names[part], names[source], *field)
            else:
                rest = names[target] if index else ZERO
                program.add(Operation.INSERT, names[target], names[part], rest, *field)

    return add


@_rule(f"setp.({'|'.join(_OUTCOMES)})(?:.(and|or|xor))?.({_ANY})")
def _compare(relation, combination, type):
    operation = Operation.FLOAT_COMPARE if type[0] == "f" else Operation.COMPARE
    compare = _plain(2, operation, _OUTCOMES[relation], type)

    def add(program, targets, first, second, other=None):
        if not combination and "|" not in targets:
            return compare(program, targets, first, second)
        names, combine = program.names, Operation[(combination or "or").upper()]
        compare(program, "_", first, second)
        negated = other and other[0] == "!"
        flag = names[other.lstrip("!")] if combination else ZERO
        program.add(Operation.NOT if negated else Operation.MOVE, TEMPORARY, flag)
        for target in targets.split("|"):  # a second one takes the opposite outcome
            program.add(combine, names[target.strip()], SINK, TEMPORARY)
            program.add(Operation.NOT, SINK, SINK)

    return add


@_rule(f"cvt.({_RESIZED}).({_RESIZED})")
def _resize(new, old):
    return _plain(1, Operation.RESIZE, bits_of(new) * (-1 if new[0] == "s" else 1), old)


@_rule(f"cvt.rn.({_FLOAT}).({_RESIZED})")
def _to_float(new, old):
    return _plain(1, Operation.TO_FLOAT, bits_of(new), old)


@_rule(f"cvt.({'|'.join(_ROUNDINGS)}).({_RESIZED}).({_FLOAT})")
def _to_integer(rounding, new, old):
    return _plain(1, Operation.TO_INTEGER, bits_of(old) + _ROUNDINGS.index(rounding), new)


@_rule(rf"cvt.({'|'.join(_ROUNDINGS)}).({_FLOAT}).\2")
def _round(rounding, type):
    return _plain(1, Operation.ROUND, _ROUNDINGS.index(rounding), type)


@_rule("cvt.(?:f64.(f32)|rn.f32.f64)")
def _resize_float(old):
    return _plain(1, Operation.FLOAT_RESIZE, 0, old or "f64")


@_rule("cvta(.to)?.(global|const|local).u64")
def _change_space(is_from_generic, space):
    def add(program, target, source):
        operation = Operation.ADD if is_from_generic else Operation.SUBTRACT
        shift = program.constant(window(_space(space)))
        program.add(operation, program.names[target], program.names[source], shift)

    return add


def _access(operation, space, count, type, program, values, address):
    """The first step of a vector checks the alignment of the whole."""
    size, parts = bits_of(type) // 8, _parts(values)
    if len(parts) != int(count or 1):
        raise ValueError("the vector has the wrong length")
    base, offset = program.address(address)
    if count:  # a part may overwrite the address
        program.add(Operation.MOVE, TEMPORARY, base)
        base = TEMPORARY
    for index, part in enumerate(parts):
        value, place = program.names[part], program.constant(offset + index * size)
        target, source = (value, ZERO) if operation is Operation.LOAD else (SINK, value)
        alignment = program.constant(size if index else size * len(parts))
        program.add(operation, target, base, place, source, alignment, type=type, mode=space)


@_rule(f"ld(?:.volatile)?(?:.(global|global.nc|const|local|param))?(?:.v([24]))?.({_STORED})")
def _load(space, count, type):
    return functools.partial(_access, Operation.LOAD, _space(space), count, type)


@_rule(f"st(?:.volatile)?(?:.(global|local|param))?(?:.v([24]))?.({_STORED})")
def _store(space, count, type):
    add = functools.partial(_access, Operation.STORE, _space(space), count, type)
    return lambda program, address, values: add(program, values, address)


@_rule("atom(?:.(?:relaxed|acquire|release|acq_rel|cta|gpu|sys|global))*.add.(u32|s32|u64)")
def _atomic_add(type):
    def add(program, target, address, value):
        names, (base, offset) = program.names, program.address(address)
        sources = base, program.constant(offset), names[value], program.constant(bits_of(type) // 8)
        program.add(Operation.ATOMIC_ADD, names[target], *sources, type=type, mode=Space.GLOBAL)

    return add


@_rule("bar.warp.sync")
def _barrier():
    return lambda program, mask: program.add(Operation.BARRIER, SINK, ZERO, program.names[mask])


@_rule("bra(?:.uni)?")
def _jump():
    return lambda program, label: program.add(Operation.JUMP, mode=program.label(label))


@_rule("brx.idx(?:.uni)?")
def _jump_by_table():
    def add(program, index, table):
        for number, label in enumerate(program.jump_tables[table]):
            pair = program.names[index], program.constant(number)
            program.add(Operation.COMPARE, SINK, *pair, type="u32", mode=_OUTCOMES["eq"])
            program.add(Operation.JUMP_IF, SINK, SINK, mode=program.label(label))
        program.add(Operation.TRAP)

    return add


@_rule("call(?:.uni)?")
def _call():
    def add(program, *operands):
        if operands[0][0] != "(":
            operands = "()", *operands
        results, name, arguments = operands if len(operands) == 3 else (*operands, "()")
        listed = lambda text: [program.names[each] for each in re.findall(r"[\w$%]+", text)]
        callee = program.functions[name]
        for pair in zip(callee.parameters, listed(arguments), strict=True):
            program.add(Operation.COPY, SINK, *pair)
        program.add(Operation.CALL, SINK, callee.link, mode=callee.start)
        for pair in zip(listed(results), callee.results, strict=True):
            program.add(Operation.COPY, SINK, *pair)

    return add


@_rule("(ret|exit|trap)(?:.uni)?")
def _leave(name):
    def add(program):
        if name == "ret" and program.function is not program.entry:
            program.add(Operation.RETURN, SINK, program.function.link)
        else:
            program.add(Operation.TRAP if name == "trap" else Operation.EXIT)

    return add
