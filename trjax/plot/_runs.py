"""Pictures of a run against its steps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from ..run.solution import Solution
from ._common import BLUE, GREEN, ORANGE, RED, Pen, axes, steps_of


def convergence(solution: Solution, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Value, optimality and radius on a log axis, above the ratios, with rejected steps marked.

    Runs that share `ax` each take its next colour, and `label` names one in the legend.
    """
    history, pen = steps_of(solution), Pen(ax, label)
    steps = np.arange(1, len(history.value) + 1)
    several, rejected = history.radius.ndim > 1, ~history.accepted
    radius = history.radius.min(axis=1) if several else history.radius
    positive = lambda values: np.where(values > 0, values, np.nan)
    gaps = positive(np.abs(history.value - float(solution.value)))
    if label is not None:  # the label takes this line's name
        pen.line(([], []), "-", BLUE, "|value - last value|")
    pen.main_line((steps, gaps), "-", BLUE, "|value - last value|")
    pen.line((steps, positive(history.optimality)), "--", ORANGE, "optimality")
    pen.line((steps, positive(radius)), "-.", GREEN, "least radius" if several else "radius")
    pen.line((steps[rejected], gaps[rejected]), "x", RED, "rejected step")
    pen.ax.set(yscale="log", ylabel="size after the step")
    pen.legend()
    strip, ratios = pen.strip(), np.clip(history.ratio, -1, 2)
    strip.axhline(1, color="0.8", linewidth=0.8, zorder=1)
    pen.keep(*strip.plot(steps[~rejected], ratios[~rejected], ".", **pen.style("black")))
    pen.keep(*strip.plot(steps[rejected], ratios[rejected], "x", **pen.style(RED)))
    strip.set(xlabel="step", ylabel="ratio", ylim=(-1.3, 2.3), yticks=(-1, 0, 1, 2))
    strip.xaxis.set_major_locator(MaxNLocator(integer=True))
    return pen.ax


def radii(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Each element's radius under `StructuredTrustRegion`, as a heat map."""
    values = steps_of(solution).radius
    if values.ndim != 2 or not len(values):
        raise ValueError("radii needs at least one step of trjax.StructuredTrustRegion().")
    ax, extent = axes(ax), (0.5, len(values) + 0.5, -0.5, values.shape[1] - 0.5)
    image = ax.imshow(
        values.T,
        "cividis",
        LogNorm(),
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, label="radius")
    ax.set(xlabel="step", ylabel="element")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax
