"""PTX text as the interpreter's arrays: its statements, declarations, scopes and labels."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from .registers import share_registers
from .steps import (
    FIRST_FREE,
    JUMPS,
    SINK,
    SPECIAL,
    Operation,
    Space,
    bits_of,
    rule_for,
    step,
    window,
)

# Each variable and buffer is a segment, and they lie so far apart that no index leads to another.
SEGMENT_BITS = 40

_STATEMENT = re.compile(
    r"""\s*(?:
        (?P<label>[\w$]+):
      | (?P<instruction>(?:@(?P<guard>\S+)\s+)?(?P<mnemonic>[a-z][\w.]*)(?P<operands>[^;]*));
      | (?P<brace>[{}])
      | (?P<setting>\.(?:version|target|address_size)\b.*)
      | (?P<header>(?:\.(?:visible|weak|extern)\s+)?\.(?:entry|func)\b[^;{]*);?
      | (?P<declaration>\.[^;]*);
      | (?P<other>\S+))""",
    re.VERBOSE,
)
_HEADER = re.compile(
    r"(?:\.\w+\s+)?\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?"
    r"(?:\s*\.(?:(?:maxntid|reqntid|minnctapersm|maxnreg)[\d\s,]+|noreturn))*\s*"
)
_VARIABLE = re.compile(
    r"\s*(?:\.(?:visible|weak)\s+)?\.(global|const|local|param)\s+(?:\.align\s+(\d+)\s+)?"
    r"\.([bsuf](?:8|16|32|64))\s+(?:\.ptr\s+(?:\.global\s+)?\.align\s+\d+\s+)?"
    r"([\w$]+)(?:\[(\d+)\])?\s*(?:=\s*\{?([^{}]*)\}?\s*)?"
)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")


class SimulationError(Exception):
    """The simulator doesn't know the PTX, or the PTX does what a GPU doesn't allow."""


class Variable(NamedTuple):
    name: str
    space: Space
    size: int
    start: int  # so aligned as it is declared, and no better
    contents: np.ndarray | None  # none if each thread has its own


class Function(NamedTuple):
    results: list[int]
    parameters: list[int]
    start: int  # a label
    link: int  # the register that holds where to return


class Program(NamedTuple):
    text: str
    steps: np.ndarray  # with a last column that is one where an instruction begins
    positions: np.ndarray  # of each step in the text
    constants: np.ndarray
    registers: int
    variables: list[Variable]
    parameters: list[int]  # the entry's, as indices of variables
    block_sizes: range


def refusal(text, position, reason):
    number = text.count("\n", 0, position)
    line = " ".join(text.split("\n")[number].split())
    return SimulationError(f"{reason}, in line {number + 1} of the PTX: {line[:200]}")


def address_of(segment, start):
    return ((segment + 1) << SEGMENT_BITS) + start


def _number(text):
    if re.fullmatch(r"0[fF][0-9a-fA-F]{8}|0[dD][0-9a-fA-F]{16}", text):
        return int(text[2:], 16)
    if re.fullmatch(r"-?(0x[0-9a-fA-F]+|0|[1-9]\d*)U?", text):
        return int(text.rstrip("U"), 0)
    raise ValueError(f"unknown operand {text}")


class _Names(dict):
    """The operand for each name in scope, and for each literal."""

    def __init__(self, constant):
        super().__init__({name: number for number, name in enumerate(SPECIAL)}, _=SINK)
        self.constant = constant

    def __missing__(self, text):
        self[text] = self.constant(_number(text))
        return self[text]


class _Decoder:
    def __init__(self):
        self.steps, self.variables = [], []
        self.constants = {0: ~0}
        self.names = _Names(self.constant)
        self.scopes = [{}]  # for each, what its names meant outside it
        self.registers = itertools.count(FIRST_FREE)
        self.labels, self.places, self.jump_tables, self.last_label = {}, {}, {}, None
        self.functions, self.function, self.entry = {}, None, None
        self.signature = {}  # the names that the next scope begins with
        self.parameters, self.block_sizes = [], range(1, 1025)

    def add(self, *parts, **options):
        self.steps.append(step(*parts, **options))

    def constant(self, value):
        return self.constants.setdefault(value % 2**64, ~len(self.constants))

    def label(self, name):
        return self.labels.setdefault(name, len(self.labels))

    def place(self, name):
        if self.places.setdefault(self.label(name), len(self.steps)) != len(self.steps):
            raise ValueError(f"a second label {name}")

    def address(self, text):
        base, _, offset = text.removeprefix("[").removesuffix("]").partition("+")
        return self.names[base.strip()], int(offset or 0)

    def bind(self, names):
        self.scopes[-1].update({name: self.names.get(name) for name in names})
        self.names.update(names)

    def instruction(self, guard, mnemonic, text):
        operands = [each.rstrip() for each in _OPERAND.findall(text)]
        if not guard:
            return rule_for(mnemonic)(self, *operands)
        flag, jumps = self.names[guard.lstrip("!")], [Operation.JUMP_IF, Operation.JUMP_UNLESS]
        taken, skipped = jumps[::-1] if guard[0] == "!" else jumps
        if mnemonic in ("bra", "bra.uni"):
            return self.add(taken, SINK, flag, mode=self.label(*operands))
        end = len(self.steps)
        self.add(skipped, SINK, flag, mode=self.label(end))
        rule_for(mnemonic)(self, *operands)
        self.place(end)

    def brace(self, text):
        if text == "{":
            self.scopes.append({})
            if len(self.scopes) == 2:
                self.places[self.function.start] = len(self.steps)
                self.bind(self.signature)
            return
        for name, outer in self.scopes.pop().items():
            if outer is None:
                del self.names[name]
            else:
                self.names[name] = outer
        if len(self.scopes) == 1:  # or a thread would run on into the next function
            self.add(Operation.TRAP)

    def setting(self, text):
        if not re.fullmatch(r"\.version [\d.]+|\.target sm_\d+|\.address_size 64", text.strip()):
            raise ValueError("unknown setting")

    def header(self, text):
        if not (match := _HEADER.fullmatch(text)):
            raise ValueError("unknown kind of function")
        kind, results, name, parameters = match.groups("")
        if kind == "entry" and self.entry:
            raise ValueError("a second entry")
        first = len(self.variables)
        results, parameters = (
            dict(self.variable(each) for each in listed.split(",") if each.strip())
            for listed in (results, parameters)
        )
        # No function is active twice, so each has one place for its variables and registers.
        new = [*results.values()], [*parameters.values()], self.label(name), next(self.registers)
        self.function = self.functions.setdefault(name, Function(*new))
        places = self.function.results + self.function.parameters
        self.signature = dict(zip(results | parameters, places, strict=True))
        if kind == "entry":
            self.entry, self.parameters = self.function, [*range(first, len(self.variables))]
            if bound := re.search(r"\.(max|req)ntid\s+(\d+)", text):
                self.block_sizes = range(
                    1 if bound[1] == "max" else int(bound[2]), int(bound[2]) + 1
                )

    def variable(self, text):
        if not (match := _VARIABLE.fullmatch(text)):
            raise ValueError("unknown declaration")
        space, alignment, type, name, length, values = match.groups()
        space, width, contents = Space[space.upper()], bits_of(type) // 8, None
        if space in (Space.GLOBAL, Space.CONST):
            read = int if width == 1 else lambda each: _number(each.strip())
            numbers = [read(each) % 256**width for each in values.split(",")] if values else []
            contents = np.zeros(int(length or 1), f"u{width}")
            contents[: len(numbers)] = numbers
        start = int(alignment or width)
        address = address_of(len(self.variables), start) + window(space)
        self.variables.append(Variable(name, space, width * int(length or 1), start, contents))
        return name, self.constant(address)

    def declaration(self, text):
        if match := re.fullmatch(r"\.reg\s*\.(?:pred|[bsuf](?:8|16|32|64))\s+(.*)", text, re.S):
            for name, count in re.findall(r"([\w$%]+)(?:<(\d+)>)?", match[1]):
                names = [f"{name}{number}" for number in range(int(count))] if count else [name]
                self.bind(dict(zip(names, self.registers, strict=False)))
        elif text.startswith(".branchtargets"):
            self.jump_tables[self.last_label] = text.replace(",", " ").split()[1:]
        elif not re.fullmatch(r'\.pragma\s+"(nounroll|used_bytes_mask \w+)"', text):
            self.bind(dict([self.variable(text)]))

    def read(self, match):
        kind = match.lastgroup
        if kind == "instruction":
            self.instruction(*match.group("guard", "mnemonic", "operands"))
        elif kind == "label":
            self.last_label = match[kind]
            self.place(match[kind])
        elif kind == "other":
            raise ValueError("unknown statement")
        else:
            getattr(self, kind)(match[kind])


@functools.lru_cache(maxsize=16)
def decode(ptx):
    text, decoder = re.sub(r"//.*", "", ptx), _Decoder()
    decoder.add(Operation.JUMP, mode=decoder.label(None))  # to the entry
    ends, positions = [1], [0]
    for match in _STATEMENT.finditer(text):
        positions.append(match.start(match.lastgroup))
        try:
            decoder.read(match)
        except KeyError as error:
            raise refusal(text, positions[-1], f"unknown name {error}") from None
        except (ValueError, TypeError) as error:  # the latter for a wrong number of operands
            raise refusal(text, positions[-1], error) from None
        ends.append(len(decoder.steps))
    if not decoder.entry or decoder.entry.start not in decoder.places:
        raise SimulationError("the PTX has no entry")
    decoder.places[decoder.label(None)] = decoder.places[decoder.entry.start]

    positions = np.repeat(positions, np.diff(ends, prepend=0))
    steps = np.fromiter(itertools.chain.from_iterable(decoder.steps), np.int32).reshape(-1, 9)
    steps = np.column_stack([steps, np.diff(positions, prepend=0) > 0]).astype(np.int32)
    places = np.array([decoder.places.get(label, -1) for label in range(len(decoder.labels))])
    jumps = np.isin(steps[:, 0], JUMPS)
    steps[jumps, 3] = places[steps[jumps, 3]]
    for lost in np.flatnonzero(jumps & (steps[:, 3] < 0)):
        raise refusal(text, positions[lost], "the target is defined nowhere")
    for wrong in np.flatnonzero(steps[:, 4] < SINK):
        raise refusal(text, positions[wrong], "the destination is not a register")
    registers = share_registers(steps)
    constants = np.array([*decoder.constants], np.uint64)
    layout = decoder.variables, decoder.parameters, decoder.block_sizes
    return Program(text, steps, positions, constants, registers, *layout)
