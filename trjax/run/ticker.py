"""A progress bar that compiled loops drive."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..linalg.arithmetic import Flag, Tree

_SPACING = 32  # a call to the host can cost more than a turn, so call ever more rarely


class Reading(NamedTuple):
    done: ArrayLike
    total: ArrayLike  # zero if unknown
    value: ArrayLike | None = None
    optimality: ArrayLike | None = None


class Ticker:
    """The bar of one loop in a program. Each run of that loop opens it anew."""

    def __init__(self, unit: str) -> None:
        make_bar()  # so that a missing tqdm is an error now, and not inside the program
        self._unit = unit
        self._bar: Any = None

    def tick(self, turn: Any, reading: Reading, finished: Flag, shown: Any = True) -> None:
        due = shown & (finished | (turn % (1 + turn // _SPACING) == 0))
        call = lambda: jax.debug.callback(self._show, lax.stop_gradient(reading), finished)
        lax.cond(due, call, lambda: None)

    def _show(self, reading: Any, finished: Any) -> None:
        bar = self._bar
        if bar is None:
            bar = make_bar()(total=int(reading.total) or None, unit=self._unit)
        self._bar = None if finished else bar
        if reading.value is not None:
            figures = float(reading.value), float(reading.optimality)
            bar.set_postfix_str("value {:.6g}, optimality {:.1e}".format(*figures), refresh=False)
        bar.update(int(reading.done) - bar.n)
        if finished:
            bar.close()


def make_bar() -> Any:
    try:
        with warnings.catch_warnings():  # a notebook without widgets falls back to text
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it with pip install tqdm.") from error
    return tqdm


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
    ticker = Ticker(unit)

    def turn(pair: tuple[Any, Tree]) -> tuple[Any, Tree]:
        ticker.tick(pair[0], read(pair[1]), jnp.asarray(False))
        return pair[0] + 1, body(pair[1])

    count, end = lax.while_loop(lambda pair: running(pair[1]), turn, (jnp.int32(0), start))
    ticker.tick(count, read(end), jnp.asarray(True))
    return end
