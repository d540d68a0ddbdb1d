"""What the transformations around `trjax.optax.trust_region` ask of it.

Its step comes from the loss, so it can follow a mask, but no other change to the gradient.
"""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..linalg.arithmetic import Vector, divide, dot, largest
from ..variables.layout import Layout, Leaf, real_vector

Mask = Bool[Array, " n"]

_CHANGED = (
    "A transformation before trust_region changed the gradient, as weight decay, accumulation or "
    "momentum does. trust_region takes its step from value_fn alone, and would ignore that. Put "
    "penalties and all of the data in value_fn, and limit the step with max_radius."
)
# An entry's last update: too small to show; to be applied; masked after trust_region; or before.
_UNSEEN, _EXPECTED, _MASKED_LATER, _MASKED_EARLIER = range(4)


def refuse_accumulation(wrapper: type) -> None:
    """Its mean gradient can look like a clipped one, so only the call stack shows it."""
    frame = inspect.currentframe()
    while frame := frame.f_back:  # type: ignore[union-attr]
        is_update = frame.f_code.co_name == "update"
        if is_update and isinstance(frame.f_locals.get("self"), wrapper):
            raise TypeError(
                "optax.MultiSteps accumulates gradients, but trust_region takes its step from "
                "value_fn, which sees only the last minibatch. Leave it out, and let value_fn "
                "average over the minibatches, with jax.lax.map if memory is short."
            )


def read_mask(frozen: PyTree, params: PyTree, layout: Layout) -> list[Any]:
    """A flag, or an array of them, for each leaf of variables."""
    mask = frozen(params) if callable(frozen) and not isinstance(frozen, type(params)) else frozen
    spread = lambda flag, part: jax.tree.map(lambda _: False if flag is None else flag, part)
    is_none = lambda node: node is None
    try:
        flags = jax.tree.leaves(jax.tree.map(spread, mask, params, is_leaf=is_none))
        picked = [(jnp.asarray(flags[leaf.position]), leaf.shape) for leaf in layout.leaves]
        if all(flag.dtype == bool for flag, _ in picked):
            return [jnp.broadcast_to(flag, shape) for flag, shape in picked]
        reason = "it holds other values"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise ValueError(f"frozen must be a pytree prefix of the parameters, of booleans: {reason}")


def read_updates(updates: PyTree, layout: Layout) -> list[Any] | None:
    """An array or None for each leaf of variables; None if they are not like the parameters."""
    if updates is None:
        return None
    try:
        nodes = layout.structure.flatten_up_to(updates)
    except (TypeError, ValueError):
        return None
    found = [nodes[leaf.position] for leaf in layout.leaves]
    fits = lambda x, leaf: x is None or (eqx.is_array_like(x) and np.shape(x) == leaf.shape)
    return found if all(map(fits, found, layout.leaves)) else None


def as_vector(arrays: list[Any], layout: Layout) -> Vector:
    def typed(array: Any, leaf: Leaf) -> Array:
        array = jnp.broadcast_to(0.0 if array is None else array, leaf.shape)
        both = leaf.is_complex and array.dtype == bool  # a flag counts for both parts
        return array.astype(leaf.dtype) * (1 + 1j if both else 1)

    return real_vector(list(map(typed, arrays, layout.leaves)), layout.dtype)


def zeroed(updates: Any, original: Any, gradient: Vector, layout: Layout, marks: Array) -> Mask:
    """The entries that an earlier mask has set to zero. `marks` are those of `LastUpdate`."""
    given = as_vector(updates, layout)
    ends = np.cumsum([leaf.size for leaf in layout.leaves])[:-1]
    whole = [jnp.broadcast_to(jnp.all(x == 0), x.shape) for x in jnp.split(given, ends)]
    # Nothing but zeros says nothing new, unless they differ from `grad`.
    meant = jnp.any(given != 0) | (original is not None and jnp.any(as_vector(original, layout)))
    found = jnp.concatenate(whole) | ((given == 0) & (gradient != 0))
    return jnp.where(meant, found, marks == _MASKED_EARLIER)


def checked(x: Vector, given: Vector, original: Vector, masks: bool, precision: float) -> Vector:
    """`x`, if the updates are only the gradient clipped, scaled or, if it `masks`, masked."""
    counts = jnp.isfinite(given) & jnp.isfinite(original) & ((given != 0) | (not masks))
    given, original = jnp.where(counts, given, 0), jnp.where(counts, original, 0)
    slack = precision**0.5 * largest(original)
    same_sign = jnp.sign(given) == jnp.sign(original)
    clipped = (jnp.abs(given - original) <= slack) | (same_sign & (abs(given) <= abs(original)))
    given, original = divide(given, largest(given)), divide(original, largest(original))
    scaled = (largest(given - original) <= precision**0.5) | (dot(given, given) == 0)
    return eqx.error_if(x, ~(jnp.all(clipped) | scaled), _CHANGED)


class LastUpdate(NamedTuple):
    """A later mask shows only in the next parameters: an entry that was to move has stayed.

    Such an entry is then held, with a small update that shows whether the mask is still there.
    """

    before: Vector
    marks: Int[Array, " n"]

    @classmethod
    def start(cls, x: Vector) -> "LastUpdate":
        return cls(jnp.zeros_like(x), jnp.zeros(x.shape, jnp.int8))

    def held(self, x: Vector) -> Mask:
        stayed = x == self.before
        was_applied = jnp.any((self.marks == _EXPECTED) & ~stayed)
        return stayed & ((self.marks == _MASKED_LATER) | ((self.marks == _EXPECTED) & was_applied))

    @classmethod
    def after(
        cls, x: Vector, change: Vector, held: Mask, masked: Mask, precision: float
    ) -> "LastUpdate":
        visible = jnp.abs(change) > least_visible(x, precision)
        marks = jnp.where(visible, jnp.where(held, _MASKED_LATER, _EXPECTED), _UNSEEN)
        return cls(x, jnp.where(masked, _MASKED_EARLIER, marks).astype(jnp.int8))


def least_visible(x: Vector, precision: float) -> Vector:
    """A change that rounding would keep, even after a small learning rate."""
    return precision**0.5 * (jnp.abs(x) + precision**0.5)
