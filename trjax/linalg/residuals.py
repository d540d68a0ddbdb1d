"""Generalised conjugate residuals (Eisenstat, Elman and Schultz 1983), to mend a rough solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..control import while_loop
from .arithmetic import Flag, Operator, Vector, divide, dot, largest, norm


class Effort(NamedTuple):
    tolerance: float  # of the residual, beside the right side
    least_gain: float  # it stops at a direction that meets less than this share of the residual
    memory: int
    iterations: int


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    earlier: tuple[tuple[Vector, Vector], ...]  # directions, and their orthonormal images
    count: Any
    running: Flag


def conjugate_residuals(
    product: Operator, rough: Operator, right: Vector, effort: Effort
) -> Vector:
    unit = largest(right)
    right = divide(right, unit)

    def iterate(last: _Search) -> _Search:
        direction = rough(last.residual)
        image = product(direction)
        for old, its_image in last.earlier:
            share = dot(its_image, image)
            direction, image = direction - share * old, image - share * its_image
        scale = divide(1.0, norm(image))
        direction, image = scale * direction, scale * image
        length = dot(image, last.residual)
        gains = (jnp.abs(length) > effort.least_gain * norm(last.residual)) | (last.count == 0)
        residual = last.residual - length * image
        return _Search(
            jnp.where(gains, last.solution + length * direction, last.solution),
            residual,
            ((direction, image), *last.earlier[:-1]),
            last.count + 1,
            gains & (norm(residual) > effort.tolerance * norm(right)),
        )

    zeros, count = jnp.zeros_like(right), jnp.zeros((), jnp.int32)
    start = _Search(zeros, right, ((zeros, zeros),) * effort.memory, count, unit != 0)
    running = lambda last: last.running & (last.count < effort.iterations)
    return unit * while_loop(running, iterate, start).solution
