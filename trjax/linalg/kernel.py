"""The fast path on a CPU: small arithmetic as one native function, lane after lane.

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

from ..options import usual_promotion
from .arithmetic import LARGEST_SMALL, Flag, Tree, entry, select
from .closures import Closed
from .control import is_reversible
from .native_form import in_native_form, is_known
from .ticker import Reading, Ticker, watched_while

# XLA cannot drop the unused outputs of a native call, so it gets this many lanes at a time.
_CHUNK = 512
# An objective with larger arrays gains more from XLA's libraries and threads.
LARGEST_NATIVE = 4096
# A native function's compile time grows faster than its loops. Past this, few lanes don't repay it.
_MOST_LOOPS, _ENOUGH_LANES = 56, 256


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def can_run_natively(function: Closed, most_entries: int) -> bool:
    allowed = on_cpu() and os.environ.get("TRJAX_NATIVE") != "0"
    return (
        allowed
        and function.largest_array() <= most_entries
        and all(is_known(each) and not _is_spread(each) for each in function.equations())
    )


def _is_spread(equation: Any) -> bool:
    """Whether the compiler may split it over devices. A native function cannot communicate."""
    meshes = (each.aval.sharding.mesh for each in equation.invars if hasattr(each.aval, "sharding"))
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def update_where(live: Flag | bool, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if `live`, and else `state`. Python's True leaves the update unmarked."""
    if isinstance(live, bool):
        return update(state) if live else state
    if is_reversible():
        return select(live, update(state), state)
    # This finds the arrays that it really reads, and keeps the user's other data out.
    closed = Closed(jax.jit(update), state)
    if not can_run_natively(closed, LARGEST_SMALL**2):
        return select(live, closed(state), state)
    branch = lambda live, state, update: lax.cond(live, lambda: update(state), lambda: state)
    return natively(branch, live, state, in_native_form(closed))


def as_constant(function: Callable[[Any], Tree], data: Any) -> Tree:
    """`function(data)` without derivatives, and natively if it can be. It closes over no tracer."""
    data = lax.stop_gradient(data)
    closed = Closed(jax.jit(function), data)
    if not can_run_natively(closed, LARGEST_SMALL * LARGEST_NATIVE):
        return closed(data)
    return natively(lambda closed, data: closed(data), in_native_form(closed), data)


def natively(
    function: Callable[..., Tree], *inputs: Any, read: Callable[[Tree], Reading] | None = None
) -> Tree:
    """Call a function that `can_run_natively`, and has no traced closure. It has no derivative.

    With `read`, a bar shows the result of one call, or counts the lanes of a batch.
    """

    least = _ENOUGH_LANES if _loops(inputs) > _MOST_LOOPS else 1

    def alone(*inputs: Any) -> Tree:
        result = _marked(function, *inputs) if least == 1 else function(*inputs)
        if read is None:
            return result
        exists = Ticker.start().tick("step", read(result), jnp.asarray(True)).exists
        return select(exists, result, jax.tree.map(jnp.zeros_like, result))

    return _batchable(function, alone, read is not None, least)(*inputs)


def _loops(inputs: Any) -> int:
    is_program = lambda each: isinstance(each, Closed)
    programs = filter(is_program, jax.tree.leaves(inputs, is_leaf=is_program))
    equations = (each for program in programs for each in program.equations())
    return sum(each.primitive.name in ("while", "scan") for each in equations)


def _batchable(
    bare: Callable[..., Any], marked: Callable[..., Any], shown: bool, least: int
) -> Callable[..., Any]:
    """A rule for `vmap`, which marks the call if it has at least `least` lanes."""
    run = custom_vmap(lambda *inputs: marked(*inputs))

    @run.def_vmap
    @usual_promotion()
    def add_axis(size: int, batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
        def on_batched(change: Callable[[Array], Any], inputs: Any) -> Any:
            return jax.tree.map(lambda x, has: change(x) if has else x, inputs, tuple(batched))

        def each_lane(count: int, *inputs: Any) -> Any:
            one = lambda lane: bare(*on_batched(lambda leaf: entry(leaf, lane), inputs))
            return lax.map(one, jnp.arange(count, dtype=jnp.int32))

        def in_chunks(*inputs: Any) -> Any:
            width = min(size, _CHUNK)
            chunk = functools.partial(each_lane, width)
            call = jax.jit(functools.partial(_marked, chunk) if size >= least else chunk)
            # The last chunk slides back to fit, and so repeats some lanes.
            cut = lambda start: on_batched(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width), inputs
            )

            def store(carry: tuple[Array, Any]) -> tuple[Array, Any]:
                start, outputs = carry
                put = lambda all, new: lax.dynamic_update_slice_in_dim(all, new, start, 0)
                return start + width, jax.tree.map(put, outputs, call(*cut(start)))

            shapes = jax.eval_shape(lambda: call(*cut(0)))
            outputs = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
            read = (lambda carry: Reading(jnp.minimum(carry[0], size), size)) if shown else None
            first = (jnp.zeros((), jnp.int32), outputs)
            return watched_while(lambda carry: carry[0] < size, store, first, "lane", read)[1]

        if size:
            lanes = functools.partial(each_lane, size)
            outputs = _batchable(lanes, in_chunks, shown, math.ceil(least / size))(*inputs)
        else:
            lane = on_batched(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
            shapes = jax.eval_shape(bare, *lane)
            outputs = jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run


def _marked(function: Callable[..., Any], *inputs: Any) -> Any:
    leaves, structure = jax.tree.flatten(inputs)

    @jax.jit
    def call(*passed: Array) -> tuple[Any, Array]:
        rest = iter(passed)
        whole = [next(rest) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        # XLA aborts on a parameter that nothing reads, so one output reads them all.
        witness = jnp.stack([leaf.ravel()[0] != 0 for leaf in passed])
        return function(*jax.tree.unflatten(structure, whole)), witness

    # XLA would copy a constant into the call, and so leave its parameter unread.
    outputs = call(*lax.optimization_barrier([leaf for leaf in leaves if leaf.size]))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(outputs)[0]  # or JAX would prune the witness
