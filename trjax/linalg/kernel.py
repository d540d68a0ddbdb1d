"""The fast path on a CPU: a solver's own arithmetic as one native function, lane after lane.

XLA's CPU runtime launches every fused operation separately, and a step has over a hundred, each
on a handful of numbers. Under `vmap`, every lane also waits for the longest inner loop. XLA can
instead compile a call into one function with real loops and branches, and does so by itself for
tiny loops. Here a call is marked for that treatment, through `set_xla_metadata`.

That compiler lacks many operations, so only programs made of known ones are marked. Any other
program, and any other platform, takes the plain path, which gives the same results.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .arithmetic import LARGEST_SMALL, Flag, Tree, entry, select, with_entry
from .control import equations, is_reversible

_KNOWN = frozenset(
    """abs add add_any and broadcast_in_dim clamp closed_call concatenate cond convert_element_type
    copy custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq exp ge gt
    integer_pow iota is_finite jit le log lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum reshape rev rsqrt scan select_n sign slice split sqrt square
    squeeze stack stop_gradient sub tanh transpose unstack while xor argmax argmin""".split()
)

Update = Callable[[Flag, Any, Any], Any]


def update_where(live: Flag, update: Callable[[Tree, Any], Tree], state: Tree, inputs: Any) -> Tree:
    """`update(state, inputs)` if `live`, and else `state`. `update` has no traced closure."""
    if is_reversible():
        return select(live, update(state, inputs), state)
    update = jax.jit(update)  # traced once, for the check and for both paths
    plain = lambda live, state, inputs: select(live, update(state, inputs), state)
    if not _fits(update.trace(state, inputs).jaxpr):
        return plain(live, state, inputs)
    serial = lambda live, state, inputs: lax.cond(live, update, lambda s, _: s, state, inputs)
    return _batchable(plain, serial)(live, state, inputs)


def _fits(program: Any) -> bool:
    if os.environ.get("WHY"): print({e.primitive.name for e in equations(program)} - _KNOWN)
    # XLA hands larger reductions to a library, which the native function cannot call.
    return all(
        equation.primitive.name in _KNOWN
        and all(math.prod(each.aval.shape) <= LARGEST_SMALL**2 for each in equation.outvars)
        for equation in equations(program)
    )


def _as_native(function: Update, *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def call(*passed: Array) -> tuple[Any, Array]:
        rest = iter(passed)
        whole = [next(rest) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        # XLA aborts on a parameter that nothing reads, so one output reads them all.
        witness = jnp.stack([leaf.ravel()[0] != 0 for leaf in passed])
        return function(*jax.tree.unflatten(structure, whole)), witness

    outputs = call(*(leaf for leaf in leaves if leaf.size))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(outputs)[0]  # or JAX would prune the witness


def _batchable(plain: Update, serial: Update) -> Update:
    native = functools.partial(_as_native, serial)

    @custom_vmap
    def run(live: Flag, state: Any, inputs: Any) -> Any:
        return lax.platform_dependent(live, state, inputs, cpu=native, default=plain)

    @run.def_vmap
    def add_axis(size: int, batched: list[Any], live: Flag, state: Any, inputs: Any) -> Any:
        widen = lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape))
        live, state = jax.tree.map(widen, (live, state), tuple(batched[:2]))
        axes = jax.tree.map(lambda has: 0 if has else None, batched[2])

        def each_lane(live: Flag, states: Any, inputs: Any) -> Any:
            def one(lane: Any, states: Any) -> Any:
                take = lambda leaf, has=True: entry(leaf, lane) if has else leaf
                own = jax.tree.map(take, inputs, batched[2])
                state = serial(take(live), jax.tree.map(take, states), own)
                return jax.tree.map(lambda rows, row: with_entry(rows, lane, row), states, state)

            return lax.fori_loop(0, size, one, states) if size else states

        state = _batchable(jax.vmap(plain, (0, 0, axes)), each_lane)(live, state, inputs)
        return state, jax.tree.map(lambda _: True, state)

    return run
