"""What the pictures share."""

import weakref
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1 import make_axes_locatable

from ..run.history import History
from ..run.solution import Solution

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLUE, ORANGE, GREEN, RED, _, SKY = COLOURS
DASHES = ("-", "--", "-.", ":")

# What runs have drawn, and whether it is in the colours of a run that has its axes to itself.
_DRAWN: weakref.WeakKeyDictionary[Artist, bool] = weakref.WeakKeyDictionary()
_LABELLED: weakref.WeakSet[Artist] = weakref.WeakSet()


def axes(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


class Pen:
    """Draws one run. Alone and without a label, its parts have colours of their own. Otherwise they
    all take the next colour of the axes, and the legend names each kind of part once."""

    def __init__(self, ax: Axes | None, label: str | None) -> None:
        self.ax: Any = axes(ax)
        self.label = label
        self.earlier = [each for each in self.ax.lines if each in _DRAWN]
        self._strip_name = f"below {id(self.ax)}"
        strips = [each for each in self.ax.figure.axes if each.get_label() == self._strip_name]
        self._strip = strips[-1] if strips and self.earlier else None
        if any(map(_DRAWN.get, self.earlier)):  # an earlier run is no longer alone
            colour, below = self._next_colour(), self._strip.lines if self._strip else ()
            parts: list[Any] = [x for x in (*self.ax.get_children(), *below) if _DRAWN.get(x)]
            for each in parts:
                (each.set_edgecolor if isinstance(each, Patch) else each.set_color)(colour)
                _DRAWN[each] = False
        self._colour = self._next_colour() if self.earlier or label is not None else None

    def _next_colour(self) -> Any:
        (line,) = self.ax.plot([], [])
        line.remove()
        return line.get_color()

    def style(self, colour: str, name: str | None = None) -> dict[str, Any]:
        is_new = name not in self.ax.get_legend_handles_labels()[1]
        return {"color": self._colour or colour, "label": name if is_new else None}

    def keep(self, artist: Any) -> None:
        _DRAWN[artist] = self._colour is None

    def line(self, data: Any, form: str, colour: str, name: str, **options: Any) -> None:
        """A part of the run. With several runs, its entry in the legend is grey."""
        style = self.style(colour, name) | options
        if self._colour and style["label"]:
            self.ax.plot([], [], form, **style | {"color": "0.4"})
            style["label"] = None
        self.keep(*self.ax.plot(*data, form, **style))

    def main_line(self, data: Any, form: str, colour: str, name: str) -> None:
        """The part that bears the run's label."""
        (line,) = self.ax.plot(*data, form, **self.style(colour) | {"label": self.label or name})
        self.keep(line)
        if self.label is not None:
            _LABELLED.add(line)

    def legend(self, title: str | None = None) -> None:
        """The runs' labels come first."""
        handles = sorted(self.ax.get_legend_handles_labels()[0], key=lambda x: x not in _LABELLED)
        self.ax.legend(handles=handles, title=title)

    def strip(self) -> Axes:
        """A low panel that shares the horizontal axis, and serves all the runs."""
        if self._strip is None:
            self.ax.tick_params(labelbottom=False)
            options = {"pad": 0.1, "sharex": self.ax, "label": self._strip_name}
            self._strip = make_axes_locatable(self.ax).append_axes("bottom", "28%", **options)
        return self._strip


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
