"""A node of the graph: one number of one problem, or one buffer of numbers."""

from dataclasses import dataclass
from typing import Any


@dataclass(eq=False, slots=True)
class Region:
    """The body of a loop or a branch. Its nodes exist only while it is open."""

    depth: int
    parent: "Region | None" = None
    open: bool = True


class Node:
    """Nodes never change, and equal ones are one object (hash-consing). Operators make more."""

    __slots__ = (
        *("detail", "free", "graph", "kind", "level", "number"),
        *("op", "operands", "region", "size", "value", "weight"),
    )
    graph: Any
    op: str
    kind: str
    operands: tuple["Node", ...]
    detail: Any
    value: Any  # None unless it is a constant
    size: int  # a buffer's number of entries
    region: Region
    number: int  # in the order of creation
    free: int  # bit d is set if it depends on the counter at depth d of a sweep
    level: int  # how many sweeps and loops must run, one after another, before it is known
    weight: int  # the cost of computing it again in another sweep

    def __add__(self, other: Any) -> "Node":
        return self.graph.apply("add", self, self.like(other))

    def __sub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", self, self.like(other))

    def __rsub__(self, other: Any) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Node":
        return self.graph.apply("mul", self, self.like(other))

    def __truediv__(self, other: Any) -> "Node":
        """Integers are rounded towards zero. Over zero they give any number, and no trap."""
        return self.graph.apply("div", self, self.like(other))

    def __rtruediv__(self, other: Any) -> "Node":
        return self.like(other) / self

    def __mod__(self, other: Any) -> "Node":
        return self.graph.apply("rem", self, self.like(other))

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __and__(self, other: Any) -> "Node":
        return self.graph.apply("and", self, self.like(other))

    def __or__(self, other: Any) -> "Node":
        return self.graph.apply("or", self, self.like(other))

    def __xor__(self, other: Any) -> "Node":
        return self.graph.apply("xor", self, self.like(other))

    def __invert__(self) -> "Node":
        return self ^ (True if self.kind == "bool" else -1)

    def __lshift__(self, other: Any) -> "Node":
        return self.graph.apply("shl", self, self.like(other))

    def __rshift__(self, other: Any) -> "Node":
        return self.graph.apply("shr", self, self.like(other))

    def __lt__(self, other: Any) -> "Node":
        return self.graph.apply("lt", self, self.like(other))

    def __le__(self, other: Any) -> "Node":
        return self.graph.apply("le", self, self.like(other))

    def __gt__(self, other: Any) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self.like(other) <= self

    def __bool__(self) -> bool:
        raise TypeError("A node has no value while compiling.")

    __radd__, __rmul__, __rxor__, __floordiv__ = __add__, __mul__, __xor__, __truediv__

    def like(self, other: Any) -> "Node":
        return other if type(other) is Node else self.graph.constant(other, self.kind)

    def equals(self, other: Any) -> "Node":
        return self.graph.apply("eq", self, self.like(other))

    def is_nan(self) -> "Node":
        return ~self.equals(self)

    def apply(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def call(self, function: Any, *others: Any) -> "Node":
        """`function(self, *others)`, which is compiled once however often it is called."""
        return self.graph.make("call", self.kind, (self, *map(self.like, others)), function)

    def to(self, kind: str) -> "Node":
        return self if kind == self.kind else self.graph.apply("convert", self, kind=kind)

    def view(self, kind: str) -> "Node":
        """The same bits."""
        return self if kind == self.kind else self.graph.apply("bitcast", self, kind=kind)


def where(flag: Node, yes: Any, no: Any) -> Node:
    """At least one of the two choices must be a node."""
    example = yes if type(yes) is Node else no
    return flag.graph.select(flag, example.like(yes), example.like(no))
