"""Sets that the user describes by functions."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.arithmetic import Scalar, Vector, largest
from ..options import with_fields
from ..tracing.closures import Closed
from ..tracing.packing import Packed
from ..tracing.traced import Traced
from ..variables.layout import Layout
from ..variables.outputs import like_variables
from .base import AbstractSet, Projected, Violation
from .bounds import Bounds


def _packed_function(function: Any, name: str) -> Packed:
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is a {type(function).__name__}.")
    return Packed(function)


class _ByFunctions(AbstractSet):
    _is_polyhedral: ClassVar[bool] = False
    _takes_weights: ClassVar[bool] = False

    def _present(self, multiplier: Any, layout: Layout) -> Any:
        return layout.unflatten(multiplier, others=False)


class Projection(_ByFunctions):
    """The set onto which `fn(x)` is the Euclidean projection, such as one of Optax's.

    Second-order steps and derivatives use the derivative of `fn`. The multiplier is the normal
    vector, like `x`.
    """

    _function: Any

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self._function = _packed_function(fn, "Projection's fn")

    def _bind(self, layout: Layout, name: str) -> "Projection":
        traced = Traced(self._function.unpack(), (layout.example(),))
        return with_fields(self, _function=Packed(traced))

    def _trace(self, layout: Layout, x: Vector) -> "Projection":
        function = self._function.unpack()
        flat = lambda y: like_variables(function(layout.unflatten(y)), layout, "Projection's fn")
        return eqx.tree_at(lambda each: each._function, self, Closed(flat, x))

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        # The bounds are a set of their own beside this one.
        x = self._function(y)
        return Projected(x, weights * (y - x), weights * (y - x))

    def _violation(self, x: Vector) -> Violation:
        return Violation(largest(self._function(x) - x), largest(x))


class Oracle(_ByFunctions):
    """A set known only by inexact linear minimisation (Sartenaer 1993).

    The start must be feasible. Vectors are pytrees like `x`. The multiplier is minus the gradient.

    Args:
        linear: `linear(x, g, t)`, a step `s` with `x + s` in the set and `||s|| <= t`, that has a
            fixed share of the least possible `g . s`. With bounds, it also gets the keywords
            `lower` and `upper`, and must keep within them.
        restrict: `restrict(x, s)`, the longest multiple of `s`, up to `s` itself, that stays in
            the set.
    """

    _linear: Any
    _restrict: Any

    def __init__(self, linear: Callable[..., Any], restrict: Callable[[Any, Any], Any]) -> None:
        self._linear = _packed_function(linear, "Oracle's linear")
        self._restrict = _packed_function(restrict, "Oracle's restrict")

    def _traced(self, layout: Layout, bounded: bool) -> "Oracle":
        linear, x, names = self._linear.unpack(), layout.example(), ("lower", "upper") * bounded
        try:
            inspect.signature(linear).bind(x, x, x, **dict.fromkeys(names))
        except TypeError:
            raise TypeError(
                "Oracle's linear must take (x, g, t), and with bounds also the keywords lower and "
                "upper: the best step in the set alone says nothing of the best one within bounds."
            ) from None
        examples = (x, x, jax.ShapeDtypeStruct((), layout.dtype), dict.fromkeys(names, x))
        traced = Traced(
            lambda x, g, t, limits, linear: linear(x, g, t, **limits), examples, (linear,)
        )
        restrict = Traced(self._restrict.unpack(), (x, x))
        return with_fields(self, _linear=Packed(traced), _restrict=Packed(restrict))

    def _trace_within(self, layout: Layout, x: Vector, bounds: Bounds | None) -> "Oracle":
        linear, restrict, tree = self._linear.unpack(), self._restrict.unpack(), layout.unflatten
        limits = {} if bounds is None else {"lower": bounds.lower, "upper": bounds.upper}

        def flat_linear(x: Vector, gradient: Vector, length: Scalar) -> Vector:
            step = linear(tree(x), tree(gradient), length, jax.tree.map(tree, limits))
            return like_variables(step, layout, "Oracle's linear")

        def flat_restrict(x: Vector, step: Vector) -> Vector:
            return like_variables(restrict(tree(x), tree(step)), layout, "Oracle's restrict")

        functions = Closed(flat_linear, x, x, x[0]), Closed(flat_restrict, x, x)
        return eqx.tree_at(lambda each: (each._linear, each._restrict), self, functions)

    def _project(self, y: Vector, weights: Vector, bounds: Bounds) -> Projected:
        """Only for a start, which is taken to be in the set."""
        return Projected(bounds.clip(y), jnp.zeros_like(y), jnp.zeros_like(y))

    def _violation(self, x: Vector) -> Violation:
        return Violation(jnp.zeros_like(x[0]), largest(x))
