"""A Krylov step that goes on along the boundary (Gould, Lucidi, Roma and Toint 1999)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..control import loop
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Vector,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    norm,
    select,
)
from ..linalg.quadratic import Quadratic
from .base import Request, Step
from .cg import CG, KrylovStep
from .exact import Exact

_BASIS = 10


class _Cycle(NamedTuple):
    found: Step
    previous: Vector
    running: Flag


class Lanczos(KrylovStep):
    """Conjugate gradients that, at the boundary, go on to minimise along it.

    There it solves the subproblem exactly in a Krylov subspace of ten vectors, restarted from the
    last two steps. So its memory is fixed, and the region keeps its shape under a preconditioner.
    The arguments are those of `CG`.
    """

    def _solve(self, quadratic: Quadratic, request: Request) -> Step:
        found = CG(max_iterations=self.max_iterations)._solve(quadratic, request)
        precondition = request.precondition or (lambda vector: vector)
        size = min(_BASIS, len(found.step) + 1)
        exact = Exact(jnp.zeros_like(request.radius))

        def cycle(last: _Cycle) -> _Cycle:
            step = last.found.step
            slope = quadratic.gradient + quadratic.product(step)
            shift = jnp.maximum(-divide(dot(slope, step), dot(step, step)), 0)
            residual = slope + shift * step
            running = norm(residual) > 0.1 * request.residual
            shifted = lambda vector: quadratic.product(vector) + shift * vector
            seeds = (step, last.previous, precondition(residual))
            basis, matrix = _subspace(shifted, precondition, seeds, size + 1)
            # Slots without a vector get positive curvature and no slope, and so stay at zero.
            empty = jnp.sum(basis**2, axis=1) < 0.5
            matrix += jnp.diag(jnp.where(empty, largest(matrix), -shift))
            small = Quadratic(matmul(basis, quadratic.gradient), (matrix + matrix.T) / 2)
            best = exact._solve(small, request._replace(wanted=last.running, shift=shift))
            gain = last.found.value - best.value
            # Its residual is not known to be small, so even a short step is not called interior.
            better = last.found._replace(step=matmul(best.step, basis), value=best.value)
            running &= gain > 1e-6 * jnp.abs(best.value)
            return _Cycle(select(gain > 0, better, last.found), step, running)

        running = request.wanted & ~found.interior
        start = _Cycle(found, jnp.zeros_like(found.step), running)
        cycles = -(-min(self._limit(len(found.step)), 100) // size) + 1
        return loop(lambda last: last.running, cycle, start, cycles).found


def _subspace(
    product: Operator, precondition: Operator, seeds: tuple[Vector, ...], size: int
) -> tuple[Array, Matrix]:
    """An orthonormal basis of the seeds and the last one's Krylov space, and the operator in it."""
    first = jnp.stack(seeds)

    def extend(index: Array, carry: tuple[Array, Matrix, Vector]) -> tuple[Array, Matrix, Vector]:
        basis, matrix, vector = carry
        vector = jnp.where(index < len(first), first[jnp.minimum(index, len(first) - 1)], vector)
        vector = divide(vector, largest(vector))
        for _ in range(2):  # once is not enough in floating point
            vector -= matmul(matmul(basis, vector), basis)
        length = norm(vector)
        vector = divide(vector, jnp.where(length > epsilon(vector) ** 0.75, length, 0))
        basis, image = basis.at[index].set(vector), product(vector)
        row = matmul(basis, image)
        return basis, matrix.at[index].set(row).at[:, index].set(row), precondition(image)

    zeros = lambda *shape: jnp.zeros_like(first, shape=shape)
    start = (zeros(size, first.shape[1]), zeros(size, size), first[0])
    return lax.fori_loop(0, size, extend, start)[:2]
