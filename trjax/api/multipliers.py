"""Multipliers in the structure of the user's constraints."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from ..diff.answer import Answer
from ..problem.constraints import Stated
from ..problem.problem import FlatProblem, Posed
from ..sets.bounds import Bounds
from ..variables.layout import Layout


def present_multipliers(
    posed: Posed, layout: Layout, problem: FlatProblem, answer: Answer
) -> tuple[tuple[Any, ...], PyTree]:
    """One entry for each item of `constraints`, and the bounds' own multipliers.

    Where several boxes share an active limit, its force goes to the first, keywords first.
    """
    rest, of_sets, entries = answer.bound_multipliers, iter(answer.multipliers), []
    of_rows = iter(() if problem.rows is None else problem.rows.present(answer.row_multipliers))

    def holds(box: Bounds | None) -> Any:
        if box is None or problem.region is None:
            return jnp.asarray(False)
        bounds = problem.region.bounds
        return jnp.where(rest > 0, box.upper == bounds.upper, box.lower == bounds.lower)

    for item in posed.items:
        if isinstance(item, Bounds):
            share = jnp.where(holds(item) & ~holds(posed.box), rest, 0)
            entries.append(layout.unflatten(share, others=False))
            rest -= share
        elif isinstance(item, Stated):
            entries.append(next(of_rows))
        else:
            entries.append(item._present(next(of_sets), layout))
    return tuple(entries), layout.unflatten(rest, others=False)
