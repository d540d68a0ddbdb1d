"""The ratio of actual to predicted decrease, and the radius that follows from it."""

from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, huge, select
from ...radius import AbstractRadius, Trial
from .constants import MOST_REJECTIONS, RATIO_LIMIT
from .progress import Progress


def reduction_ratio(actual: Scalar, predicted: Scalar, finite: Flag, clips: bool = True) -> Scalar:
    """Always finite. It rejects a trial that is not `finite`, or that promised no decrease."""
    usable = finite & (predicted > 0)
    predicted = jnp.where(usable, predicted, 0)
    limit = (RATIO_LIMIT if clips else huge(actual) ** 0.5) * predicted
    return divide(jnp.clip(jnp.where(usable, actual, 0), -limit, limit), predicted, -RATIO_LIMIT)


def pushed(newest: Any, window: Any) -> Vector:
    """`window` with `newest` in front, and without its oldest row."""
    return jnp.concatenate([newest[None], window])[:-1]


def next_radius(
    rule: AbstractRadius, trial: Trial, carry: Any, progress: Progress, most: float, halves: bool
) -> tuple[Scalar, Any, Progress]:
    """No rule can try a rejected step again. If it `halves`, any rejection at least halves it."""
    radius, carry = rule.update(trial, carry)
    limit = select(halves or ~(radius < trial.length), trial.length / 2, trial.length)
    radius = jnp.minimum(radius, jnp.where(trial.accepted, most, limit)).astype(trial.radius.dtype)
    if not halves:  # the limit on rejections in a row assumes that they do
        counted = jnp.where(radius > trial.length / 2, MOST_REJECTIONS // 2, MOST_REJECTIONS)
        progress = progress._replace(rejections=jnp.minimum(progress.rejections, counted))
    return radius, carry, progress
