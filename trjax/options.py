"""Numeric options: array leaves, checked at once if concrete and by the solver if traced."""

import contextlib
import copy
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .arrays import read_array

Tree = TypeVar("Tree")

# Beyond this many variables and constraints, a dense matrix takes gigabytes and minutes.
DENSE_LIMIT = 10_000
# Up to these sizes the defaults are dense. General constraints make matrix-free methods converge
# slowly, so with them the dense ones pay for longer.
LARGEST_DENSE_DEFAULT = 300
LARGEST_DENSE_WITH_ROWS = 1000
_WIDEST_REPR, _MOST_SHOWN = 80, 10  # in characters, and in entries of an array


def check_dense_size(size: int, method: str, advice: str) -> None:
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{method} forms dense matrices, and refuses more than {DENSE_LIMIT:,} variables plus "
            f"constraints; this problem has {size:,}. {advice}"
        )


def default_platform() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def real_array(value: Any, name: str) -> Any:
    """`value` as a floating-point array. Concrete numbers stay in NumPy, where checks see them."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(read_array(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, but got {value!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def real_scalar(value: Any, name: str) -> Any:
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}. "
            "To give each lane its own, use jax.vmap."
        )
    return array


def whole_number(value: Any, name: str, least: int) -> int:
    """An option that fixes a shape."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} fixes a shape, so it must be a Python integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def step_count(value: Any, name: str) -> Any:
    """A limit on steps or evaluations, as an int32. It may be traced, or infinite."""
    library: Any = jnp if is_traced(value) else np
    limit = library.asarray(value)
    whole = library is np and limit.dtype.kind == "f" and np.all(limit == np.floor(limit))
    if limit.ndim or not (whole or limit.dtype.kind in "iu"):
        raise TypeError(f"{name} must be one integer, but is {value!r}.")
    require(limit >= 0, f"{name} must not be negative.")
    return library.asarray(library.minimum(limit, 2**31 - 1), np.int32)


def require(holds: Any, message: str) -> None:
    """Raise if a condition is known to fail. A traced one is left to the solver."""
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)


class Checked(eqx.Module):
    """A module whose options have allowed ranges."""

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        """Each condition on the options, and its wording."""
        return iter(())

    def _owner(self) -> str:
        """The name under which users give the options."""
        return type(self).__name__

    def _name_in_states(self) -> str:
        """That by which a stored state knows its solver."""
        return self._owner()

    def _arguments(self) -> dict[str, Any]:
        """Its options, by their names in its constructor."""
        found: dict[str, Any] = {}
        for field in filter(lambda field: field.repr, dataclasses.fields(self)):
            value = getattr(self, field.name, None)
            is_group = isinstance(value, Checked) and value._owner() == self._owner()
            found |= value._arguments() if is_group else {field.name.lstrip("_"): value}  # type: ignore[union-attr]
        return found

    def __repr__(self) -> str:
        """As a call of its constructor, without the options that are at their defaults."""
        defaults, options = inspect.signature(type(self).__init__).parameters, []
        for name, value in self._arguments().items():
            usual = "None", _shown(getattr(defaults.get(name), "default", None))
            if (text := _shown(value)) not in usual:
                options.append(f"{name}={text}")
        module = re.match(r"trjax\.((cauchy|models|radius|steps)\.)", type(self).__module__)
        name = (module[1] if module else "") + self._owner()
        line = f"{name}({', '.join(options)})"
        lines = "".join(textwrap.indent(f"{each},\n", "    ") for each in options)
        return line if len(line) <= _WIDEST_REPR and "\n" not in line else f"{name}(\n{lines})"

    def _with_traced_code(self, layout: Any, args: tuple[Any, ...]) -> Any:
        """With any function of the user's traced as it is now, for variables of this layout."""
        return self

    def __check_init__(self) -> None:
        for holds, wording in self._requirements():
            require(holds, f"{self._owner()} needs {wording}.")


def _shown(value: Any) -> str:
    value = value.unpack() if hasattr(value, "unpack") else value  # a user's function
    if eqx.is_array(value) and not is_traced(value) and value.size <= _MOST_SHOWN:
        value = value.tolist()
    return repr(value) if isinstance(value, Checked) else eqx.tree_pformat(value)


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy with other fields. Unlike `eqx.tree_at`, it can change static ones."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def options_hold(tree: object) -> Array:
    """Whether every requirement of every `Checked` module in `tree` is met."""
    valid = jnp.asarray(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            for holds, _ in node._requirements():
                valid &= jnp.all(holds)
            valid &= options_hold(eqx.tree_flatten_one_level(node)[0])
    return valid


def cast_options(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give the floating-point options of the `Checked` modules in `tree` the variables' dtype."""

    def cast(node: Any) -> Any:
        if isinstance(node, Checked):
            children, structure = eqx.tree_flatten_one_level(node)
            return jax.tree.unflatten(structure, cast_options(children, dtype))
        is_real = isinstance(node, float) or (eqx.is_array(node) and node.dtype.kind == "f")
        return jnp.asarray(node, dtype) if is_real else node

    # Other modules are users' functions, whose data must keep its precision.
    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Trace under JAX's default rules of promotion, whatever stricter ones the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
