"""An objective that knows its elements. The elements' axis comes last, where it vectorises."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..linalg.quadratic import Operator
from ..tracing.closures import Closed
from ..variables.layout import Layout
from .autodiff import Directions
from .objective import Objective, Plain
from .separable import Elements, Separable

Entries = Float[Array, "variables elements"]
Hessians = Float[Array, "variables variables elements"]

# An element's Hessian with more rows than this costs more than the products that it saves.
_WIDEST_STORED = 32


class _Element(Objective):
    function: Closed
    data: Any

    def programs(self) -> tuple[Closed, ...]:
        return (self.function,)

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return self.function(x, self.data), None


class Group(eqx.Module):
    function: Closed  # of one element's flat variables and its data
    columns: Int[Array, "variables elements"]  # positions in the flat x
    data: Any

    def gather(self, vector: Vector) -> Entries:
        return vector.at[self.columns].get(mode="clip", wrap_negative_indices=False)

    def scatter(self, total: Vector, entries: Entries, combine: str = "add") -> Vector:
        update = getattr(total.at[self.columns], combine)
        return update(entries, mode="clip", wrap_negative_indices=False)


def times_each(hessians: Hessians, entries: Entries) -> Entries:
    if len(entries) > 8:
        return jnp.sum(hessians * entries, axis=1)
    # Written out, the sum fuses with the gather before it.
    return sum(
        (hessians[:, j] * entries[j] for j in range(1, len(entries))), hessians[:, 0] * entries[0]
    )


def diagonals(hessians: Hessians) -> Entries:
    return jnp.diagonal(hessians).T


class Partitioned(Plain):
    groups: tuple[Group, ...]
    in_range: Flag  # its indices are

    def each_element(
        self, group: Group, x: Vector, apply: Callable[[Objective, Vector], Any]
    ) -> Any:
        one = lambda x, data: apply(_Element(self.first, self.second, group.function, data), x)
        return jax.vmap(one, (1, 0), -1)(group.gather(x), group.data)

    def assemble(self, parts: Sequence[Entries], like: Vector) -> Vector:
        total = jnp.zeros_like(like)
        for group, entries in zip(self.groups, parts, strict=True):
            total = group.scatter(total, entries)
        return total

    def product(self, hessians: Sequence[Hessians], vector: Vector) -> Vector:
        pairs = zip(self.groups, hessians, strict=True)
        return self.assemble(
            [times_each(each, group.gather(vector)) for group, each in pairs], vector
        )

    @property
    def knows_diagonal(self) -> bool:
        return all(len(group.columns) <= _WIDEST_STORED for group in self.groups)

    def hessian_diagonal(self, x: Vector) -> Vector:
        return self.assemble([jnp.abs(diagonals(each)) for each in self._hessians(x)], x)

    def hessian_operator(self, x: Vector) -> Operator:
        if not self.knows_diagonal:
            return super().hessian_operator(x)
        hessians = self._hessians(x)
        return lambda vector: self.product(hessians, vector)

    def _hessians(self, x: Vector) -> list[Hessians]:
        hessian = lambda element, x: element.expansion(x)[2]
        return [self.each_element(group, x, hessian) for group in self.groups]


def partition(
    separable: Separable,
    whole: Closed,
    directions: tuple[Directions, Directions],
    layout: Layout,
) -> Partitioned:
    """`layout` is that of one real array, and `whole` is the traced sum."""
    length, *rest = layout.leaves[0].shape
    width = math.prod(rest)

    def flatten(group: Elements) -> Group:
        indices = jnp.asarray(group.indices)
        columns = indices[..., None] * width + jnp.arange(width, dtype=indices.dtype)
        columns = columns.reshape(len(indices), -1).T
        data = jax.tree.map(jnp.asarray, group.data)

        def element(x: Vector, data: Any) -> Scalar:
            return group._element(x.reshape(*indices.shape[1:], *rest), data, ())[0].astype(x.dtype)

        examples = jnp.zeros(len(columns), layout.dtype), jax.tree.map(lambda leaf: leaf[0], data)
        return Group(Closed(element, *examples), columns, data)

    in_range = [jnp.all((each.indices >= 0) & (each.indices < length)) for each in separable.groups]
    groups = tuple(map(flatten, separable.groups))
    return Partitioned(*directions, whole, groups, jnp.all(jnp.stack(in_range)))
