"""Which nodes are needed, which vary by lane, and what each needs before it can run."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..graph import Loop, Sweep, uses
from ..node import Node
from ..verifier import verify
from .fusion import fusions


def is_sweep(node: Node) -> bool:
    return type(node.detail) is Sweep and bool(node.detail.counters)


class Analysis:
    """Unless it `fuses`, each product is rounded."""

    def __init__(self, outputs: Sequence[Node], varying: Iterable[Node], fuses: bool) -> None:
        self.live = users = uses(outputs)
        verify(users, outputs)
        self.fusions = fusions(users, outputs[0].graph.copies) if fuses and outputs else {}
        self.results: dict[Node, list[Node]] = defaultdict(list)  # the live ones of each control
        for result in sorted((each for each in users if each.op == "result"), key=_number):
            self.results[result.operands[0]].append(result)
        self._needs: dict[Node, list[Node]] = {}
        self.varying: set[Node] = set(varying)
        pending = list(self.varying)
        while pending:
            fresh = [user for user in users.get(pending.pop(), ()) if user not in self.varying]
            self.varying.update(fresh)
            pending += fresh

    def operands(self, node: Node) -> Sequence[Node]:
        """With the factors in place of a fused product."""
        fusion = self.fusions.get(node)
        return node.operands if fusion is None else fusion.factors + fusion.addend

    def slots(self, loop: Loop) -> list[int]:
        return [slot for slot, carry in enumerate(loop.carries) if carry in self.live]

    def needs(self, node: Node) -> Sequence[Node]:
        """Those outside it, oldest first. A loop, a branch or a sweep computes the rest itself."""
        if node.op not in ("loop", "branch") and not is_sweep(node):
            return self.operands(node)
        if node not in self._needs:
            self._needs[node] = self._outside(node)
        return self._needs[node]

    def _outside(self, node: Node) -> list[Node]:
        control = node.detail
        if is_sweep(node):
            return self.before_sweep(self.operands(node), control.counters[0])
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
