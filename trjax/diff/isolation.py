"""Keeping a failed lane's NaN out of the derivatives that it shares with other lanes.

A zero cotangent is not enough, since 0 * NaN is NaN. Masking every input would be, but it makes
a copy of each shared parameter for each lane. Instead a failed lane borrows a sound lane's data.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Tree


def isolate(sound: Flag, tree: Tree) -> Tree:
    """`tree` in a sound lane. In any other, finite values without derivatives, if any exist."""
    leaves, structure = jax.tree.flatten(tree)
    keeps, substitutes = _substitutes(sound, [lax.stop_gradient(leaf) for leaf in leaves])
    return jax.tree.unflatten(
        structure,
        [
            jnp.where(keep, leaf, substitute) if eqx.is_array(leaf) else leaf
            for keep, leaf, substitute in zip(keeps, leaves, substitutes, strict=True)
        ],
    )


@custom_vmap
def _substitutes(sound: Flag, leaves: list[Array]) -> tuple[list[Flag], list[Array]]:
    return [sound] * len(leaves), leaves


@_substitutes.def_vmap
def _substitutes_rule(size: int, batched: list[Any], sound: Array, leaves: list[Array]) -> Any:
    owned = batched[1]
    if not batched[0] or size == 0:
        return ([sound] * len(leaves), leaves), ([batched[0]] * len(leaves), owned)
    donor = jnp.argmax(sound)
    lent = [_lane(leaf, donor) if own else leaf for leaf, own in zip(leaves, owned, strict=True)]
    shared_keeps, substitutes = _substitutes(jnp.any(sound), lent)
    keeps = [sound if own else keep for keep, own in zip(shared_keeps, owned, strict=True)]
    return (keeps, substitutes), (owned, [False] * len(leaves))


def _lane(leaf: Array, index: Array) -> Array:
    if jax.typeof(leaf).sharding.spec[0] is None:
        return leaf[index]
    # An axis that is spread over devices can be summed, but not indexed.
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _lane(jax.random.key_data(leaf), index)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    picked = (jnp.arange(len(leaf)) == index).reshape(-1, *[1] * (leaf.ndim - 1))
    return jnp.sum(jnp.where(picked, leaf, 0), axis=0).astype(leaf.dtype)
