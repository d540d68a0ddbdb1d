"""Variables that move by a retraction."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..arrays import read_array
from ..linalg.arithmetic import divide, epsilon, norm, times
from ..options import is_traced, whole_number
from ..tracing.narrowing import warn
from ..tracing.traced import Traced
from ..tracing.varying import axes_of, hidden, restored

Points = Float[Array, "*batch point"]
Steps = Float[Array, "*batch tangent"]

_NEAR = 0.1  # the share of a point's size, and of a step's length, within which a chart serves


class NeedsEntries(ValueError):
    """Something cannot be used with a variable on a manifold."""


def warn_of_entries(reason: str) -> None:
    warn(
        f"{reason}, so the entries of jaxlie's groups are taken as plain numbers. They will not "
        "stay normalised, unless your problem keeps them so. To do this without a warning, pass "
        "the group's array, and make the group inside your function.",
        UserWarning,
    )


class Manifold(eqx.Module):
    """A variable that moves by `retract`, such as a unit vector. It may be anywhere in `x0`.

    The function gets a `Manifold` in its place, and so does `solution.x`. Read `.point` from them.

    Args:
        point: the start.
        retract: `retract(point, step)` is the point that a vector of `tangent_size` numbers leads
            to. A zero step stays at the point, and the derivatives there must be finite.
        tangent_size: the degrees of freedom of one point.
        ndim: how many last axes make one point. Those before them are a batch, over which
            `retract` is mapped.
    """

    point: Array
    retract: Callable[[Array, Array], Array] = eqx.field(static=True)
    tangent_size: int = eqx.field(static=True)
    ndim: int = eqx.field(static=True)

    def __init__(
        self,
        point: ArrayLike,
        retract: Callable[[Array, Array], Array],
        tangent_size: int,
        *,
        ndim: int = 1,
    ) -> None:
        if not callable(retract):
            raise TypeError(f"retract must be a function retract(point, step), not {retract!r}.")
        array = jnp.asarray(point) if is_traced(point) else read_array(point)
        self.point = array.astype(float) if array.dtype.kind in "biu" else array
        self.retract, self.ndim = retract, whole_number(ndim, "ndim", 0)
        self.tangent_size = whole_number(tangent_size, "tangent_size", 1)


class Geometry(eqx.Module):
    """How the points of one leaf move. Every method takes any batch axes."""

    node: Any = eqx.field(static=True)  # the structure of the user's object around its array
    shape: tuple[int, ...] = eqx.field(static=True)  # of one point
    tangent_size: int = eqx.field(static=True)

    @abc.abstractmethod
    def retract(self, points: Points, steps: Steps) -> Points: ...

    @abc.abstractmethod
    def normalise(self, points: Points) -> Points: ...

    @abc.abstractmethod
    def sizes(self, points: Points) -> Steps:
        """For each coordinate of a step, a length whose rounding error is that of the point."""

    def leaves_chart(self, points: Points, steps: Steps) -> Bool[Array, "*batch"] | bool:
        """Whether the point that a step reaches needs a chart of its own."""
        return True


class Retraction(Geometry):
    """That of a user's function."""

    function: Traced

    def __init__(
        self, node: Any, retract: Any, shape: tuple[int, ...], tangent_size: int, dtype: np.dtype
    ) -> None:
        self.node, self.shape, self.tangent_size = node, shape, tangent_size
        if tangent_size > np.prod(shape):
            raise ValueError(
                f"A Manifold's tangent_size is {tangent_size}, which is more than the entries of "
                f"one point, of shape {shape}. If a point has more axes, pass ndim."
            )

        def checked(point: Array, step: Array) -> Array:
            moved = retract(point, step)
            if not eqx.is_array(moved) or moved.shape != shape:
                raise ValueError(
                    f"A Manifold's retract must return an array like the point, of shape {shape}, "
                    f"but it returned {getattr(moved, 'shape', type(moved).__name__)}."
                )
            return moved.astype(dtype)

        examples = (jax.ShapeDtypeStruct(each, dtype) for each in (shape, (tangent_size,)))
        self.function = Traced(checked, tuple(examples))

    def retract(self, points: Points, steps: Steps) -> Points:
        return self._mapped(self.function, points, steps)

    def normalise(self, points: Points) -> Points:
        return self._mapped(lambda point: self.function(point, self._zero(point)), points)

    def sizes(self, points: Points) -> Steps:
        def sizes(point: Array) -> Array:
            return divide(norm(point.ravel()), jax.vmap(norm, 1)(self._basis(point)), 1.0)

        return self._mapped(sizes, points)

    def leaves_chart(self, points: Points, steps: Steps) -> Bool[Array, "*batch"]:
        """Only a long step does. A sphere has no continuous basis, and if the answer lay where the
        basis jumps, gradients from the charts of neighbouring points could not be compared."""

        def is_long(point: Array, step: Array) -> Array:
            move, size = (self.function(point, step) - point).ravel(), norm(point.ravel())
            straight = times(self._basis(point), step)
            bends = norm(move - straight) > _NEAR * norm(straight) + epsilon(point) ** 0.75 * size
            return bends | (norm(move) > _NEAR * size)

        return self._mapped(is_long, points, steps)

    def _zero(self, point: Array) -> Array:
        return jnp.zeros_like(point, shape=self.tangent_size)

    def _basis(self, point: Array) -> Float[Array, "entries tangent"]:
        return jax.jacfwd(lambda step: self.function(point, step).ravel())(self._zero(point))

    def _mapped(self, function: Callable[..., Any], points: Points, *rest: Array) -> Any:
        axes = range(points.ndim - len(self.shape))
        mapped = functools.reduce(lambda inner, _: jax.vmap(inner), axes, function)
        # Under `shard_map`, the function was traced for inputs that are the same on all devices.
        varying = frozenset().union(*(axes_of(jax.typeof(each)) for each in (points, *rest)))
        if not varying:
            return mapped(points, *rest)
        return restored(mapped(*hidden((points, *rest), varying)), varying)
