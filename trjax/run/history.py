"""The record of a run."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree


class History(eqx.Module):
    """One row for each of `max_steps` steps, holding the state after that step.

    Rows past the last step repeat the final state and are not `valid`.

    Attributes:
        valid: whether the step was taken.
        value: the objective at the current point.
        optimality: the optimality measure there.
        radius: the radius for the next step.
        ratio: the step's actual over predicted decrease.
        accepted: whether the step was accepted.
        x: the current point if `history="iterates"`, and otherwise None.
    """

    valid: Bool[Array, " steps"]
    value: Float[Array, " steps"]
    optimality: Float[Array, " steps"]
    radius: Float[Array, " steps"]
    ratio: Float[Array, " steps"]
    accepted: Bool[Array, " steps"]
    x: PyTree
