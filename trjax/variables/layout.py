"""The map between the user's pytree of variables and one flat real vector."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arrays import is_masked, read_leaves
from ..linalg.arithmetic import Vector
from ..options import is_traced, usual_promotion
from ..tracing.packing import Packed, is_module
from ..tracing.widening import is_half
from .charts import Chart, Charts
from .groups import geometry_of, is_curved
from .manifold import Geometry, Manifold, NeedsEntries
from .nnx import without_statistics


class Leaf(NamedTuple):
    """Where one array of variables sits among the leaves, and its type."""

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype  # in which it is computed
    stored: np.dtype  # the user's, which may be narrower
    is_curved: bool = False  # it is on a manifold, and `shape` is that of its steps

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)


class Layout(eqx.Module):
    """Everything about a start except the values of its flat variables."""

    structure: Any = eqx.field(static=True)
    leaves: tuple[Leaf, ...] = eqx.field(static=True)
    others: Packed  # every leaf, with None for the variables
    # One of each for every curved leaf.
    geometries: tuple[Geometry, ...] = ()
    charts: Charts | None = None

    @property
    def dtype(self) -> np.dtype:
        return max((np.finfo(leaf.dtype).dtype for leaf in self.leaves), key=lambda d: d.itemsize)

    @property
    def precision(self) -> float:
        """The machine epsilon of the coarsest variable."""
        return max(float(np.finfo(leaf.dtype).eps) for leaf in self.leaves)

    @property
    def is_widened(self) -> bool:
        return any(leaf.stored != leaf.dtype for leaf in self.leaves)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def has_only_groups(self) -> bool:
        """Whether it has variables on manifolds, and all of those are jaxlie's."""
        kinds = [each.node.node_data()[0] for each in self.geometries]
        return bool(kinds) and not any(issubclass(kind, Manifold) for kind in kinds)

    def on_entries(self) -> "Layout":
        """With the array in each curved leaf as plain variables."""
        nodes, leaves = [0] * self.structure.num_leaves, list(self.leaves)
        curved = (index for index, leaf in enumerate(self.leaves) if leaf.is_curved)
        for index, geometry in zip(curved, self.geometries, strict=True):
            leaf = leaves[index]
            nodes[leaf.position] = geometry.node.unflatten([0])
            leaves[index] = leaf._replace(shape=leaf.shape[:-1] + geometry.shape, is_curved=False)
        structure = jax.tree.structure(self.structure.unflatten(nodes))
        return Layout(structure, tuple(leaves), self.others)

    def example(self) -> PyTree:
        """The user's pytree, with only the shapes of the variables."""
        nodes, geometries = self.others.unpack(), iter(self.geometries)
        for leaf in self.leaves:
            nodes[leaf.position] = jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
            if leaf.is_curved:
                geometry = next(geometries)
                points = jax.ShapeDtypeStruct(leaf.shape[:-1] + geometry.shape, leaf.dtype)
                nodes[leaf.position] = geometry.node.unflatten([points])
        return jax.tree.unflatten(self.structure, nodes)

    def flatten(self, tree: PyTree) -> Vector:
        nodes = self.structure.flatten_up_to(tree)
        arrays = [jnp.asarray(nodes[leaf.position], leaf.dtype) for leaf in self.leaves]
        return real_vector(arrays, self.dtype)

    def present(self, flat: Float[Array, "*batch n"], others: bool = True) -> PyTree:
        """`unflatten`, in the user's own dtypes."""
        return self._as_stored().unflatten(flat, others)

    def present_points(self, flat: Float[Array, "*batch n"]) -> PyTree:
        """`present` without the other leaves, but with points on the manifolds."""
        return self._as_stored()._tree(flat, False, Chart.point)

    def present_limit(self, flat: Vector, absent: float) -> PyTree:
        """`unflatten` for a bound, which is `absent` on every entry of a point on a manifold."""
        return self._tree(flat, True, lambda chart, *_: jnp.full_like(chart.centre, absent))

    def unflatten(self, flat: Float[Array, "*batch n"], others: bool = True) -> PyTree:
        """The user's pytree. Without `others`, `flat` is a direction or a number for each variable:
        leaves that are no variables become None, and a curved one is an array like its steps."""
        return self._tree(flat, others, Chart.point if others else None)

    def refuse_manifolds(self, name: str, advice: str = "") -> None:
        if self.geometries:
            kind = self.geometries[0].node.node_data()[0].__name__
            raise NeedsEntries(
                f"{name} cannot be used with variables on a manifold, but x0 holds one ({kind}). "
                f"{advice}".strip()
            )

    def in_charts(self, charts: Charts | None) -> "Layout":
        return self if charts is None else dataclasses.replace(self, charts=charts)

    def moved_to(self, x: Vector, exactly: bool = False) -> "Layout":
        """With charts that are centred at or near `x`, in which `x` is the same point."""
        move = Chart.centred_at if exactly else Chart.moved_to
        parts = (part for leaf, part in self._parts(x) if leaf.is_curved)
        return self.in_charts(tuple(map(move, self.charts or (), self.geometries, parts)))

    def anchored(self) -> "Layout":
        return self.in_charts(tuple(map(Chart.anchored, self.charts or (), self.geometries)))

    def anchor(self) -> Vector:
        """The charts' anchors, with zeros for the other variables."""
        charts = iter(self.charts or ())
        part = lambda leaf: next(charts).anchor if leaf.is_curved else np.zeros(leaf.size)
        return real_vector(list(map(part, self.leaves)), self.dtype)

    def _as_stored(self) -> "Layout":
        leaves = tuple(leaf._replace(dtype=leaf.stored) for leaf in self.leaves)
        return dataclasses.replace(self, leaves=leaves)

    def _tree(self, flat: Array, others: bool, point: Callable[..., Array] | None) -> PyTree:
        nodes = self.others.unpack() if others else [None] * self.structure.num_leaves
        curved = zip(self.charts or (), self.geometries, strict=True)
        for leaf, part in self._parts(flat):
            if leaf.is_curved and point is not None:
                chart, geometry = next(curved)
                points = point(chart, geometry, part).astype(leaf.dtype)
                nodes[leaf.position] = geometry.node.unflatten([points])
            else:
                nodes[leaf.position] = part.astype(leaf.dtype)
        return jax.tree.unflatten(self.structure, nodes)

    def _parts(self, flat: Float[Array, "*batch n"]) -> Iterator[tuple[Leaf, Array]]:
        batch, start = flat.shape[:-1], 0
        for leaf in self.leaves:
            part = flat if leaf.size == flat.shape[-1] else flat[..., start : start + leaf.size]
            if leaf.is_complex:
                part = jax.lax.complex(part[..., 0::2], part[..., 1::2])
            yield leaf, part.reshape(batch + leaf.shape)
            start += leaf.size


