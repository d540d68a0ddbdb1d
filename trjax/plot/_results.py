"""Pictures of answers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import ArrayLike, PyTree
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ..api.covariance import covariance
from ..arrays import read_array
from ..run.solution import Solution
from ..status import Status
from ..variables.layout import read_start
from ._common import BLUE, COLOURS, DASHES, Pen, axes, check_solution
from ._models import read_model

_HATCHES = ("", "//", "\\\\", "xx", "..", "++", "oo")


def fit(
    model: Callable[..., Any],
    parameters: PyTree | Solution,
    t: ArrayLike,
    y: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data, the fitted curve with its confidence band, and the residuals.

    Args:
        model: as for `trjax.curve_fit`: `model(t, a, b, ...)` or `model(t, parameters)`. Or
            `model(parameters, t)`. If both orders give a curve, the one that `parameters` are
            the fit of is drawn; and if that is not clear, the last, with a warning.
        parameters: the answer of a plain least-squares fit, or its solution.
        y: the data. Points that are NaN or masked are left out.
        sigma: the relative errors of `y`, if the fit divided its residuals by them.
        level: the band's pointwise coverage, for a linearised model.
        label: names the curve in the legend. Fits that share `ax` each take its next colour.
    """
    start = read_start(parameters.x if isinstance(parameters, Solution) else parameters)
    times, data, errors = (
        np.asarray(read_array(each), float) for each in (t, y, 1.0 if sigma is None else sigma)
    )
    x = start.vector()
    if times.ndim != 1 or times.shape != data.shape:
        raise ValueError(
            f"t and y must be like vectors, not of shapes {times.shape}, {data.shape}."
        )
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    weights = np.broadcast_to(1 / errors, data.shape)
    known = ~np.isnan(times + data + weights)
    times, data, weights = times[known], data[known], weights[known]
    # Also as dense as the data, which may be spaced for a log axis.
    ordered = np.unique(times)
    between = np.interp(np.linspace(0, 1, 400), np.linspace(0, 1, len(ordered)), ordered)
    fine = np.union1d(np.linspace(ordered[0], ordered[-1], 400), between)
    residuals = lambda curve, x: weights * (curve(x, times) - data)
    curve = read_model(model, start, fine, residuals)
    spread = np.asarray(covariance(lambda x: residuals(curve, x), x))
    values, slopes = np.asarray(curve(x, fine)), np.asarray(jax.jacfwd(curve)(x, fine))

    pen = Pen(ax, label)
    pen.ax.plot(times, data, ".", **pen.style("black", "data") | {"color": "black"})
    pen.main_line((fine, values), "-", BLUE, "fit")
    if np.isfinite(spread).all():
        quantile = scipy.special.stdtrit(len(data) - len(x), (1 + level) / 2)
        half = quantile * np.sqrt(np.maximum(np.sum(slopes @ spread * slopes, axis=1), 0))
        style = pen.style(BLUE, f"{100 * level:g}% confidence")
        pen.keep(pen.ax.fill_between(fine, values - half, values + half, alpha=0.25, **style))
    pen.ax.set(ylabel="y")
    pen.legend(None if np.isfinite(spread).all() else "no band: the fit is singular")
    strip = pen.strip()
    strip.axhline(0, color=BLUE, linewidth=0.8)
    pen.keep(*strip.plot(times, data - np.asarray(curve(x, times)), ".", **pen.style("black")))
    strip.set(xlabel="t", ylabel="residual")
    return pen.ax


def batch(solution: Solution, *, worst: int = 5, ax: Axes | None = None) -> Axes:
    """The lanes' step counts by status. The title names the worst: failures, then the slowest."""
    check_solution(solution)
    status, steps = np.ravel(solution.status), np.ravel(solution.steps)
    if not status.size:
        raise ValueError("This batch has no lanes.")
    ax, width = axes(ax), -(-(int(steps.max()) + 1) // 50)
    edges = np.arange(0, steps.max() + width + 1, width) - 0.5
    for code in np.unique(status):
        chosen, index = steps[status == code], int(code) - 1
        style: Any = {"color": (*COLOURS, "black")[index], "hatch": _HATCHES[index], "alpha": 0.75}
        ax.hist(chosen, edges.tolist(), label=f"{Status(code).name}: {len(chosen):,}", **style)
    order = np.lexsort((-steps, status == Status.CONVERGED))[:worst]
    lanes = np.transpose(np.unravel_index(order, np.shape(solution.status) or (1,)))
    names = (str(lane[0] if len(lane) == 1 else tuple(lane.tolist())) for lane in lanes)
    ax.set(yscale="log", xlabel="steps", ylabel="lanes", title=f"Worst lanes: {', '.join(names)}")
    ax.set_ylim(bottom=0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def profiles(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Performance profiles (Dolan and Moré 2002).

    Args:
        costs: for each solver's name, a positive cost for each problem; NaN or inf for a failure.
    """
    rows = [np.ravel(np.asarray(read_array(each), float)) for each in costs.values()]
    if len({len(row) for row in rows}) != 1 or not len(rows[0]) or np.any(np.array(rows) <= 0):
        raise ValueError("costs must give every solver one positive number for each problem.")
    table = np.where(np.isfinite(rows), rows, np.inf)
    best = table.min(axis=0)
    ratios = table / np.where(np.isfinite(best), best, 1)
    ax, end = axes(ax), 1.5 * np.max(ratios, where=np.isfinite(ratios), initial=2)
    for index, (name, row) in enumerate(zip(costs, ratios, strict=True)):
        factors = np.r_[1, np.sort(row[np.isfinite(row)]), end]
        shares = np.searchsorted(np.sort(row), factors, side="right") / len(row)
        style: Any = {
            "color": COLOURS[index % len(COLOURS)],
            "linestyle": DASHES[index % len(DASHES)],
        }
        ax.step(factors, shares, where="post", label=name, **style)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(ScalarFormatter())
    ax.set(
        xlim=(1, end),
        ylim=(0, 1.02),
        xlabel="cost, over the best solver's",
        ylabel="share of problems solved",
    )
    ax.legend(loc="lower right")
    return ax
