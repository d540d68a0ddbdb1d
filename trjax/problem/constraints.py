"""General constraints: as the user states them, and as rows of one flat function."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..linalg.arithmetic import Matrix, Scalar, Vector, largest
from ..sets.bounds import Bounds
from ..tracing.closures import Closed
from ..tracing.packing import Packed
from ..variables.layout import Layout, Leaf, real_vector
from ..variables.limits import check_order, fill_absent, read_limit, spread
from ..variables.outputs import describe
from .autodiff import Directions, jacobian
from .blackbox import boxes_in
from .functions import as_it_is_now, call_user, close, directions_of
from .implied import without_implied


class Constraint(eqx.Module):
    """Limits on the output of a function."""

    _function: Packed
    _limits: Any  # a pair, or None for an equality

    def _bind(self, args: tuple[Any, ...], layout: Layout, name: str) -> "Stated":
        return Stated(as_it_is_now(self._function.unpack(), args, layout, name), self._limits, name)


class Equality(Constraint):
    """The constraint `fn(x, *args) == 0`, on any pytree of arrays."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self._function, self._limits = _read_function(fn, "Equality"), None


class Inequality(Constraint):
    """The constraint `lower <= fn(x, *args) <= upper`, on any pytree of arrays.

    The limits are scalars, arrays or pytree prefixes of the output, and at least one is required.
    None or an infinity means no limit, and equal limits make an equality.
    """

    def __init__(
        self, fn: Callable[..., Any], *, lower: PyTree = None, upper: PyTree = None
    ) -> None:
        self._function = _read_function(fn, "Inequality")
        name = f"Inequality({_label(fn)})"
        if lower is None and upper is None:
            raise ValueError(f"{name} needs lower, upper or both. For fn <= 0, pass upper=0.")
        lower, upper = read_limit(lower), read_limit(upper)
        _check_plain_limits(lower, upper, name)
        self._limits = tuple(_as_data(limit, name) for limit in (lower, upper))


def _read_function(function: Any, kind: str) -> Packed:
    if not callable(function):
        raise TypeError(f"{kind} needs a function fn(x, *args), not a {type(function).__name__}.")
    return Packed(function)


