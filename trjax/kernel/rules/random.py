"""Threefry keys and bits. JAX's own code lays out the counters, so the bits equal its bits."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_prng_impl as threefry

from ..arrays import Array, Index, Type, filled, mapped, ravel, tabulate, view
from ..graph import Graph
from ..kinds import KEY, Unsupported
from ..node import Node, where
from .registry import rule
from .translate import expand_equation

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_COSTLY = 100  # so that it is stored, and not computed again


def _joined(low: Node, high: Node) -> Node:
    return low.to(KEY) | high.to(KEY) << 32


def _halves(pair: Node) -> list[Node]:
    return [pair.to("u32"), (pair >> 32).to("u32")]


def _hash(key: Node, counter: Node) -> Node:
    return key.call(
        _rounds, counter
    )  # a call within a call is not inlined, so it compiles only once


def _rounds(key: Node, counter: Node) -> Node:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011)."""
    keys = _halves(key)
    keys.append(keys[0] ^ keys[1] ^ _PARITY)
    a, b = (word + keys[k] for k, word in enumerate(_halves(counter)))
    for block in range(1, 6):
        for bits in _ROTATIONS[1 - block % 2]:
            a += b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + keys[block % 3], b + keys[(block + 1) % 3] + block
    return _joined(a, b)


@rule("threefry2x32")
def _threefry(graph: Graph, types: list[Type], *operands: Array) -> list[Array]:
    entry = lambda a, b, c, d: _joined(a, b).call(_hash, _joined(c, d))
    both = mapped(Type(types[0].shape, KEY), entry, *operands, cost=_COSTLY)
    return [mapped(types[0], lambda x, k=k: _halves(x)[k], both) for k in (0, 1)]


@rule("iota_2x32_shape")
def _counters(graph: Graph, types: list[Type]) -> list[Array]:
    """No array of a kernel is so long that the high word counts."""
    type, zero = types[0], graph.constant(0, "i32")
    entry = lambda index: ravel(index, type.shape, zero).to("u32")
    return [filled(type, zero.to("u32")), tabulate(graph, type, entry, True, 1)]


@rule("random_wrap")
def _wrap(graph: Graph, type: Type, words: Array, *, impl: Any) -> Array:
    return view(type, lambda index: _joined(words.at((*index, 0)), words.at((*index, 1))), words)


@rule("random_unwrap")
def _unwrap(graph: Graph, type: Type, keys: Array) -> Array:
    def entry(index: Index) -> Node:
        (low, high), word = _halves(keys.at(index[:-1])), index[-1]
        return where(word.equals(0), low, high) if isinstance(word, Node) else (low, high)[word]

    return view(type, entry, keys)


@rule("random_clone")
def _clone(graph: Graph, type: Type, keys: Array) -> Array:
    return keys


def _on_each(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function` of each key and number, broadcast together."""
    for _ in (shape := jnp.broadcast_shapes(*(each.shape for each in arrays))):
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(each, shape) for each in arrays))


def _options(equation: Any) -> dict[str, Any]:
    unread = ("num_streams", "out_sharding")
    return {name: value for name, value in equation.params.items() if name not in unread}


_words = jax.random.key_data
_key = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
_OF_ONE_KEY: dict[str, Callable[..., Any]] = {
    "random_seed": lambda seed, impl: _key(threefry.seed(seed)),
    "random_split": lambda key, shape: _key(threefry.split(_words(key), shape)),
    "random_fold_in": lambda key, data: _key(threefry.fold_in(_words(key), data)),
    "random_bits": lambda key, bit_width, shape: threefry.random_bits(
        _words(key), bit_width, shape
    ),
}


@rule(*_OF_ONE_KEY)
def _derived(
    graph: Graph, types: Any, *operands: Array, equation: Any, num_streams: int = 1, **_: Any
) -> Any:
    name = equation.primitive.name
    if num_streams != 1:
        raise Unsupported.operation(f"{name} of several streams")
    function = functools.partial(_OF_ONE_KEY[name], **_options(equation))
    return expand_equation(graph, functools.partial(_on_each, function), equation, *operands)


@rule("random_gamma", "random_poisson")
def _rejection_sampled(graph: Graph, type: Type, *operands: Array, equation: Any, **_: Any) -> Any:
    """Only JAX's private sampler is sure to draw what JAX draws."""
    name, module = equation.primitive.name, sys.modules.get("jax._src.random.core")
    stem = name.removeprefix("random")
    sampler = getattr(module, f"{stem}_impl_local", None) or getattr(module, f"{stem}_impl", None)
    if sampler is None:
        raise Unsupported.operation(name)
    return expand_equation(
        graph, functools.partial(sampler, **_options(equation)), equation, *operands
    )
