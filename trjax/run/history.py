"""The record of a run."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .table import lane_names, load_pandas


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
    # With the iterates, for pictures: where each step began, and its region's semi-axes.
    _origin: Float[Array, "steps n"] | None = eqx.field(default=None, repr=False)
    _semi_axes: Float[Array, "steps n"] | None = eqx.field(default=None, repr=False)

    def to_pandas(self) -> Any:
        """A table of the valid rows, indexed by step, and for a batch by lane first.

        A field with several numbers, as `x` has, gets a column for each.
        """
        pandas = load_pandas()
        valid, columns = np.asarray(self.valid), {}
        for name in ("value", "optimality", "radius", "ratio", "accepted", "x"):
            for keys, leaf in jax.tree.leaves_with_path(getattr(self, name)):
                rows, label = np.asarray(leaf)[valid], name + jax.tree_util.keystr(keys)
                for index in np.ndindex(rows.shape[1:]):
                    columns[f"{label}{list(index) or ''}"] = rows[:, *index]
        *lanes, steps = np.nonzero(valid)
        index = pandas.MultiIndex.from_arrays(
            [*lanes, steps + 1], names=[*lane_names(len(lanes)), "step"]
        )
        return pandas.DataFrame(columns, index if lanes else index.get_level_values("step"))
