"""jaxlie's rotations and poses, which move by T exp(step), as in `jaxlie.manifold.rplus`.

The exponentials are written here, since jaxlie's series for SE3 has a wrong second derivative at
zero, where every derivative of a solve is taken.
"""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .manifold import Geometry, Manifold, Points, Retraction, Steps

_SMALL, _TERMS = 1e-2, 5  # a squared angle, below which so many terms of a series are exact


def is_curved(node: Any) -> bool:
    jaxlie: Any = sys.modules.get("jaxlie")  # a group cannot exist before its library is imported
    return isinstance(node, (Manifold, getattr(jaxlie, "MatrixLieGroup", ())))


def geometry_of(node: Any, dtype: np.dtype) -> Geometry:
    """For a `node` that `is_curved`."""
    (array, *more), structure = jax.tree.flatten(node)
    name, shape = type(node).__name__, np.shape(array)
    if more or dtype.kind == "c":
        raise TypeError(f"A {name} in x0 must hold one real array.")
    if isinstance(node, Manifold):
        if len(shape) < node.ndim:
            raise ValueError(f"A Manifold has ndim={node.ndim}, but its point has shape {shape}.")
        own = shape[len(shape) - node.ndim :]
        return Retraction(structure, node.retract, own, node.tangent_size, dtype)
    if shape[-1:] != (own := (node.parameters_dim,)):
        raise ValueError(
            f"The last axis of a {name} must have length {own[0]}, but its shape in x0 is {shape}."
        )
    for known, kind in (("SO2", Planar), ("SE2", Planar), ("SO3", Spatial), ("SE3", Spatial)):
        if isinstance(node, getattr(sys.modules["jaxlie"], known)):
            return kind(structure, own, node.tangent_dim)
    group = lambda point: jax.tree.unflatten(structure, [point])
    plus = lambda point, step: (group(point) @ node.exp(step)).parameters()
    return Retraction(structure, plus, own, node.tangent_dim, dtype)


class _Rigid(Geometry):
    """A point is a rotation and then any translation. In a step, the translation comes first."""

    def retract(self, points: Points, steps: Steps) -> Points:
        rotation, place = self._split(jnp.unstack(points, axis=-1))
        step = jnp.unstack(steps, axis=-1)
        return jnp.stack(self._move(rotation, place, step[len(place) :], step[: len(place)]), -1)

    def normalise(self, points: Points) -> Points:
        rotation, place = self._split(jnp.unstack(points, axis=-1))
        length = jnp.sqrt(_square(rotation))
        return jnp.stack([*(each / length for each in rotation), *place], -1)

    def sizes(self, points: Points) -> Steps:
        rotation, place = self._split(jnp.unstack(points, axis=-1))
        angles = [jnp.ones_like(rotation[0])] * (self.tangent_size - len(place))
        return jnp.stack([jnp.sqrt(_square(place))] * len(place) + angles, -1)

    def _split(self, entries: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def _move(self, rotation: Any, place: Any, turn: Any, shift: Any) -> list[Array]:
        raise NotImplementedError


class Planar(_Rigid):
    def _split(self, entries: Any) -> tuple[Any, Any]:
        return entries[:2], entries[2:]

    def _move(self, rotation: Any, place: Any, turn: Any, shift: Any) -> list[Array]:
        cosine, sine, _ = _coefficients(turn[0] ** 2)
        half = cosine, sine * turn[0]
        halfway = _complex_product(rotation, half)
        chord = _complex_product(halfway, [2 * sine * each for each in shift]) if place else ()
        return [*_complex_product(halfway, half), *map(jnp.add, place, chord)]


class Spatial(_Rigid):
    def _split(self, entries: Any) -> tuple[Any, Any]:
        return entries[:4], entries[4:]

    def _move(self, rotation: Any, place: Any, turn: Any, shift: Any) -> list[Array]:
        (real, *axis), (cosine, sine, remainder) = rotation, _coefficients(_square(turn))
        turned = [real * cosine - sine * sum(map(jnp.multiply, axis, turn))]
        parts = zip(axis, turn, _cross(axis, turn), strict=True)
        turned += [cosine * a + sine * (real * b + c) for a, b, c in parts]
        if not place:
            return turned
        chord = _with_crosses(shift, turn, 2 * sine**2, remainder)
        return [*turned, *map(jnp.add, place, _with_crosses(chord, axis, 2 * real, 2))]


def _coefficients(square: Array) -> tuple[Array, Array, Array]:
    """cos(a / 2), sin(a / 2) / a and (a - sin(a)) / a^3, for the angle a with this square."""
    is_small = square < _SMALL
    small, large = jnp.where(is_small, square, 0), jnp.where(is_small, 1, square)
    angle = jnp.sqrt(large)
    cosine, sine = jnp.cos(angle / 2), jnp.sin(angle / 2) / angle
    return (
        jnp.where(is_small, _series(small / 4, 0), cosine),
        jnp.where(is_small, _series(small / 4, 1) / 2, sine),
        jnp.where(is_small, _series(small, 3), (1 - 2 * sine * cosine) / large),
    )


def _series(square: Array, first: int) -> Any:
    """The sum of (-square)^k / (2 k + first)!."""
    total: Any = 0.0
    for k in reversed(range(_TERMS)):
        total = 1 / math.factorial(2 * k + first) - square * total
    return total


def _square(entries: Any) -> Any:
    return sum((each * each for each in entries), 0.0)


def _complex_product(a: Any, b: Any) -> list[Array]:
    return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]


def _cross(a: Any, b: Any) -> list[Array]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _with_crosses(vector: Any, axis: Any, first: Any, second: Any) -> list[Array]:
    """(I + first K + second K^2) vector, where K is the cross product with `axis`."""
    once = _cross(axis, vector)
    parts = zip(vector, once, _cross(axis, once), strict=True)
    return [a + first * b + second * c for a, b, c in parts]
