"""The route in plain XLA. A batch runs as a narrow pool of lanes, refilled from a queue.

A plain batched while loop keeps every lane going until the slowest ends, on arrays too large for
the cache. Here a finished lane hands its place to the next one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval
from jaxtyping import Array, Bool, Int

from ..linalg.arithmetic import select
from ..tracing.closures import has_operation, largest_array
from .lockstep import Flattened, Vmapped
from .plan import Plan
from .route import Batch
from .ticker import Reading, watched_while

# The most lanes in the pool, and the most entries that one array may then have.
_CPU_LIMITS = (256, 2**15)
_ACCELERATOR_LIMITS = (2**16, 2**26)
_STEPS_BETWEEN_REFILLS = 8  # on an accelerator, where the host waits for each look at the lanes


def in_xla(is_cpu: bool, plan: Plan, batch: Batch, *operands: Array) -> list[Array]:
    program, state = plan.program, []
    if program.begin is not None and batch.sizes:
        state = _pool(plan, batch, operands, is_cpu)
    elif program.begin is not None:
        begin, running, advance = map(jaxpr_as_fun, program[1:])
        state = watched_while(
            lambda state: running(*operands, *state)[0],
            lambda state: advance(*operands, *state),
            begin(*operands),
            "step",
            plan.read,
        )
    finish = jaxpr_as_fun(_only(program.finish, batch.wanted))
    for axis in reversed(range(len(batch.sizes))):
        axes = [0 if each[axis] else None for each in batch.owned] + [0] * len(state)
        finish = jax.vmap(finish, axes)
    return finish(*operands, *state)


def _only(part: Any, wanted: Sequence[int]) -> Any:
    used = [place in wanted for place in range(len(part.out_avals))]
    return ClosedJaxpr(partial_eval.dce_jaxpr(part.jaxpr, used, instantiate=True)[0], part.consts)


class _Pool(NamedTuple):
    lanes: Int[Array, " width"]  # which lane each place holds; past the last one, it is empty
    new: Bool[Array, " width"]  # the lane has yet to begin
    states: Any
    queued: Int[Array, ""]  # the first lane without a place
    results: Any


def _pool(plan: Plan, batch: Batch, leaves: Sequence[Array], is_cpu: bool) -> Any:
    limits = _CPU_LIMITS if is_cpu else _ACCELERATOR_LIMITS
    (sizes, owned, _), program, total = batch, plan.program, math.prod(batch.sizes)
    width = min(limits[0], max(limits[1] // largest_array(program.advance), 4))
    # In an export, `total` may be a symbol.
    width = jax.core.min_dim(total, width) if plan.refills else total
    axes = [0 if any(each) else None for each in owned]
    restart = lambda new, inputs, state: select(new, jaxpr_as_fun(program.begin)(*inputs), state)
    # Flattened, both sides of a branch run, and one that calls back may raise an error.
    flattens = plan.is_flat and not is_cpu and not has_operation(program.advance, ("callback",))
    kind = Flattened if flattens else Vmapped

    def gather(lanes: Int[Array, " width"]) -> Any:
        lanes = jnp.minimum(lanes, total - 1)
        index = jnp.unravel_index(lanes, sizes) if len(sizes) > 1 else (lanes,)
        picks = [tuple(i for i, has in zip(index, each, strict=True) if has) for each in owned]
        return [
            jnp.asarray(leaf).at[pick].get(mode="promise_in_bounds", wrap_negative_indices=False)
            if pick
            else leaf
            for leaf, pick in zip(leaves, picks, strict=True)
        ]

    def refill(pool: _Pool) -> _Pool:
        inputs, held = gather(pool.lanes), pool.lanes < total
        states = jax.vmap(restart, (0, axes, 0))(pool.new, inputs, pool.states)
        steps = kind(plan, inputs, axes, width)
        if is_cpu:  # refilling costs a gather and a scatter, so wait until some places are free
            enough = jnp.where(pool.queued < total, width - jax.core.max_dim(1, width // 4), 0)
            busy = lambda carry: jnp.sum(held & steps.running(carry)) > enough
            carry = lax.while_loop(busy, steps.advance, steps.pack(states))
        else:
            turn = lambda _, carry: steps.advance(carry)
            carry = lax.fori_loop(0, _STEPS_BETWEEN_REFILLS, turn, steps.pack(states))
        states, done = steps.unpack(carry), ~(held & steps.running(carry))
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
    zeros = lambda rows: [jnp.zeros((rows, *x.shape), x.dtype) for x in program.begin.out_avals]
    pool = _Pool(lanes, lanes >= 0, zeros(width), jnp.asarray(width, jnp.int32), zeros(total))
    if total == width != 0 and plan.read is None:  # every lane has a place
        inputs = list(leaves) if len(sizes) == 1 else gather(lanes)
        steps = kind(plan, inputs, axes, width)
        carry = steps.pack(jax.vmap(jaxpr_as_fun(program.begin), axes, axis_size=width)(*inputs))
        carry = lax.while_loop(lambda carry: jnp.any(steps.running(carry)), steps.advance, carry)
        pool = pool._replace(results=steps.unpack(carry))
    elif total != 0:
        finished = lambda pool: Reading(
            jnp.minimum(pool.queued, total) - jnp.sum(pool.lanes < total), total
        )
        busy = lambda pool: jnp.any(pool.lanes < total)
        pool = watched_while(busy, refill, pool, "lane", plan.read and finished)
    return jax.tree.map(lambda x: x.reshape(sizes + x.shape[1:]), pool.results)
