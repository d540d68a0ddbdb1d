"""Pictures of a run against its steps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from ..run.solution import Solution
from ._common import BLUE, GREEN, ORANGE, RED, axes, steps_of, strip_below


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Value, optimality and radius on a log axis, above the ratios, with rejected steps marked."""
    history = steps_of(solution)
    ax, steps = axes(ax), np.arange(1, len(history.value) + 1)
    several, rejected = history.radius.ndim > 1, ~history.accepted
    curves = {
        "|value - last value|": (np.abs(history.value - float(solution.value)), BLUE, "-"),
        "optimality": (history.optimality, ORANGE, "--"),
        "least radius" if several else "radius": (
            history.radius.min(axis=1) if several else history.radius,
            GREEN,
            "-.",
        ),
    }
    positive = lambda values: np.where(values > 0, values, np.nan)
    for label, (values, colour, dashes) in curves.items():
        ax.plot(steps, positive(values), dashes, color=colour, label=label)
    values = positive(next(iter(curves.values()))[0])
    ax.plot(steps[rejected], values[rejected], "x", color=RED, label="rejected step")
    ax.set(yscale="log", ylabel="size after the step")
    ax.legend()
    strip, ratios = strip_below(ax), np.clip(history.ratio, -1, 2)
    strip.axhline(1, color="0.8", linewidth=0.8)
    strip.plot(steps[~rejected], ratios[~rejected], ".", color="black")
    strip.plot(steps[rejected], ratios[rejected], "x", color=RED)
    strip.set(xlabel="step", ylabel="ratio", ylim=(-1.3, 2.3), yticks=(-1, 0, 1, 2))
    strip.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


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
