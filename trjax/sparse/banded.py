"""L D L^T without pivoting for banded and arrow-shaped matrices, in plain JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ..hints import SUITS_KERNEL
from ..linalg.arithmetic import Vector
from .matrix import Pattern, Symmetric, take
from .ordering import Band

_SHORT = 64  # columns; XLA is slow at a longer loop of small steps

# A column holds its diagonal entry, those in the band below it, and those in the border.
Columns = Float[Array, "places segments entries"]


class Banded:
    """A factor holds the columns of L, with D on the diagonal: the segments', then the border's."""

    is_portable = True
    softness = 0.8  # the regularisation of a constraint's pivot, as a power of the precision
    least_softness = 0.85  # the same where the matrix is equilibrated

    def __init__(self, pattern: Pattern, band: Band) -> None:
        self.band, size = band, pattern.shape[0]
        (length, count), extra = band.nodes.shape, len(band.border)
        order = np.r_[band.nodes.ravel(), band.border]
        self._order, self._places = order, np.argsort(order, kind="stable")[:size].astype(np.int32)

        def sources(own: np.ndarray, others: np.ndarray) -> np.ndarray:
            """Among the diagonal, a one for padding, and the entries below."""
            low, high = np.minimum(own[..., None], others), np.maximum(own[..., None], others)
            found = np.where(high < size, pattern.find(high, low), len(pattern))
            return np.concatenate([own[..., None], size + 1 + found], axis=-1).astype(np.int32)

        def following(nodes: np.ndarray, width: int) -> np.ndarray:
            padded = np.pad(nodes, [(0, width), (0, 0)], constant_values=size)
            return np.stack([padded[k + 1 :][: len(nodes)] for k in range(width)], axis=-1)

        border = np.broadcast_to(band.border, (length, count, extra))
        self._columns = sources(band.nodes, np.dstack([following(band.nodes, band.width), border]))
        self._corner = sources(band.border[:, None], following(band.border[:, None], extra or 1))

    def describe(self) -> str:
        border = f" and a border of {len(self.band.border)}" if len(self.band.border) else ""
        return f"a band of width {self.band.width}{border}, factorised in JAX"

    def factorise(self, matrix: Symmetric) -> Any:
        one = jnp.ones_like(matrix.diagonal, shape=1)
        entries = jnp.concatenate([matrix.diagonal, one, matrix.below.values])
        columns = take(entries, self._columns)
        columns = checkpoint_name(columns, SUITS_KERNEL) if len(columns) > _SHORT else columns
        columns, update = _factorise(columns, self.band.width)
        if not (extra := len(self.band.border)):
            return (columns,)
        rows = np.arange(extra)[:, None] + np.arange(extra + 1)
        places = np.where(rows < extra, rows * extra + np.arange(extra)[:, None], extra**2)
        corner = take(entries, self._corner) - take(update.ravel(), places)[:, None]
        return columns, _factorise(corner, extra)[0]

    def pivots(self, factor: Any) -> Vector:
        return take(jnp.concatenate([each[..., 0].ravel() for each in factor]), self._places)

    def solve(self, factor: Any, right: Vector) -> Vector:
        band, right = self.band, take(right, self._order)
        inner, border = right[: band.nodes.size].reshape(band.nodes.shape), right[band.nodes.size :]
        inner, update = _forward(factor[0], inner, band.width)
        if extra := len(border):
            halfway = _forward(factor[1], (border - update)[:, None], extra)[0]
            border = _backward(factor[1], halfway, border[:0])[:, 0]
        return take(jnp.append(_backward(factor[0], inner, border), border), self._places)


def _shifted(window: Array, width: int, axis: int) -> Array:
    """The window of the next column: the first place leaves, and an empty one joins the band."""
    _, band, border = jnp.split(window, [1, width], axis)
    empty = jnp.zeros_like(lax.slice_in_dim(window, 0, 1, axis=axis))
    return jnp.concatenate([band, empty, border], axis)


def _over_segments(step: Any, start: Array, inputs: Any, reverse: bool = False) -> Any:
    count = jax.tree.leaves(inputs)[0].shape[1]
    return lax.scan(jax.vmap(step), lax.broadcast(start, (count,)), inputs, reverse=reverse)


def _factorise(columns: Columns, width: int) -> tuple[Columns, Array]:
    """Also what the Schur complement subtracts from the border's own block."""

    def eliminate(update: Array, column: Vector) -> tuple[Array, Vector]:
        pivot, update = column[0] - update[0, 0], _shifted(update, width, 1)
        column = column[1:] - update[0]
        factors = column * (1 / pivot)
        return _shifted(update, width, 0) + factors[:, None] * column, jnp.append(pivot, factors)

    start = jnp.zeros_like(columns, shape=(columns.shape[-1] - 1,) * 2)
    update, columns = _over_segments(eliminate, start, columns)
    return columns, jnp.sum(update[:, width:, width:], axis=0)


def _forward(columns: Columns, right: Array, width: int) -> tuple[Array, Vector]:
    def substitute(update: Vector, row: tuple[Vector, Array]) -> tuple[Vector, Array]:
        found = row[1] - update[0]
        return _shifted(update, width, 0) + row[0][1:] * found, found / row[0][0]

    update, found = _over_segments(substitute, jnp.zeros_like(columns[0, 0, 1:]), (columns, right))
    return found, jnp.sum(update[:, width:], axis=0)


def _backward(columns: Columns, right: Array, border: Vector) -> Array:
    width = columns.shape[-1] - 1 - len(border)

    def substitute(known: Vector, row: tuple[Vector, Array]) -> tuple[Vector, Array]:
        # Reversed, the sum waits for the newest entry only at its end.
        found = row[1] - jnp.sum((row[0][1:] * jnp.append(known, border))[::-1])
        return jnp.append(found, known[:-1]), found

    return _over_segments(substitute, jnp.zeros_like(right, shape=width), (columns, right), True)[1]