def real_vector(arrays: list[Any], dtype: np.dtype) -> Vector:
    """All entries in one vector, each complex one as its real and then its imaginary part."""
    parts = [jnp.asarray(array) for array in arrays]
    parts = [jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z for z in parts]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


class Start(eqx.Module):
    """A start as it enters the compiled solver."""

    layout: Layout
    arrays: tuple[Any, ...]

    def vector(self) -> Vector:
        return real_vector(list(self.arrays), self.layout.dtype)


def read_start(x0: PyTree, groups: bool = True) -> Start:
    """Decide which leaves of `x0` are variables, and of which dtype. Without `groups`, the entries
    of jaxlie's groups are plain variables."""
    if any(map(is_masked, jax.tree.leaves(x0))):
        raise ValueError("x0 has masked entries, but every variable needs a start.")
    is_whole = lambda node: is_module(node) or _is_numbers(node)
    tree = jax.tree.map(_stack_numbers, read_leaves(x0), is_leaf=is_whole)
    # Inside a module, integers and Python numbers are sizes and settings.
    roles = without_statistics(x0, jax.tree.map(_mark_variables, tree, is_leaf=is_module))
    structure: Any
    is_point = is_curved if groups else lambda node: isinstance(node, Manifold)
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_point)
    marks = (any(jax.tree.leaves(role)) for role in structure.flatten_up_to(roles))
    positions = [index for index, is_variable in enumerate(marks) if is_variable]
    curved = {position: nodes[position] for position in positions if is_curved(nodes[position])}
    for position, node in curved.items():
        nodes[position] = jax.tree.leaves(node)[0]
    if sum(np.size(nodes[position]) for position in positions) == 0:
        raise ValueError(
            "x0 holds no variables. It needs at least one number or non-empty array "
            f"(in an Equinox module, a floating-point array), but is {x0!r}."
        )
    default = _default_dtype([nodes[position] for position in positions])
    leaves: list[Leaf] = []
    arrays: list[Any] = []
    for position in positions:
        node, stored = nodes[position], _leaf_dtype(nodes[position], default)
        dtype = np.dtype(np.float32) if is_half(stored) else stored
        leaves.append(Leaf(position, np.shape(node), dtype, stored))
        if isinstance(node, jax.Array):
            # A weak type and a strong one would compile apart.
            exact = node.dtype == dtype and not _is_weak(node)
            arrays.append(node if exact else node.astype(dtype))
        else:
            arrays.append(np.asarray(node, dtype))
        nodes[position] = None
    start = Start(Layout(structure, tuple(leaves), Packed(nodes)), tuple(arrays))
    return _on_manifolds(start, curved) if curved else start


