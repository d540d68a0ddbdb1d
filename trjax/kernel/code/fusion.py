"""Which products fuse into sums. The choice is made here, once for each node, and not by LLVM.

A node may be emitted in several sweeps, and a cheap entry of an array may have several nodes. Were
one of them fused and another not, `x == max(x)` could be false everywhere. So a product fuses only
if nothing else sees it, and never in an entry that is computed again at another index.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ..graph import Copies
from ..node import Node


class Fusion(NamedTuple):
    """The sum of two `factors`' product and the `addend`, which for a fold is its total."""

    factors: tuple[Node, ...]
    addend: tuple[Node, ...]
    negates_product: bool
    negates_addend: bool


def fusions(users: Mapping[Node, Sequence[Node]], arrays: Iterable[Copies]) -> dict[Node, Fusion]:
    """By the node of the sum. `users` has every live node."""
    repeated: set[Node] = set()
    for copies in arrays:
        # A constant may have been folded into another since.
        used = [x for x in copies.values() if any(each.value or each in users for each in x)]
        repeated.update(*used if len(used) > 1 else ())

    def can_fuse(term: Node, total: Node) -> bool:
        """A term that is computed outside the sum's loop stays there."""
        free = total.operands[0].free if total.op == "fold" else total.free
        is_near = term.region is total.region and term.free.bit_length() == free.bit_length()
        return is_near and len(users[term]) == 1 and term not in repeated

    found = {}
    for total in users:
        adds = total.op in ("add", "sub") or (total.op == "fold" and total.detail.combine == "add")
        if not adds or total.kind[0] != "f" or total in repeated:
            continue
        for side, term in enumerate(total.operands):
            is_negated = term.op == "neg" and can_fuse(term, total)
            product = term.operands[0] if is_negated else term
            if product.op == "mul" and can_fuse(product, total):
                addend, subtracts = total.operands[1 - side : 2 - side], total.op == "sub"
                signs = is_negated != (subtracts and side == 1), subtracts and side == 0
                found[total] = Fusion(product.operands, addend, *signs)
                break
    return found
