"""A graph as text: a line for each live node, indented inside loops and branches."""

from collections.abc import Iterable, Sequence

from .graph import Branches, Loop, Routine, Sweep, uses
from .node import Node


def listing(outputs: Sequence[Node]) -> str:
    """Each routine follows the graph that calls it."""
    parts, pending, seen = [], [("main", outputs)], set()
    for title, roots in pending:
        live = uses(roots)
        nodes = {*live, *(x.operands[0] for x in live if x.op == "result")}
        shown = sorted((x for x in nodes if x.value is None), key=lambda x: x.number)
        lines = ["  " * (1 + each.region.depth) + line(each) for each in shown]
        parts += [f"{title}:", *lines, f"  return {_names(roots)}"]
        for routine in (each.detail for each in shown if each.op == "invoke"):
            if routine not in seen:
                seen.add(routine)
                pending.append((_title(routine), routine.outputs))
    return "\n".join(parts)


def line(node: Node) -> str:
    type = f"{node.kind}[{node.size}]" if node.size else node.kind
    words = node.op, _names(node.operands), _detail(node)
    return f"%{node.number}: {type} = " + " ".join(filter(None, words))


def _names(nodes: Iterable[Node]) -> str:
    name = lambda x: f"%{x.number}" if x.value is None else "zero" if x.op == "zero" else x.value
    return ", ".join(str(name(each)) for each in nodes)


def _title(routine: Routine) -> str:
    return f"routine({_names(routine.inputs)})"


def _detail(node: Node) -> str:
    detail = node.detail
    if isinstance(detail, Sweep):
        over = f"over {_names(detail.counters)}" if detail.counters else ""
        return f"by {detail.combine} {over}".strip() if detail.combine else over
    if isinstance(detail, Loop):
        return f"of {_names(detail.carries)} while {_names(detail.carries[:1])}"
    if isinstance(detail, Branches):
        cases = zip(detail.flags, detail.results, strict=True)
        return "; ".join(f"if {_names([flag])} then {_names(results)}" for flag, results in cases)
    if isinstance(detail, Routine):
        return f"in {_title(detail)}"
    if node.op == "carry":
        loop, slot = detail
        return f"from {_names([loop.starts[slot]])} to {_names([loop.nexts[slot]])}"
    if node.op == "counter":
        return f"below {detail[1]} at depth {detail[0]}"
    if node.op == "call":
        return f"of {detail.__name__}"
    return f"slot {detail}" if node.op in ("result", "returned") else ""