def _label(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    return f"the lambda of line {function.__code__.co_firstlineno}" if name == "<lambda>" else name


def _as_data(limit: PyTree, name: str) -> PyTree:
    """Numbers become arrays, so that new limits need no new trace."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        if not isinstance(leaf, numbers.Number) and not hasattr(leaf, "__array__"):
            raise TypeError(f"The limits of {name} must be numbers or arrays, not {leaf!r}.")
        array = np.asarray(leaf)
        if array.dtype == object:
            return jax.tree.map(convert, array.tolist())
        return array.astype(float) if array.dtype.kind in "biu" else array

    return jax.tree.map(convert, limit)


def _check_plain_limits(lower: PyTree, upper: PyTree, name: str) -> None:
    """Limits with more structure can be matched only to the output. The solver checks those."""
    try:
        sides: Any = (fill_absent(lower, -np.inf), fill_absent(upper, np.inf))
        sides = tuple(np.broadcast_arrays(*map(np.asarray, sides)))
    except (TypeError, ValueError):
        return
    if all(side.dtype.kind in "iuf" for side in sides):
        check_order(sides[0], sides[1], f"In {name}, ")


class Stated(eqx.Module):
    """A constraint as it enters a compiled function."""

    call: Packed
    limits: Any
    name: str = eqx.field(static=True)


class Rows(eqx.Module):
    """All general constraints, as limits on one vector. Rows of an `Inequality` come first."""

    function: Closed
    limits: Bounds
    layouts: tuple[Layout, ...]  # of each constraint's output, in the user's order
    offsets: tuple[int, ...] = eqx.field(static=True)
    ranges: int = eqx.field(static=True)  # how many rows may be inequalities
    first: Directions = eqx.field(static=True)
    second: Directions = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.limits.lower)

    def values_and_jacobian(self, x: Vector) -> tuple[Vector, Matrix]:
        forward = self.first.forward and (len(x) <= len(self) or not self.first.reverse)
        values, columns, _ = jacobian(lambda x: (self.function(x), None), x, forward)
        return values, columns.T

    def violation(self, x: Vector) -> Scalar:
        values = self.function(x)
        return largest(values - self.limits.clip(values))

    def by_array(self, flat: Vector) -> list[Vector]:
        """A number for each row, split into the arrays that the constraints return."""
        order = np.argsort(self.offsets, kind="stable")
        sizes = [leaf.size for index in order for leaf in self.layouts[index].leaves]
        return jnp.split(flat, np.cumsum(sizes[:-1], dtype=int))

    def present(self, flat: Vector) -> list[PyTree]:
        """A number for each row, in the structure of each constraint's output."""
        pairs = zip(self.layouts, self.offsets, strict=True)
        return [layout.unflatten(flat[start : start + layout.size]) for layout, start in pairs]


def trace_rows(stated: list[Stated], layout: Layout, x: Vector) -> tuple[Rows, float]:
    """The rows, and the machine epsilon of the coarsest number among them."""
    order = sorted(range(len(stated)), key=lambda index: stated[index].limits is None)
    layouts: dict[int, Layout] = {}
    precisions = [layout.precision]

    def flat(layout: Layout, x: Vector) -> Vector:
        arrays = [x[:0]]
        for index in order:
            output = call_user(stated[index].call, layout, x)
            layouts[index] = _layout_of(output, x, stated[index].name)
            arrays.extend(jax.tree.leaves(output))
        floats = filter(eqx.is_inexact_array, arrays)
        precisions.extend(float(jnp.finfo(array.dtype).eps) for array in floats)
        return real_vector(arrays, x.dtype)

    function = close(flat, layout, x)
    sizes = [layouts[index].size for index in order]
    starts = dict(zip(order, np.cumsum([0, *sizes]).tolist(), strict=False))
    limits = [_spread_limits(stated[index], layouts[index]) for index in order]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *limits)
    if layout.has_only_groups and not boxes_in((function,)):  # which would pay for the probes
        function = close(without_implied(flat, joined, layout, x), layout, x)
    rows = Rows(
        function,
        joined,
        tuple(layouts[index] for index in range(len(stated))),
        tuple(starts[index] for index in range(len(stated))),
        sum(layouts[index].size for index in order if stated[index].limits is not None),
        *directions_of(function, function, x),
    )
    return rows, max(precisions)


def _layout_of(output: Any, x: Vector, name: str) -> Layout:
    nodes, structure = jax.tree.flatten(output)
    if not nodes or not all(map(eqx.is_array_like, nodes)):
        raise ValueError(
            f"{name} must return an array or a pytree of arrays, but it returned "
            f"{describe(output)}."
        )
    if any(jnp.issubdtype(jnp.result_type(node), jnp.bool_) for node in nodes):
        raise TypeError(
            f"{name} returns a comparison. Return the quantity itself, and give its limits as "
            "Inequality(fn, lower=..., upper=...)."
        )
    kind = lambda node: np.result_type(x.dtype, np.complex64) if jnp.iscomplexobj(node) else x.dtype
    leaves = tuple(Leaf(k, jnp.shape(x), kind(x), kind(x)) for k, x in enumerate(nodes))
    return Layout(structure, leaves, Packed([None] * len(nodes)))


def _spread_limits(stated: Stated, layout: Layout) -> Bounds:
    def side(limit: PyTree, label: str, absent: float) -> Vector:
        # A list of scalars is a vector, so its limits may be one.
        is_vector = len(layout.leaves) == layout.size and len(layout.leaves) > 1
        if is_vector and getattr(limit, "shape", None) == (layout.size,):
            return jnp.asarray(limit, layout.dtype)
        return spread(limit, layout, f"{stated.name}.{label}", absent, owner="its output")

    lower, upper = (0.0, 0.0) if stated.limits is None else stated.limits
    return Bounds(side(lower, "lower", -np.inf), side(upper, "upper", np.inf))
