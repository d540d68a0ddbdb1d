"""Products at full precision, and arithmetic that makes no NaN in values or derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

Vector = Float[Array, " n"]
Matrix = Float[Array, "rows columns"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Operator = Callable[[Vector], Vector]
Tree = TypeVar("Tree")

# Up to this size, plain arithmetic that the compiler can fuse beats a call to a library.
LARGEST_SMALL = 32


def dot(left: Vector, right: Vector) -> Scalar:
    return jnp.sum(left * right)


def matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def times(matrix: Any, right: Array) -> Array:
    """`matmul`, in operations that XLA can fuse if the arrays are small."""
    if not hasattr(matrix, "ndim"):  # it is sparse
        return matrix.times(right)
    if right.ndim == 2 and len(right) <= LARGEST_SMALL >= len(matrix) * right.shape[1]:
        return jnp.sum(matrix[:, None] * right.T, axis=-1)
    if right.ndim == 1 and matrix.size <= 2 * LARGEST_SMALL:
        return jnp.sum(matrix * right, axis=-1)
    return matmul(matrix, right)


def diagonal_of(matrix: Matrix) -> Vector:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def mirrored(matrix: Matrix) -> Matrix:
    """A symmetric matrix, from one triangle if it is small: the other is then never computed."""
    if len(matrix) > LARGEST_SMALL:
        return matrix
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def entry(array: Array, index: ArrayLike) -> Array:
    """`array[index]`, for an index known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def tiny(like: Array) -> float:
    """The smallest normal number of `like`'s dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def huge(like: Array) -> float:
    """A finite stand-in for infinity, with room for a few additions."""
    return float(jnp.finfo(like.dtype).max) / 1024


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero."""
    usable = denominator != 0
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def root(square: Array) -> Array:
    """The square root, with value and derivative zero at and below zero."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)


def norm(vector: Vector) -> Scalar:
    return root(dot(vector, vector))


def largest(values: Array) -> Scalar:
    """The infinity norm."""
    return jnp.max(jnp.abs(values), initial=0)


def all_finite(tree: object) -> Flag:
    finite = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        finite &= jnp.all(jnp.isfinite(leaf))
    return finite


def finite_part(array: Array) -> Array:
    """With zeros for the rest. Curvature can be infinite at a minimiser, as x^1.5's is at zero."""
    return jnp.where(jnp.isfinite(array), array, 0)


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(
        lambda left, right: left if left is right else jnp.where(condition, left, right),
        if_true,
        if_false,
    )


def first_of(conditions: Sequence[Array], choices: Sequence[Any], otherwise: Any = 0) -> Array:
    """`jnp.select`, which fails under a `vmap` over a mesh's explicit axis."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        otherwise = jnp.where(condition, choice, otherwise)
    return otherwise


def distance_to_sphere(point: Vector, direction: Vector, radius: ArrayLike) -> Scalar:
    """The t >= 0 at which `point + t * direction` leaves the ball that holds `point`."""
    along = dot(point, direction)
    square = dot(direction, direction)
    room = jnp.maximum(radius**2 - dot(point, point), 0)
    spread = root(along**2 + square * room)
    # Of the two forms of the root, take the one without cancellation.
    return jnp.where(along > 0, divide(room, along + spread), divide(spread - along, square))
