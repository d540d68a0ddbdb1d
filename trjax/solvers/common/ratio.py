"""The ratio of actual to predicted decrease, and the radius that follows from it."""

from typing import Any

import jax.numpy as jnp

from ...linalg.arithmetic import Flag, Scalar, Vector, divide, huge
from ...radius import AbstractRadius, Trial
from .constants import RATIO_LIMIT


def reduction_ratio(actual: Scalar, predicted: Scalar, finite: Flag, clips: bool = True) -> Scalar:
    """Always finite. It rejects a trial that is not `finite`, or that promised no decrease."""
    usable = finite & (predicted > 0)
    predicted = jnp.where(usable, predicted, 0)
    limit = (RATIO_LIMIT if clips else huge(actual) ** 0.5) * predicted
    return divide(jnp.clip(jnp.where(usable, actual, 0), -limit, limit), predicted, -RATIO_LIMIT)


def pushed(newest: Any, window: Any) -> Vector:
    """`window` with `newest` in front, and without its oldest row."""
    return jnp.concatenate([newest[None], window])[:-1]


def next_radius(rule: AbstractRadius, trial: Trial, carry: Any, most: float) -> tuple[Scalar, Any]:
    """A rejection at least halves the step, so that no rule can try the same one twice."""
    radius, carry = rule.update(trial, carry)
    radius = jnp.minimum(radius, jnp.where(trial.accepted, most, trial.length / 2))
    return radius.astype(trial.radius.dtype), carry
