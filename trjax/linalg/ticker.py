"""A progress bar that compiled loops drive. The host says how many turns to wait between calls."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from .arithmetic import Flag, Tree

_PERIOD = 0.1  # seconds between calls
_UNOPENED, _CLOSED = 0, -1
_BARS: dict[int, tuple[Any, float, int]] = {}  # each with the time of its last call, and its wait
_HANDLES = itertools.count(1)


class Reading(NamedTuple):
    done: ArrayLike
    total: ArrayLike  # zero if unknown
    value: ArrayLike | None = None
    optimality: ArrayLike | None = None


class Ticker(NamedTuple):
    handle: Int[Array, ""]
    wait: Int[Array, ""]

    @classmethod
    def start(cls, shown: Flag | bool = True) -> "Ticker":
        make_bar()  # so that a missing tqdm is an error now, and not inside the program
        return cls(jnp.where(shown, _UNOPENED, _CLOSED).astype(jnp.int32), jnp.zeros((), jnp.int32))

    @property
    def is_open(self) -> Flag:
        return self.handle != _CLOSED

    @property
    def exists(self) -> Flag:
        """Always true. A result that depends on it keeps the compiler from dropping the calls."""
        return self.handle >= _CLOSED

    def tick(self, unit: str, reading: Reading, finished: Flag) -> "Ticker":
        show = functools.partial(_show, unit)
        call = lambda: jax.pure_callback(
            show, self, self.handle, lax.stop_gradient(reading), finished, vmap_method="sequential"
        )
        due = self.is_open & (finished | (self.wait <= 1))
        return lax.cond(due, call, lambda: self._replace(wait=self.wait - 1))


def make_bar() -> Any:
    try:
        with warnings.catch_warnings():  # a notebook without widgets falls back to text
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it with pip install tqdm.") from error
    return tqdm


def _show(unit: str, handle: Any, reading: Reading, finished: Any) -> Ticker:
    handle, now = int(handle), time.perf_counter()
    if handle == _UNOPENED:
        handle = next(_HANDLES)
        _BARS[handle] = make_bar()(total=int(reading.total) or None, unit=unit), now, 1  # type: ignore[arg-type]
    if handle not in _BARS:  # a backward pass is running the loop again
        return Ticker(np.int32(_CLOSED), np.int32(0))  # type: ignore[arg-type]
    bar, last, wait = _BARS.pop(handle)
    if reading.value is not None:
        figures = float(reading.value), float(reading.optimality)  # type: ignore[arg-type]
        bar.set_postfix_str("value {:.6g}, optimality {:.1e}".format(*figures), refresh=False)
    bar.update(int(reading.done) - bar.n)  # type: ignore[arg-type]
    if finished:
        bar.close()
        return Ticker(np.int32(_CLOSED), np.int32(0))  # type: ignore[arg-type]
    wait = (
        1 if now == last else int(np.clip(wait * _PERIOD / (now - last), 1, min(30 * wait, 2**30)))
    )
    _BARS[handle] = bar, now, wait
    return Ticker(np.int32(handle), np.int32(wait))  # type: ignore[arg-type]


def watched_while(
    running: Callable[[Tree], Flag],
    body: Callable[[Tree], Tree],
    start: Tree,
    unit: str,
    read: Callable[[Tree], Reading] | None,
) -> Tree:
    """`lax.while_loop`, with a bar unless `read` is None."""
    if read is None:
        return lax.while_loop(running, body, start)
    tick = lambda ticker, carry: (ticker.tick(unit, read(carry), ~running(carry)), carry)
    first = tick(Ticker.start(), start)
    return lax.while_loop(
        lambda pair: pair[0].is_open, lambda pair: tick(pair[0], body(pair[1])), first
    )[1]
