"""What the pictures share."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1 import make_axes_locatable

from ..run.history import History
from ..run.solution import Solution

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
DASHES = ("-", "--", "-.", ":")


def axes(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def strip_below(ax: Axes) -> Axes:
    """A low panel that shares the horizontal axis."""
    ax.tick_params(labelbottom=False)
    return make_axes_locatable(ax).append_axes("bottom", "28%", pad=0.1, sharex=ax)


def check_solution(solution: Any) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected a trjax.Solution, but got a {type(solution).__name__}.")


def steps_of(solution: Solution, iterates: bool = False) -> History:
    """The valid rows of one solve, in NumPy."""
    check_solution(solution)
    if solution.history is None or (iterates and solution.history.x is None):
        wanted = 'history="iterates" (history=True keeps no points)' if iterates else "history=True"
        raise ValueError(f"This picture needs the history of the solve. Pass {wanted}.")
    if np.ndim(solution.status):
        raise ValueError("This picture shows one solve. Pick a lane with solution.lane(index).")
    valid = np.asarray(solution.history.valid)
    return jax.tree.map(lambda column: np.asarray(column)[valid], solution.history)
