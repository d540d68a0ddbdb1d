"""Keeping a failed lane's NaN out of the derivatives that it shares with other lanes.

A zero cotangent is not enough, since 0 * NaN is NaN. Masking every input would be, but it makes
a copy of each shared parameter for each lane. Instead a failed lane uses another lane's data.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Tree


def isolate(usable: Flag, tree: Tree) -> Tree:
    """`tree` in a `usable` lane. In any other, finite values without derivatives, if any exist."""
    leaves, structure = jax.tree.flatten(tree)
    keeps, substitutes = _substitutes(usable, [lax.stop_gradient(leaf) for leaf in leaves])
    choose = lambda keep, leaf, other: jnp.where(keep, leaf, other) if eqx.is_array(leaf) else leaf
    return jax.tree.unflatten(structure, map(choose, keeps, leaves, substitutes))


@custom_vmap
def _substitutes(usable: Flag, leaves: list[Array]) -> tuple[list[Flag], list[Array]]:
    return [usable] * len(leaves), leaves


@_substitutes.def_vmap
def _substitutes_rule(size: int, batched: list[Any], usable: Array, leaves: list[Array]) -> Any:
    mapped = batched[1]
    if not batched[0] or size == 0:
        return ([usable] * len(leaves), leaves), ([batched[0]] * len(leaves), mapped)
    source = jnp.argmax(usable)
    copies = [_lane(x, source) if own else x for x, own in zip(leaves, mapped, strict=True)]
    shared_keeps, substitutes = _substitutes(jnp.any(usable), copies)
    keeps = [usable if own else keep for keep, own in zip(shared_keeps, mapped, strict=True)]
    return (keeps, substitutes), (mapped, [False] * len(leaves))


def _lane(leaf: Array, index: Array) -> Array:
    if jax.typeof(leaf).sharding.spec[0] is None:
        return leaf[index]
    # An axis that is spread over devices can be summed, but not indexed.
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _lane(jax.random.key_data(leaf), index)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    picked = (jnp.arange(len(leaf)) == index).reshape(-1, *[1] * (leaf.ndim - 1))
    return jnp.sum(jnp.where(picked, leaf, 0), axis=0).astype(leaf.dtype)
