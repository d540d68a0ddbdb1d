"""Loops and branches that stay cheap under `vmap` and can be differentiated in reverse."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap

from .hints import ANY_LANE, CAREFUL, TURNS
from .linalg.arithmetic import Flag, Tree, all_finite, select

_REVERSIBLE = contextvars.ContextVar("reversible", default=False)


@contextlib.contextmanager
def reversible() -> Iterator[None]:
    """Trace `loop` as a scan, which is slower than a while loop but has a reverse mode."""
    token = _REVERSIBLE.set(True)
    try:
        yield
    finally:
        _REVERSIBLE.reset(token)


def is_reversible() -> bool:
    return _REVERSIBLE.get()


@custom_vmap
def any_lane(flag: Flag) -> Flag:
    """Whether `flag` holds in any lane of any enclosing `vmap`. The result is never batched."""
    return checkpoint_name(flag, ANY_LANE)


@any_lane.def_vmap
def _any_lane_rule(size: int, batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return any_lane(jnp.any(flag)), False


def when(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `flag` holds. Unlike `lax.cond`, a batch skips it if no lane needs it."""
    return lax.cond(any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def needs_care(flag: Flag) -> Flag:
    """`flag`, which picks a slower way that is always right. A route may treat it as true."""
    return checkpoint_name(flag, CAREFUL)


def on_mesh(tree: Any) -> Any:
    """With every array typed by the present mesh, if that has explicit axes."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    place = lambda x: jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x
    return jax.tree.map(place, tree)


def while_loop(running: Callable[[Tree], Flag], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, whose constant start `vmap` can spread over a mesh."""
    return lax.while_loop(running, body, on_mesh(start))


def loop(
    running: Callable[[Tree], Flag], body: Callable[[Tree], Tree], start: Tree, limit: int
) -> Tree:
    """Apply `body` while `running`, at most `limit` times."""
    if is_reversible():

        @jax.checkpoint
        def turn(carry: Tree, _: None) -> tuple[Tree, None]:
            return when(running(carry), lambda: body(carry), carry), None

        return lax.scan(turn, start, length=limit)[0]

    def counted(pair: tuple[Any, Tree]) -> tuple[Any, Tree]:
        return pair[0] + 1, body(pair[1])

    def goes_on(pair: tuple[Any, Tree]) -> Flag:
        return (pair[0] < checkpoint_name(np.int32(limit), TURNS)) & running(pair[1])

    return while_loop(goes_on, counted, (jnp.zeros((), jnp.int32), start))[1]


def cut_derivatives(cut: Flag, tree: Tree) -> Tree:
    """`tree`, through which no derivative passes where `cut` holds, not even a NaN."""

    def gate(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(cut, lax.stop_gradient(leaf), leaf)

    return jax.tree.map(gate, tree)


def evaluate_guarded(evaluate: Callable[..., Tree], *inputs: Any) -> Tree:
    """`evaluate(*inputs)`. Rejected, a NaN would still reach a derivative, as 0 * NaN."""
    if not is_reversible():
        return evaluate(*inputs)
    failed = ~all_finite(evaluate(*lax.stop_gradient(inputs)))
    return cut_derivatives(failed, evaluate(*cut_derivatives(failed, inputs)))