def _on_manifolds(start: Start, curved: dict[int, Any]) -> Start:
    """With coordinates in place of the arrays of the `curved` nodes, which are by position."""
    leaves, arrays, geometries, charts = list(start.layout.leaves), list(start.arrays), [], []
    for index, leaf in enumerate(leaves):
        if leaf.position in curved:
            geometries.append(geometry_of(curved[leaf.position], leaf.dtype))
            charts.append(_first_chart(geometries[-1], arrays[index], start.layout.dtype))
            arrays[index] = charts[-1].anchor
            leaves[index] = leaf._replace(shape=arrays[index].shape, is_curved=True)
    parts = tuple(leaves), start.layout.others, tuple(geometries), tuple(charts)
    return Start(Layout(start.layout.structure, *parts), tuple(arrays))


@functools.partial(jax.jit, static_argnums=2)
@usual_promotion()
def _first_chart(geometry: Geometry, points: Array, dtype: np.dtype) -> Chart:
    return Chart(geometry.normalise(points), jnp.zeros((), dtype)).anchored(geometry)


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a list or tuple of plain numbers, or a rectangular nest of such lists."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(each, numbers.Number) or _is_traced_number(each) for each in node):
        return True
    rows = all(type(each) is list and _is_numbers(each) for each in node)
    return rows and len({jnp.shape(_stack_numbers(each)) for each in node}) == 1


def _is_traced_number(node: Any) -> bool:
    """Whether `node` is what `jax.jit` makes of a Python number."""
    return isinstance(node, jax.core.Tracer) and node.ndim == 0 and _is_weak(node)


def _stack_numbers(node: Any) -> Any:
    if _is_numbers(node):
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)
    is_table = hasattr(node, "__array__") and not eqx.is_array(node)
    return np.asarray(node) if is_table else node


def _mark_variables(node: Any) -> Any:
    if is_module(node):
        return jax.tree.map(eqx.is_inexact_array, node)
    if eqx.is_array(node):
        return bool(jnp.issubdtype(node.dtype, jnp.number))
    return isinstance(node, numbers.Number) and not isinstance(node, bool)


def _is_weak(node: Any) -> bool:
    return not eqx.is_array(node) or getattr(node, "weak_type", False)


def _is_typed(node: Any) -> bool:
    return not _is_weak(node) and bool(jnp.issubdtype(node.dtype, jnp.inexact))


def _default_dtype(nodes: list[Any]) -> np.dtype:
    """The dtype of Python numbers and integers: that of the other variables, if there are any."""
    typed = [jnp.finfo(node.dtype).dtype for node in nodes if _is_typed(node)]
    return max(typed, key=lambda dtype: dtype.itemsize, default=np.dtype(float))


def _leaf_dtype(node: Any, default: np.dtype) -> np.dtype:
    if _is_typed(node):
        default = node.dtype
    elif np.iscomplexobj(node):
        default = np.result_type(default, np.complex64)
    return np.dtype(jax.dtypes.canonicalize_dtype(default))
