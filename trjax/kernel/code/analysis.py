"""Which nodes are needed, which differ by lane, and what each needs before it can run."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..graph import Loop, Sweep
from ..node import Node


def is_sweep(node: Node) -> bool:
    return type(node.detail) is Sweep and bool(node.detail.counters)


def _sources(node: Node) -> Sequence[Node]:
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


class Analysis:
    def __init__(self, outputs: Iterable[Node], varying: Iterable[Node]) -> None:
        self.live: set[Node] = set(outputs)
        self.results: dict[Node, list[Node]] = defaultdict(list)  # the live ones of each control
        self._needs: dict[Node, list[Node]] = {}
        users: dict[Node, list[Node]] = defaultdict(list)
        pending = list(self.live)
        while pending:
            node = pending.pop()
            if node.op == "result":
                self.results[node.operands[0]].append(node)
            for source in _sources(node):
                users[source].append(node)
                if source not in self.live:
                    self.live.add(source)
                    pending.append(source)
        for results in self.results.values():  # the code must not depend on the order of a set
            results.sort(key=_number)
        self.varying: set[Node] = set(varying)
        pending = list(self.varying)
        while pending:
            fresh = [user for user in users[pending.pop()] if user not in self.varying]
            self.varying.update(fresh)
            pending += fresh

    def slots(self, loop: Loop) -> list[int]:
        return [slot for slot, carry in enumerate(loop.carries) if carry in self.live]

    def needs(self, node: Node) -> Sequence[Node]:
        """Those outside it, oldest first. A loop, a branch or a sweep computes the rest itself."""
        if node.op not in ("loop", "branch") and not is_sweep(node):
            return node.operands
        if node not in self._needs:
            self._needs[node] = self._outside(node)
        return self._needs[node]

    def _outside(self, node: Node) -> list[Node]:
        control = node.detail
        if is_sweep(node):
            return self.before_sweep(node.operands, control.counters[0])
        if type(control) is Loop:
            depth, slots = control.region.depth, self.slots(control)
            roots = [each[slot] for slot in slots for each in (control.starts, control.nexts)]
        else:
            depth, slots = control.depth, [result.detail for result in self.results[node]]
            roots = control.flags + [each[slot] for slot in slots for each in control.results]
        return self._frontier(roots, depth, 1 << 62)

    def before_sweep(self, roots: Iterable[Node], counter: Node) -> list[Node]:
        """What the roots need that depends neither on `counter` nor on a deeper one."""
        return self._frontier(roots, 1 << 62, counter.free)

    def _frontier(self, roots: Iterable[Node], depth: int, free: int) -> list[Node]:
        seen = set(roots)
        pending, outside = list(seen), []
        while pending:
            node = pending.pop()
            if node.region.depth >= depth or node.free >= free:
                fresh = set(self.needs(node)) - seen
                seen |= fresh
                pending += fresh
            elif node.value is None:
                outside.append(node)
        return sorted(outside, key=_number)


def _number(node: Node) -> int:
    return node.number
