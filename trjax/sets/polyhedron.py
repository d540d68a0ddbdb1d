"""Linear equalities and inequalities."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from ..linalg.active_set import nearest_point
from ..linalg.arithmetic import Matrix, Vector, divide, largest, matmul, norm
from ..linalg.row_space import independent_row_space
from ..options import check_dense_size, is_traced, real_array
from ..variables.layout import Layout
from ..variables.limits import check_order, fill_absent
from .base import AbstractSet, Projected, Violation
from .bounds import Bounds


class Polyhedron(AbstractSet):
    """The points with `lower <= A @ x <= upper`, over the flattened variables.

    A row with equal sides is an equality, and None or an infinity means no limit. Rows may repeat
    or be redundant. The multiplier has an entry for each row.
    """

    A: Matrix
    lower: Vector
    upper: Vector

    def __init__(self, A: ArrayLike, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise ValueError("Polyhedron needs lower, upper or both.")
        matrix = real_array(A, "Polyhedron's A")
        self.A = matrix[None] if matrix.ndim == 1 else matrix
        if self.A.ndim != 2:
            raise ValueError(f"Polyhedron's A must be a matrix, but has shape {matrix.shape}.")
        self.lower = self._side(lower, "lower", -np.inf)
        self.upper = self._side(upper, "upper", np.inf)
        check_order(self.lower, self.upper, "Polyhedron's ")

    def _side(self, side: Any, name: str, absent: float) -> Any:
        side = real_array(fill_absent(side, absent), f"Polyhedron's {name}")
        if side.shape not in ((), (1,), self.A.shape[:1]):
            raise ValueError(
                f"Polyhedron's {name} has shape {side.shape}, but A has {len(self.A)} rows."
            )
        return (jnp if is_traced(side) else np).broadcast_to(side, self.A.shape[:1])

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield abs(self.A) < np.inf, "a finite A"
        ordered = self.lower <= self.upper
        yield ordered & (self.lower < np.inf) & (self.upper > -np.inf), "lower <= upper"

    def _bind(self, layout: Layout, name: str) -> "Polyhedron":
        if self.A.shape[1] != layout.size:
            raise ValueError(
                f"{name} has a matrix A with {self.A.shape[1]} columns, but x0 has "
                f"{layout.size} variables."
            )
        check_dense_size(
            sum(self.A.shape), "sets.Polyhedron", "Give its projection to trjax.sets.Projection."
        )
        return self

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        scale, count = jnp.sqrt(weights), len(self.A)
        scale /= lax.stop_gradient(jnp.max(scale))
        unit = divide(1.0, jax.vmap(norm)(lax.stop_gradient(self.A / scale)), otherwise=1.0)
        matrix = unit[:, None] * self.A / scale
        lower = jnp.concatenate([self.lower, bounds.lower])
        upper = jnp.concatenate([self.upper, bounds.upper])
        factors = jnp.concatenate([unit, scale])
        _, sides = nearest_point(scale * y, matrix, factors * lower, factors * upper)

        # With the active rows known, the projection is a smooth function of all its data.
        limits = jnp.where(sides > 0, upper, jnp.where(sides < 0, lower, 0))
        free = sides[count:] == 0
        x = jnp.where(free, y, limits[count:])
        rows, used = _first_true(sides[:count] != 0, min(count, len(y)))
        space = independent_row_space(jnp.where(used[:, None] & free, matrix[rows], 0), used)
        total = jnp.zeros_like(used, y.dtype)
        for _ in range(2):  # the second pass removes the rounding error of a distant y
            excess = jnp.where(used, (unit * (matmul(self.A, x) - limits[:count]))[rows], 0)
            move = matmul(space.weights, excess)
            x, total = x - jnp.where(free, matmul(move, space.basis), 0) / scale, total + move
        scaled = matmul(total, space.weights) * lax.stop_gradient(jnp.max(weights))
        multiplier = unit * jnp.zeros_like(unit).at[rows].add(jnp.where(used, scaled, 0))
        return Projected(bounds.clip(x), multiplier, matmul(multiplier, self.A))

    def _conditions(self, x: Vector) -> tuple[Vector, Bounds]:
        return matmul(self.A, x), Bounds(self.lower, self.upper)

    def _violation(self, x: Vector) -> Violation:
        values, sizes = matmul(self.A, x), matmul(jnp.abs(self.A), jnp.abs(x))
        # A variable that should be zero carries the rounding errors of the others.
        sizes += jnp.max(jnp.abs(self.A), axis=1) * largest(x)
        return Violation(jnp.maximum(values - self.upper, self.lower - values), sizes)


def _first_true(flags: Bool[Array, " m"], most: int) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """The places of the first true flags, and which of those exist. A sort would cost more."""
    places = jnp.sum(jnp.cumsum(flags) <= jnp.arange(most)[:, None], axis=1)
    return jnp.minimum(places, len(flags) - 1), places < len(flags)
