"""Quasi-Newton models, which learn curvature from changes of the gradient."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Vector,
    diagonal_of,
    divide,
    dot,
    epsilon,
    finite_part,
    matmul,
    norm,
    root,
    select,
    times,
)
from ..linalg.cholesky import cholesky
from ..linalg.curvature import Products
from ..options import real_scalar, whole_number, with_fields
from ..problem.problem import FlatProblem
from .base import AbstractModel, Move

PROBES = 4


class _Secant(AbstractModel):
    initial: Any = None
    _damps: bool = eqx.field(static=True, default=True, repr=False)

    def __init__(self, *, initial: ArrayLike | None = None) -> None:
        self.initial = None if initial is None else real_scalar(initial, "initial")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"

    def _as_printed(self) -> Self:
        """From the identity, and skipping the pairs whose curvature is not positive."""
        initial = real_scalar(1.0, "initial") if self.initial is None else self.initial
        return with_fields(self, initial=initial, _damps=False)

    def _first_diagonal(self, x: Vector, gradient: Vector) -> Vector:
        """A guess that makes the first step as long as x, in units read off the start."""
        if self.initial is not None:
            return jnp.full_like(x, self.initial)
        work = divide(dot(jnp.abs(gradient), jnp.abs(x)), jnp.sum(x != 0, dtype=x.dtype))
        sizes = jnp.where(
            x != 0, jnp.abs(x), divide(jnp.where(work > 0, work, 1), jnp.abs(gradient))
        )
        logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
        middle = divide(jnp.sum(logs), jnp.sum(sizes > 0, dtype=x.dtype))
        # Sizes near the typical one say nothing about units. Near is a factor of 90 in float64,
        # and of 7 in float32, which could not recover from a worse guess.
        offsets, near = jnp.where(sizes > 0, logs - middle, 0), -math.log(epsilon(x)) / 8
        unit = jnp.exp(offsets - jnp.clip(offsets, -near, near))
        curvature = divide(norm(unit * gradient), norm(x / unit), norm(unit * gradient))
        return jnp.where(curvature > 0, curvature, 1) / unit**2


def measured_terms(
    problem: FlatProblem, x: Vector, gradient: Vector, diagonal: Vector
) -> Callable[[Vector, Scalar], Vector]:
    """`Local.terms`, from `PROBES` more gradients."""
    length = 4 * problem.precision**0.5
    angles = np.arange(1, len(x) + 1) ** 1.5
    signs = np.sign(np.cos(2.4 * angles))
    # Opposite signs, so that one probe of each variable points away from its bound.
    probes = signs * np.stack([1 + np.sin(angles) / 2, np.cos(angles) / 2 - 1])

    def terms(size: Vector, height: Scalar) -> Vector:
        def measure(stiffness: Vector, _: None) -> tuple[Vector, Vector]:
            reach = size + divide(root(height), root(stiffness))
            if problem.black_boxes:  # far away one may raise an error, where JAX would give NaN
                reach = jnp.minimum(reach, jnp.maximum(size, 1) / length**0.5)
            points = jax.vmap(problem.project)(x + length * reach * probes.astype(x.dtype))
            changes = jnp.abs(jax.lax.map(problem.objective.gradient, points) - gradient)
            measured = jnp.max(finite_part(changes), axis=0) / length
            curvature = divide(measured, reach)
            own = curvature * size + root(curvature) * root(height)
            found = jnp.where(reach > 0, jnp.minimum(measured, own), measured)
            return jnp.maximum(stiffness, curvature), found

        # A model that is far too stiff would pass any gradient, so measure. One that is too soft
        # makes the probes reach too far, so measure again with the curvature that they found.
        return jax.lax.scan(measure, diagonal, length=2)[1][-1]

    return terms


def _rescaling(diagonal: Vector, step: Vector, change: Vector) -> Scalar:
    """The factor that fits `diagonal` to a pair (Shanno and Phua 1978), or 1 if none does."""
    slope = dot(step, change)
    return jnp.where(slope > 0, divide(dot(divide(change, diagonal), change), slope), 1)


def damped(step: Vector, change: Vector, image: Vector) -> Vector:
    """`change`, moved towards the model's `image` of the step until its curvature is positive.

    This is Powell's damping (1978), applied only where the plain update would fail.
    """
    slope, curvature = dot(step, change), dot(step, image)
    share = divide(0.8 * curvature, curvature - slope)
    return jnp.where(
        slope > epsilon(step) ** 0.5 * curvature, change, image + share * (change - image)
    )


class _Dense(NamedTuple):
    matrix: Matrix
    guessed: Flag  # no pair has set its size yet


class DenseSecant(_Secant):
    def init(self, x: Vector, gradient: Vector) -> _Dense:
        first = jnp.eye(len(x), dtype=x.dtype) * self._first_diagonal(x, gradient)
        return _Dense(first, jnp.asarray(self.initial is None))

    def update(self, memory: _Dense, move: Move) -> _Dense:
        factor = _rescaling(diagonal_of(memory.matrix), move.step, move.gradient_change)
        matrix, usable = self._learn(jnp.where(memory.guessed, factor, 1) * memory.matrix, move)
        return select(usable, _Dense(matrix, jnp.zeros_like(memory.guessed)), memory)

    def curvature(self, objective: Any, x: Vector, memory: _Dense) -> Matrix:
        return memory.matrix

    @abc.abstractmethod
    def _learn(self, matrix: Matrix, move: Move) -> tuple[Matrix, Flag]:
        """The updated matrix, and whether to use it."""


def _outer_over(vector: Vector, denominator: Scalar) -> Matrix:
    half = divide(vector, root(jnp.abs(denominator)))
    return jnp.sign(denominator) * half[:, None] * half


def bfgs_update(matrix: Matrix, step: Vector, change: Vector, damps: bool = True) -> Matrix:
    image = times(matrix, step)
    change = damped(step, change, image) if damps else change
    return matrix + _outer_over(change, dot(step, change)) - _outer_over(image, dot(step, image))


class BFGS(DenseSecant):
    """A dense, positive definite model from first derivatives.

    Args:
        initial: the first model, as a multiple of the identity. By default the first step sets it.
    """

    def _learn(self, matrix: Matrix, move: Move) -> tuple[Matrix, Flag]:
        usable = move.accepted & (self._damps | (dot(move.step, move.gradient_change) > 0))
        return bfgs_update(matrix, move.step, move.gradient_change, self._damps), usable


class SR1(DenseSecant):
    """A dense model from first derivatives, which may be indefinite and learns from rejections.

    Args:
        initial: the first model, as a multiple of the identity. By default the first step sets it.
    """

    def _learn(self, matrix: Matrix, move: Move) -> tuple[Matrix, Flag]:
        error = move.gradient_change - times(matrix, move.step)
        overlap = dot(error, move.step)
        scale = root(jnp.abs(diagonal_of(matrix)))
        sizes = norm(divide(error, scale)) * norm(scale * move.step)
        safe = jnp.abs(overlap) > epsilon(overlap) ** 0.5 * sizes
        return matrix + _outer_over(error, jnp.where(safe, overlap, 0)), jnp.asarray(True)


class _Pairs(NamedTuple):
    steps: Array  # oldest first, and scaled so that step . change = 1; zero if unused
    changes: Array
    diagonal: Vector


def _updated_diagonal(diagonal: Vector, step: Vector, change: Vector) -> Vector:
    """The diagonal of a BFGS update of the rescaled `diagonal` (Gilbert and Lemaréchal 1989)."""
    diagonal *= _rescaling(diagonal, step, change)
    shares = divide(diagonal * step**2, dot(diagonal * step, step))
    return diagonal * jnp.maximum(1 - shares, epsilon(step)) + change**2


class LBFGS(_Secant):
    """BFGS from the last few steps, with no dense matrix (Byrd, Nocedal and Schnabel 1994).

    Args:
        memory: how many steps it keeps.
        initial: the first model, as a multiple of the identity. Every step adapts it.
    """

    memory: int = eqx.field(static=True, default=10)

    def __init__(self, memory: int = 10, *, initial: ArrayLike | None = None) -> None:
        super().__init__(initial=initial)
        self.memory = whole_number(memory, "memory", 1)

    def init(self, x: Vector, gradient: Vector) -> _Pairs:
        rows = jnp.zeros_like(x, shape=(self.memory, len(x)))
        return _Pairs(rows, rows, self._first_diagonal(x, gradient))

    def update(self, memory: _Pairs, move: Move) -> _Pairs:
        step, change = move.step, move.gradient_change
        if self._damps:
            change = damped(step, change, LBFGS.curvature(self, None, move.x, memory)(step))
        unit = divide(1.0, root(dot(step, change)))
        learnt = _Pairs(
            jnp.concatenate([memory.steps[1:], unit * step[None]]),
            jnp.concatenate([memory.changes[1:], unit * change[None]]),
            _updated_diagonal(memory.diagonal, unit * step, unit * change),
        )
        return select(move.accepted & (unit > 0), learnt, memory)

    def curvature(self, objective: Any, x: Vector, memory: _Pairs) -> Operator:
        steps, changes, diagonal = memory
        below = jnp.tril(matmul(steps, changes.T), -1)
        middle = matmul(steps * diagonal, steps.T) + matmul(below, below.T)
        unit = divide(1.0, root(diagonal_of(middle)))
        identity = jnp.eye(self.memory, dtype=bool)
        factor = cholesky(jnp.where(identity, 1 + 8 * epsilon(unit), unit[:, None] * middle * unit))
        removed = factor.forward(unit[:, None] * (steps * diagonal + matmul(below, changes)))
        removed = jnp.where(factor.definite, removed, 0)

        def product(vector: Vector) -> Vector:
            added = matmul(matmul(changes, vector), changes)
            return diagonal * vector + added - matmul(matmul(removed, vector), removed)

        return Products(product, diagonal)
