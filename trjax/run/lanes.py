"""The loop, and its rule for `jax.vmap`: a narrow pool of lanes, refilled from a queue.

A plain batched while loop keeps every lane going until the slowest ends, on arrays too large for
the cache. Here a finished lane hands its place to the next one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from ..linalg.arithmetic import Flag
from ..linalg.kernel import on_cpu, update_where
from ..linalg.ticker import Reading, watched_while
from ..options import usual_promotion

# The most lanes in the pool, and the most entries that one array may then have.
_CPU_LIMITS = (256, 2**15)
_ACCELERATOR_LIMITS = (2**16, 2**26)


class Loop(NamedTuple):
    """One lane's loop over `inputs`. None of the functions may close over a traced value."""

    begin: Callable[[Any], Any]
    running: Callable[[Any, Any], Flag]
    advance: Callable[[Any, Any], Any]  # leaves a state that is not running as it is
    footprint: int  # the entries of the largest array that a step makes
    read: Callable[[Any], Reading] | None  # for a progress bar
    refills: bool  # the empty places of a refilled pool repeat a lane, which a black box would see


def run_loop(loop: Loop, inputs: Any) -> Any:
    """The final state. It has no derivative: stop the inputs' gradients."""
    leaves, structure = jax.tree.flatten(inputs)
    return _over_axes(loop, structure, (), [()] * len(leaves))(*leaves)


def _over_axes(
    loop: Loop, structure: Any, sizes: tuple[int, ...], owned: list[tuple[bool, ...]]
) -> Callable[..., Any]:
    """The loop under nested vmaps of `sizes`. Leaf i has those axes for which owned[i] is true.

    Nothing is broadcast, so data that lanes share is held once.
    """

    @custom_vmap
    def run(*leaves: Array) -> Any:
        if sizes:
            return _pool(loop, structure, sizes, owned, leaves)
        inputs = jax.tree.unflatten(structure, leaves)
        return watched_while(
            lambda state: loop.running(inputs, state),
            lambda state: loop.advance(inputs, state),
            loop.begin(inputs),
            "step",
            loop.read,
        )

    @run.def_vmap
    def add_axis(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        more = [(new, *old) for new, old in zip(batched, owned, strict=True)]
        states = _over_axes(loop, structure, (size, *sizes), more)(*leaves)
        return states, jax.tree.map(lambda _: True, states)

    return run


class _Pool(NamedTuple):
    lanes: Int[Array, " width"]  # which lane each place holds; past the last one, it is empty
    new: Bool[Array, " width"]  # the lane has yet to begin
    states: Any
    queued: Int[Array, ""]  # the first lane without a place
    results: Any


@usual_promotion()
def _pool(
    loop: Loop,
    structure: Any,
    sizes: tuple[int, ...],
    owned: list[tuple[bool, ...]],
    leaves: tuple[Array, ...],
) -> Any:
    total = math.prod(sizes)
    most_lanes, most_entries = _CPU_LIMITS if on_cpu() else _ACCELERATOR_LIMITS
    width = min(total, most_lanes, max(most_entries // loop.footprint, 4))
    width = width if loop.refills else total
    axes = jax.tree.unflatten(structure, [0 if any(each) else None for each in owned])
    restart = lambda new, inputs, state: update_where(new, lambda _: loop.begin(inputs), state)
    running = jax.vmap(loop.running, (axes, 0))
    advance = jax.vmap(loop.advance, (axes, 0))

    def gather(lanes: Int[Array, " width"]) -> Any:
        lanes = jnp.minimum(lanes, total - 1)
        index = jnp.unravel_index(lanes, sizes) if len(sizes) > 1 else (lanes,)
        picks = [tuple(i for i, has in zip(index, each, strict=True) if has) for each in owned]
        picked = [
            jnp.asarray(leaf).at[pick].get(mode="promise_in_bounds", wrap_negative_indices=False)
            if pick
            else leaf
            for leaf, pick in zip(leaves, picks, strict=True)
        ]
        return jax.tree.unflatten(structure, picked)

    def refill(pool: _Pool) -> _Pool:
        inputs, held = gather(pool.lanes), pool.lanes < total
        states = jax.vmap(restart, (0, axes, 0))(pool.new, inputs, pool.states)
        # Refilling costs a gather and a scatter, so wait until some places are free.
        enough = jnp.where(pool.queued < total, width - max(1, width // 4), 0)
        states = lax.while_loop(
            lambda states: jnp.sum(held & running(inputs, states)) > enough,
            lambda states: advance(inputs, states),
            states,
        )
        done = ~(held & running(inputs, states))
        store = lambda results, state: results.at[pool.lanes].set(
            state, mode="drop", unique_indices=True, wrap_negative_indices=False
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        return _Pool(
            jnp.where(done, pool.queued + rank - 1, pool.lanes),
            done,
            states,
            pool.queued + rank[-1],
            jax.tree.map(store, pool.results, states),
        )

    lanes = jnp.arange(width, dtype=jnp.int32)
    one_lane = [
        jax.ShapeDtypeStruct(leaf.shape[sum(each) :], leaf.dtype)
        for leaf, each in zip(leaves, owned, strict=True)
    ]
    shapes = jax.eval_shape(loop.begin, jax.tree.unflatten(structure, one_lane))
    zeros = lambda rows: jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
    pool = _Pool(lanes, lanes >= 0, zeros(width), jnp.asarray(width, jnp.int32), zeros(total))
    if total:
        finished = lambda pool: Reading(
            jnp.minimum(pool.queued, total) - jnp.sum(pool.lanes < total), total
        )
        busy = lambda pool: jnp.any(pool.lanes < total)
        pool = watched_while(busy, refill, pool, "lane", loop.read and finished)
    return jax.tree.map(lambda x: x.reshape(sizes + x.shape[1:]), pool.results)
