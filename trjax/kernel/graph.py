"""One problem's program, as a graph of pure operations on numbers and buffers.

It knows nothing of lanes: which nodes become vectors is decided later. There are three loops.
A `loop` is a while loop, with loop-carried values. A `fold` (a reduction) and a `write` (stores to
a buffer) are sweeps: counted loop nests, whose operands depend on the counters. A counter is named
by its depth and extent, so that sweeps over one range share subexpressions and can be fused.
A complex node is a "pair" of real ones. A check that fails sets `Graph.error`, which passes through
loops and branches as one more value, and ends every while loop.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .algebra import COMMUTATIVE, COMPARISONS, simplify, simplify_select
from .kinds import DTYPES, INDEX
from .node import Node, Region

LONGEST_SUM = 128  # terms; a longer one is compensated, or its rounding errors would add up
WEIGHTS = {"call": 30, "fold": 100, "div": 6, "sqrt": 6}
_FUSIBLE = frozenset(("add", "sub", "mul"))

# The sums and products in an array's entries, for each index at which they have been computed.
Copies = dict[Any, list[Node]]


class Limits(NamedTuple):
    """How much is unrolled. The rest becomes loops."""

    axis: int  # the longest axis
    dense: int  # entries of an array that comes from memory, or from another such array
    sparse: int  # entries of any other array, in which most may turn out to be zero
    scan: int  # operations of a whole scan
    nodes: int  # of the graph, beyond which it raises TooLong
    square: int = 0  # the order of a square matrix, whatever its entries
    speculates: bool = True  # that some carries stay zero
    keeps_subnormals: bool = False  # the target does not take them for zero
    in_strips: bool = False  # a vector will hold successive iterations of a sweep


class TooLong(Exception):
    """The graph would take too long to compile under these limits."""


class Misspeculation(Exception):
    """The graph must be made again, without speculation."""


class Sweep(NamedTuple):
    counters: tuple[Node, ...]  # outermost first
    combine: str | None  # the op that joins a new value to the old one; None replaces it
    based: bool = False  # a write that starts from its first operand, and not from nothing


@dataclass(eq=False)
class Loop:
    """While `carries[0]` holds, the carries become `nexts`."""

    region: Region
    most_trips: int | None
    starts: list[Node]
    carries: list[Node]
    nexts: list[Node]


@dataclass(eq=False)
class Branches:
    """Exactly one of the flags holds, and chooses the results."""

    depth: int  # of each branch's region
    flags: list[Node]
    results: list[list[Node]]


@dataclass(eq=False)
class Routine:
    """A function from buffers to buffers, in a graph of its own."""

    inputs: list[Node]  # after the function's own, each list may have the error's code
    outputs: list[Node]


class Graph:
    def __init__(self, limits: Limits) -> None:
        self.limits, self.count = limits, 0
        # The programs that become routines, by their `id`. Each is None until its first call.
        self.routines: dict[int, Routine | None] = {}
        self.root = self._region = self._branch = Region(0)
        self._loops: list[int] = []  # the depths of those that are open
        self._known: dict[Any, Node] = {}
        self._ranges: dict[Node, tuple[int, int]] = {}  # of tables of integers
        self._assumed: dict[Node, bool] = {}
        self.speculated: set[Node] = set()
        self.copies: list[Copies] = []
        self._recorded: list[Node] | None = None
        self.error = self.constant(0, INDEX)  # the code of the first check that has failed so far
        self.checks: list[Callable[..., Any]] = []  # the functions that raise their errors

    def new(
        self, op: str, kind: str, operands: tuple[Node, ...] = (), detail: Any = None, size: int = 0
    ) -> Node:
        """A node that is distinct from all others. It is hoisted out of loops if invariant."""
        node, region, free, level, weight = Node(), self._branch, 0, 0, 0
        for each in operands:
            if each.region.depth > region.depth:
                region = each.region
            if each.level > level:
                level = each.level
            if each.free:
                free, weight = free | each.free, weight + each.weight
        self.count += 1
        if self.count > self.limits.nodes:
            raise TooLong
        node.graph, node.op, node.kind, node.operands = self, op, kind, operands
        node.value, node.size, node.number, node.level = None, size, self.count, level
        node.detail, node.region, node.free = detail, region, free
        node.weight = min(weight + WEIGHTS.get(op, kind != INDEX), 1000) if free else 0
        if type(detail) is Sweep and detail.counters:
            node.free &= detail.counters[0].free - 1
            node.level += 1
        return node

    def make(
        self, op: str, kind: str, operands: tuple[Node, ...] = (), detail: Any = None, size: int = 0
    ) -> Node:
        key = (op, kind, operands, detail, size)
        node = self._known.get(key)
        if node is None or not node.region.open:
            node = self._known[key] = self.new(*key)
        return node

    def _leaf(self, op: str, kind: str, detail: Any, size: int = 0) -> Node:
        node = self.make(op, kind, (), detail, size)
        node.region = self.root
        return node

    def constant(self, value: Any, kind: str) -> Node:
        key = (kind, value) if value else (kind, 0, math.copysign(1, value.real))
        if (node := self._known.get(key)) is not None:
            return node
        if kind[0] == "c":
            part = "f" + kind[1:]
            return self.pair(self.constant(value.real, part), self.constant(value.imag, part))
        with np.errstate(all="ignore"):
            number = np.asarray(value).astype(DTYPES[kind])
        node = self._known[key] = self._leaf("constant", kind, number.tobytes())
        node.value = number.item()
        return node

    def zero(self, kind: str) -> Node:
        """The structural zero."""
        node = self._leaf("zero", kind, None)
        node.value = 0.0
        return node

    def counter(self, depth: int, extent: int) -> Node:
        node = self._leaf("counter", INDEX, (depth, extent))
        node.free = 1 << depth
        return node

    def pair(self, real: Node, imaginary: Node) -> Node:
        return self.make("pair", "c" + real.kind[1:], (real, imaginary), None, real.size)

    def apply(self, op: str, *operands: Node, kind: str | None = None) -> Node:
        first = operands[0]
        swaps = op in COMMUTATIVE and operands[1].value is None
        if swaps and (first.value is not None or first.number > operands[1].number):
            operands = (operands[1], first)
        key = (op, operands, kind)
        node = self._known.get(key)
        if node is None or not node.region.open:
            kind = kind or ("bool" if op in COMPARISONS else first.kind)
            node = simplify(op, kind, operands)
            node = self._known[key] = self.new(op, kind, operands) if node is None else node
        if self._recorded is not None and op in _FUSIBLE and node not in operands:
            self._recorded.append(node)
        return node

    @contextlib.contextmanager
    def copying(self, copies: Copies, index: Any) -> Iterator[None]:
        """For the arithmetic of entries that may be computed at another index too."""
        if not copies:
            self.copies.append(copies)
        key = index, self._branch, frozenset(self._assumed.items())
        before, self._recorded = self._recorded, copies.setdefault(key, [])
        yield
        self._recorded = before

    def select(self, flag: Node, yes: Node, no: Node) -> Node:
        holds = self._assumed.get(flag, flag.value)
        if holds is not None:
            return yes if holds else no
        if yes.op == "pair":
            return self.pair(*map(self.select, (flag, flag), yes.operands, no.operands))
        if yes.op == "zero" and self._starts_at_zero(no):
            self.speculated.add(no)
            return yes
        node = simplify_select(flag, yes, no)
        return self.make("select", yes.kind, (flag, yes, no)) if node is None else node

    def _starts_at_zero(self, node: Node) -> bool:
        """A carry that takes a structural zero is assumed to stay one, so that a state's matrix
        keeps the sparsity of the Hessian. `loop` checks that."""
        is_carry = node.op == "carry" and self.limits.speculates
        return is_carry and node.detail[0].starts[node.detail[1]].value == 0

    def table(self, values: np.ndarray, kind: str) -> Node:
        """A buffer of constants."""
        if kind[0] == "c":
            return self.pair(*(self.table(x, "f" + kind[1:]) for x in (values.real, values.imag)))
        return self._leaf("table", kind, values.astype(DTYPES[kind]).tobytes(), values.size)

    def range_of(self, table: Node) -> tuple[int, int]:
        if table not in self._ranges:
            values = np.frombuffer(table.detail, DTYPES[table.kind])
            self._ranges[table] = int(values.min()), int(values.max())
        return self._ranges[table]

    def tables(self, least_bytes: int) -> list[Node]:
        found = (node for node in self._known.values() if node.op == "table")
        return [node for node in found if len(node.detail) >= least_bytes]

    def empty(self, kind: str, size: int) -> Node:
        """A buffer that has yet to be written."""
        if kind[0] == "c":
            return self.pair(*[self.empty("f" + kind[1:], size)] * 2)
        return self._leaf("empty", kind, None, size)

    def load(self, buffer: Node, address: Node | int) -> Node:
        """The address must be in range, whatever the program's inputs are."""
        if buffer.op == "pair":
            return self.pair(*(self.load(part, address) for part in buffer.operands))
        address = address if type(address) is Node else self.constant(address, INDEX)
        if buffer.op == "table" and address.value is not None:
            values = np.frombuffer(buffer.detail, DTYPES[buffer.kind])
            return self.constant(values[address.value].item(), buffer.kind)
        return self.make("load", buffer.kind, (buffer, address))

    def write(
        self,
        base: Node,
        counters: Sequence[Node],
        addresses: Sequence[Node | int],
        values: Sequence[Node],
        combine: str | None = None,
    ) -> Node:
        """`base` with the values stored in order. The address `base.size` discards its value."""
        if base.op == "pair":
            parts = zip(base.operands, *(value.operands for value in values), strict=True)
            return self.pair(*(self.write(b, counters, addresses, v, combine) for b, *v in parts))
        places = [each if type(each) is Node else self.constant(each, INDEX) for each in addresses]
        stores = [node for store in zip(places, values, strict=True) for node in store]
        based = base.op != "empty"
        sweep = Sweep(tuple(counters), combine, based)
        return self.make("write", base.kind, (*[base] * based, *stores), sweep, base.size)

    def fold(self, combine: str, counters: Sequence[Node], term: Node) -> Node:
        """The terms joined over all values of the counters, which must be the deepest in use."""
        if term.op == "pair":
            return self.pair(*(self.fold(combine, counters, part) for part in term.operands))
        if combine == "add" and term.value == 0:
            return term
        return self.make("fold", term.kind, (term,), Sweep(tuple(counters), combine))

    def loop_depth(self, most: int) -> int:
        """That of the innermost open loop that is no deeper than `most`, or else zero."""
        return max((depth for depth in self._loops if depth <= most), default=0)

    def fail(self, code: Node) -> None:
        """Unless `code` is zero, or an earlier check has failed."""
        if code.value != 0:
            self.error = self.select(self.error.equals(0), code, self.error)

    def loop(
        self,
        starts: Sequence[Node],
        body: Callable[[list[Node]], Sequence[Node]],
        most_trips: int | None = None,
    ) -> list[Node]:
        """Apply `body` to the carried nodes while the first of them holds."""
        error = self.error
        if most_trips is None:  # a check may be all that keeps it from going on for ever
            starts = [starts[0] & error.equals(0), *starts[1:]]
        with self._inside(branch=False) as region:
            loop = Loop(region, most_trips, [], [], [])
            carries = [self._carry(loop, start) for start in real_parts(starts)]
            loop.nexts = real_parts(body(self._paired(carries, starts)))
            if has_checks := self.error is not error:
                earlier = self._carry(loop, error)
                loop.nexts.append(self.select(earlier.equals(0), self.error, earlier))
                loop.nexts[0] &= most_trips is not None or self.error.equals(0)
        pairs = zip(loop.carries, loop.nexts, strict=True)
        if any(x in self.speculated and after is not x and after.value != 0 for x, after in pairs):
            raise Misspeculation
        results = self._results("loop", loop, loop.starts, loop.starts + loop.nexts)
        for slot, (carry, after) in enumerate(zip(loop.carries, loop.nexts, strict=True)):
            results[slot] = loop.starts[slot] if carry is after else results[slot]
        self.error = results[-1] if has_checks else error
        return self._paired(results, starts)

    def _carry(self, loop: Loop, start: Node) -> Node:
        carry = self.new("carry", start.kind, (), (loop, len(loop.carries)), start.size)
        carry.region = loop.region
        loop.starts.append(start)
        loop.carries.append(carry)
        return carry

    def branch(
        self, flags: Sequence[Node], bodies: Sequence[Callable[[], Sequence[Node]]]
    ) -> list[Node]:
        """The results of the one body whose flag holds."""
        branches, error = Branches(self._region.depth + 1, [], []), self.error
        for flag, body in zip(flags, bodies, strict=True):
            holds = self._assumed.get(flag, flag.value)
            if holds:
                return list(body())
            if holds is None:
                with self._inside(branch=True), self.assuming(flag):
                    example = body()
                branches.flags.append(flag)
                branches.results.append([*real_parts(example), self.error])
                self.error = error
        sources = [node for each in (branches.flags, *branches.results) for node in each]
        results = self._results("branch", branches, branches.results[0], sources)
        for slot, choices in enumerate(zip(*branches.results, strict=True)):
            results[slot] = choices[0] if len(set(choices)) == 1 else results[slot]
        self.error = results[-1]
        return self._paired(results, example)

    def invoke(self, routine: Routine, inputs: Sequence[Node]) -> list[Node]:
        """Like a loop, the call stays where it is."""
        call = self.new("invoke", "bool", tuple(inputs), routine)
        call.region, call.level = self._region, call.level + 1
        outputs = enumerate(routine.outputs)
        return [self.new("returned", x.kind, (call,), slot, x.size) for slot, x in outputs]

    @contextlib.contextmanager
    def assuming(self, flag: Node) -> Iterator[None]:
        """For nodes whose values matter only where `flag` holds. Other lanes compute them too."""
        facts = {flag: True, ~flag: False} if flag.value is None else {}
        before, self._assumed = self._assumed, self._assumed | facts
        yield
        self._assumed = before

    @contextlib.contextmanager
    def _inside(self, branch: bool) -> Iterator[Region]:
        outer, region = (self._region, self._branch), Region(self._region.depth + 1, self._region)
        self._region, self._branch = region, region if branch else self._branch
        loops, self._loops = self._loops, self._loops + [region.depth] * (not branch)
        yield region
        (self._region, self._branch), self._loops = outer, loops
        region.open = False

    def _results(self, op: str, detail: Any, like: list[Node], sources: list[Node]) -> list[Node]:
        # It stays where it is: under another mask, a loop might not end.
        control = self.new(op, "bool", (), detail)
        control.region, control.level = self._region, 1 + max(each.level for each in sources)
        return [self.new("result", x.kind, (control,), slot, x.size) for slot, x in enumerate(like)]

    def _paired(self, parts: Sequence[Node], like: Sequence[Node]) -> list[Node]:
        rest = iter(parts)
        return [self.pair(next(rest), next(rest)) if x.op == "pair" else next(rest) for x in like]


def sources(node: Node) -> Sequence[Node]:
    """The nodes that its value depends on, through loops and branches."""
    if node.op == "carry":
        loop, slot = node.detail
        return loop.starts[slot], loop.nexts[slot], loop.carries[0]
    if node.op != "result":
        return node.operands
    control, slot = node.operands[0].detail, node.detail
    if type(control) is Loop:
        return (control.carries[slot],)
    return *control.flags, *(results[slot] for results in control.results)


def uses(outputs: Iterable[Node]) -> dict[Node, list[Node]]:
    """Each node that the outputs depend on, with its users: one for each use."""
    users: dict[Node, list[Node]] = {each: [] for each in outputs}
    pending = list(users)
    while pending:
        node = pending.pop()
        for source in sources(node):
            if source in users:
                users[source].append(node)
            else:
                users[source] = [node]
                pending.append(source)
    return users


def real_parts(nodes: Sequence[Node]) -> list[Node]:
    return [part for node in nodes for part in (node.operands if node.op == "pair" else (node,))]
