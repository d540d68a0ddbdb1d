"""The verifier, which sees every graph, on some that are wrong; and the printer."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trjax.kernel.graph import Graph, Limits, uses
from trjax.kernel.node import where
from trjax.kernel.verifier import InvalidGraph, verify

from .compare import listing_of
from .test_routines import twice


def verified(build):
    graph = Graph(Limits(0, 0, 0, 0, 1000))
    output = build(graph, graph.new("input", "f32", size=10), graph.new("input", "i32"))
    verify(uses([output]), [output])


def summed(graph, buffer, extent):
    counter = graph.counter(0, extent)
    return graph.fold("add", [counter], graph.load(buffer, counter))


def counted(graph, buffer, turns):
    turn = lambda x: [x[1] + 1 < turns, x[1] + 1, x[2] + graph.load(buffer, x[1])]
    starts = [graph.constant(*each) for each in [(True, "bool"), (0, "i32"), (0, "f32")]]
    return graph.loop(starts, turn)[2]


def leaked(graph, buffer, k):
    inside = []
    graph.branch([k < 0, ~(k < 0)], [lambda: inside.append(k * 3) or inside, lambda: [k]])
    return inside[0] + k


def mixed(graph, buffer, k):
    return graph.fold("add", [graph.counter(0, 5)], graph.counter(0, 5) + graph.counter(0, 6))


def test_addresses_that_are_in_range_pass():
    verified(lambda graph, buffer, k: graph.load(buffer, k.apply("max", 0).apply("min", 9)))
    verified(lambda graph, buffer, k: graph.write(buffer, [], [10], [k.to("f32")]))
    verified(lambda graph, buffer, k: summed(graph, buffer, 10) + counted(graph, buffer, 10))


@pytest.mark.parametrize(
    ("build", "fault"),
    [
        (lambda graph, buffer, k: graph.load(buffer, k.apply("min", 9)), "may reach"),
        (lambda graph, buffer, k: graph.load(buffer, where((k >= 0) & (k < 9), k, 0)), "may reach"),
        (lambda graph, x, k: graph.load(x, (k.apply("max", 0) + 1).apply("min", 9)), "may reach"),
        (lambda graph, buffer, k: graph.write(buffer, [], [11], [k.to("f32")]), "11 to 11"),
        (lambda graph, buffer, k: summed(graph, buffer, 11), "0 to 10, of 0 to 9"),
        (lambda graph, buffer, k: counted(graph, buffer, 11), "0 to 10, of 0 to 9"),
        (lambda graph, buffer, k: graph.load(buffer, 0) + k, "another type"),
        (lambda graph, buffer, k: graph.load(buffer, graph.counter(0, 5)), "from inside a loop"),
        (leaked, "from inside a loop"),
        (mixed, "mixes different sweeps"),
    ],
)
def test_faults_are_named(build, fault):
    with pytest.raises(InvalidGraph, match=fault):
        verified(build)


def test_a_listing_defines_each_name_and_indents_each_body():
    def function(x, limit):
        total = lax.while_loop(lambda total: total < limit, lambda total: 2 * total, x @ x)
        return lax.cond(total > 9, lambda: jnp.sum(jnp.sin(x)), lambda: total), twice(x, x + 1)

    text = listing_of(function, np.ones(100), 2.0)
    for graph in re.split(r"\n(?=routine)", text):
        defined = set(re.findall(r"(%\d+):", graph))
        assert set(re.findall(r"%\d+", re.sub(r"routine\(.*", "", graph))) == defined
    for line in [
        r"  %\d+: f64 = fold %\d+ by add over %\d+",
        r"    %\d+: f64 = mul %\d+, 2.0",
        r"    %\d+: f64 = call %\d+ of sin",
        r"routine\(%\d+, %\d+\):",
    ]:
        assert re.search(f"^{line}$", text, re.MULTILINE), line
