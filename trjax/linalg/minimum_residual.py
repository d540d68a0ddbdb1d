"""Solves with a symmetric operator that may be indefinite or singular, from its products."""

from typing import NamedTuple

import jax.numpy as jnp

from ..control import while_loop
from .arithmetic import Flag, Operator, Scalar, Vector, divide, dot, epsilon, largest, norm, select

_MOST_RUNS = 4


class _Refined(NamedTuple):
    solution: Vector
    residual: Vector
    runs: Scalar
    running: Flag


def minimum_residual(product: Operator, right: Vector) -> Vector:
    """MINRES (Paige and Saunders 1975). Its recurrence drifts from the true residual, so it runs
    again on that, while this helps."""
    unit = largest(right)
    right = divide(right, unit)
    enough = epsilon(right) ** 0.6 * norm(right)

    def refine(last: _Refined) -> _Refined:
        solution = last.solution + _run(product, last.residual)
        residual = right - product(solution)
        helped = (norm(residual) <= norm(last.residual) / 2) | (last.runs == 0)
        kept = select(helped, (solution, residual), last[:2])
        return _Refined(*kept, last.runs + 1, helped & (norm(residual) > enough))

    start = _Refined(jnp.zeros_like(right), right, jnp.zeros_like(unit, jnp.int32), unit != 0)
    running = lambda last: last.running & (last.runs < _MOST_RUNS)
    return unit * while_loop(running, refine, start).solution


class _Lanczos(NamedTuple):
    solution: Vector
    fallback: Vector  # the iterate nearest to a least-squares solution
    nearness: Scalar  # its ||A r|| / ||r||
    basis: tuple[Vector, Vector]  # this Lanczos vector and the last
    directions: tuple[Vector, Vector]
    coupling: Scalar  # the off-diagonal entry between the two Lanczos vectors
    cosines: tuple[Scalar, Scalar]  # of the last two Givens rotations
    sines: tuple[Scalar, Scalar]
    residual: Scalar
    size: Scalar  # an estimate of the operator's norm
    iterations: Scalar
    running: Flag


def _run(product: Operator, right: Vector) -> Vector:
    precision, length = epsilon(right), norm(right)
    most = precision**-0.85 * largest(right)

    def iterate(last: _Lanczos) -> _Lanczos:
        (vector, previous), (cosine, old_cosine) = last.basis, last.cosines
        sine, old_sine = last.sines
        image = product(vector) - last.coupling * previous
        diagonal = dot(vector, image)
        image -= diagonal * vector
        coupling = norm(image)
        size = jnp.maximum(last.size, jnp.abs(diagonal) + coupling)
        pivot = cosine * diagonal - old_cosine * sine * last.coupling
        above = sine * diagonal + old_cosine * cosine * last.coupling
        nearness = jnp.hypot(pivot, cosine * coupling)
        rotated = jnp.hypot(pivot, coupling)
        new_cosine, new_sine = divide(pivot, rotated), divide(coupling, rotated)
        newer, older = last.directions
        direction = divide(vector - above * newer - old_sine * last.coupling * older, rotated)
        residual = -new_sine * last.residual
        solution = last.solution + new_cosine * last.residual * direction
        fallback = jnp.where(nearness < last.nearness, last.solution, last.fallback)
        # If part of `right` lies in the null space, the iterates blow up once the rest is solved.
        singular = (nearness <= precision * size) | (largest(solution) * size > most)
        return _Lanczos(
            jnp.where(singular, fallback, solution),
            fallback,
            jnp.minimum(nearness, last.nearness),
            (divide(image, coupling), vector),
            (direction, newer),
            coupling,
            (new_cosine, cosine),
            (new_sine, sine),
            residual,
            size,
            last.iterations + 1,
            ~singular & (jnp.abs(residual) > precision**0.75 * length),
        )

    zeros, zero = jnp.zeros_like(right), jnp.zeros_like(length)
    start = _Lanczos(
        solution=zeros,
        fallback=zeros,
        nearness=zero + jnp.inf,
        basis=(divide(right, length), zeros),
        directions=(zeros, zeros),
        coupling=zero,
        cosines=(zero + 1, zero + 1),
        sines=(zero, zero),
        residual=length,
        size=zero,
        iterations=zero.astype(jnp.int32),
        running=length > 0,
    )
    limit = min(20 * len(right) + 100, 2**31 - 1)
    end = while_loop(lambda last: last.running & (last.iterations < limit), iterate, start)
    solved = norm(product(end.solution) - right) <= norm(product(end.fallback) - right) / 2
    return jnp.where(solved, end.solution, end.fallback)
