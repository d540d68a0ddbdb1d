"""Reductions, and cumulative ones."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import (
    Array,
    Index,
    Position,
    Type,
    counters_for,
    filled,
    in_use,
    indices,
    is_small,
    mapped,
    stored,
)
from ..graph import LONGEST_SUM, Graph
from ..kinds import DTYPES, INDEX, Unsupported, extremes, neutral
from ..node import Node, where
from .control import repeat, row
from .rearranging import replaced, transpose
from .registry import rule
from .scalars import combined, converted, log_add_exp, log_add_exp_terms, op_for

_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
_REDUCTIONS |= {"and": "and", "or": "or", "xor": "xor"}
# XLA's libraries block a large product for the cache, and a kernel does not.
_LARGEST_PRODUCT = 2**27
_CHAINS = 4  # independent accumulators of a lone long sum, to hide the latency of additions


def refuse_large(type: Type, extents: tuple[int, ...]) -> None:
    if (terms := math.prod((*type.shape, *extents))) > _LARGEST_PRODUCT:
        raise Unsupported(f"a product of arrays with {terms:,} terms is too large to gain")


def contract(
    graph: Graph,
    type: Type,
    extents: tuple[int, ...],
    combine: str,
    term: Callable[[Index, Index], Node],
    dense: bool,
) -> Array:
    """At each index, `term(index, inner)` joined over all `inner` within `extents`."""
    combine, rank = op_for(combine, type.kind), len(type.shape)
    if 0 in extents:
        return filled(type, graph.constant(neutral(combine, type.kind), type.kind))
    refuse_large(type, extents)
    counters = counters_for(graph, (*type.shape, *extents), dense)
    outer, inner = counters[:rank], counters[rank:]
    if in_use(inner) and type.kind[0] == "c" and combine != "add":
        raise Unsupported.operation("reduce_prod on many complex numbers")

    join = functools.partial(functools.reduce, functools.partial(combined, combine))
    is_alone = all(each is not None or n == 1 for each, n in zip(outer, type.shape, strict=True))

    def entry(index: Index) -> Node:
        terms = [term(index, each) for each in indices(extents, inner)]
        chains = _CHAINS if is_alone and len(terms) >= 3 * _CHAINS and type.kind[0] == "f" else 1
        total = join([join(terms[start::chains]) for start in range(chains)])
        return graph.fold(combine, in_use(inner), total) if in_use(inner) else total

    array = Array(graph, type, outer, list(map(entry, indices(type.shape, outer))))
    usual = not (in_use(outer) and is_small(graph, type.shape))
    return array if usual else stored(array.buffer(), type.shape)


def merger(*groups: Any) -> Callable[[Index], Index]:
    """From the positions along these axes, one group after another, to an index."""
    axes = [axis for group in groups for axis in group]
    order = sorted(range(len(axes)), key=axes.__getitem__)
    return lambda positions: [positions[k] for k in order]


def others(x: Array, *taken: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in taken]


def _reduce(combine: str, graph: Graph, type: Type, x: Array, *, axes: Any) -> Array:
    if not axes:
        return x
    axes = sorted(axes)
    merge, extents = merger(others(x, *axes), axes), tuple(x.shape[axis] for axis in axes)
    term = lambda index, inner: x.at(merge((*index, *inner)))
    return contract(graph, type, extents, combine, term, x.is_dense)


def _arg_extreme(combine: str, graph: Graph, type: Type, x: Array, *, axes: Any) -> Array:
    """The first place of the extreme, which is NaN if any entry is."""
    best = _reduce(combine, graph, Type(type.shape, x.kind), x, axes=axes)
    merge, extent = merger(others(x, *axes), axes), x.shape[axes[0]]

    def place(index: Index, inner: Index) -> Node:
        node = x.at(merge((*index, *inner)))
        found = node.equals(best.at(index))
        found |= node.is_nan() if x.kind[0] == "f" else False
        return where(found, inner[0], graph.constant(extent - 1, INDEX))

    places = contract(graph, Type(type.shape, INDEX), (extent,), "min", place, x.is_dense)
    return mapped(type, lambda node: node.to(type.kind), places)


def _cumulative(
    combine: str, graph: Graph, type: Type, x: Array, *, axis: int, reverse: bool
) -> Array:
    adds_logs, length = combine == "logsumexp", x.shape[axis]
    join = log_add_exp if adds_logs else functools.partial(combined, combine)
    if x.counters[axis] is None:

        @functools.cache
        def entry(index: Index) -> Node:
            before = index[axis] + (1 if reverse else -1)
            if not 0 <= before < length:
                return x.at(index)
            return join(entry(replaced(index, axis, before)), x.at(index))

        return Array(graph, type, x.counters, list(map(entry, indices(x.shape, x.counters))))
    order = [axis, *others(x, axis)]
    rows = transpose(graph, None, x, permutation=order)
    compensates = length > LONGEST_SUM and x.kind[0] in "fc" and combine in ("add", "logsumexp")
    step = functools.partial(_compensated, adds_logs) if compensates else lambda a, b: [join(a, b)]

    def body(position: Position, carry: list[Array]) -> tuple[list[Array], list[Array]]:
        part = lambda slot: lambda *nodes: step(*nodes)[slot]
        operands = *carry, row(rows, position)
        after = [mapped(old.type, part(slot), *operands) for slot, old in enumerate(carry)]
        return after, after[:1]

    first = extremes(x.kind)[0] if adds_logs else neutral(combine, x.kind)
    start = [filled(Type(rows.shape[1:], x.kind), graph.constant(y, x.kind)) for y in (first, 0)]
    totals = repeat(graph, length, body, start[: 1 + compensates], [rows.type], reverse=reverse)[-1]
    return transpose(graph, None, totals, permutation=merger(order)(range(len(order))))


def _compensated(adds_logs: bool, total: Node, error: Node, term: Node) -> list[Node]:
    """The next total, and what rounding has left out of it (Kahan 1965)."""
    if total.op == "pair":
        parts = zip(total.operands, error.operands, term.operands, strict=True)
        return list(map(total.graph.pair, *(_compensated(adds_logs, *each) for each in parts)))
    if adds_logs:
        error = where(term > total, 0, error)
        total, term = log_add_exp_terms(total, term)
    term += error
    after = total + term
    error = term - (after - total)
    return [after, where(abs(error) < math.inf, error, 0)]


def product(kind: str, first: Node, second: Node) -> Node:
    """JAX converts factors of two kinds to that of the result, and leaves the rest to XLA."""
    if first.kind == second.kind != kind and not np.can_cast(DTYPES[first.kind], DTYPES[kind]):
        raise Unsupported(f"the kernel lacks products of {first.kind} numbers that give {kind}")
    return combined("mul", converted(first, kind), converted(second, kind))


for _name, _combine in _REDUCTIONS.items():
    rule(f"reduce_{_name}")(functools.partial(_reduce, _combine))
for _name in ("sum", "prod", "max", "min", "logsumexp"):
    rule(f"cum{_name}")(functools.partial(_cumulative, _REDUCTIONS.get(_name, _name)))
for _name in ("max", "min"):
    rule(f"arg{_name}")(functools.partial(_arg_extreme, _name))
