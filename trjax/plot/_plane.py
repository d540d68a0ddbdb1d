"""Pictures of problems in two variables."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..options import usual_promotion
from ..problem.problem import Problem, pose
from ..run.solution import Solution
from ..solvers.base import check_state
from ..solvers.method import prepare
from ..solvers.search import GeneratingSetSearch
from ..solvers.search.poll import poll_at
from ..solvers.state import State
from ._common import BLUE, ORANGE, RED, SKY, Pen, axes, steps_of

Window = tuple[tuple[float, float], tuple[float, float]]

_BACKDROPS: weakref.WeakSet[Any] = weakref.WeakSet()


def path(
    problem: Problem | Callable[..., Any],
    solution: Solution,
    *,
    label: str | None = None,
    window: Window | None = None,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The iterates and their trust regions, over contours. What is infeasible is grey.

    Args:
        problem: the `trjax.Problem`, or the objective alone.
        solution: from a solve with `history="iterates"`.
        label: names the run in the legend. Runs that share `ax` each take its next colour, over
            the contours of the last one's problem.
        window: `((left, right), (bottom, top))`; by default a margin around the paths.
        resolution: the objective is evaluated on a grid with this many points a side.
    """
    history, state = steps_of(solution, iterates=True), solution.state
    if state._layout.has_only_groups:
        history, state = _on_entries(history, solution)
    assert history._origin is not None and history._semi_axes is not None
    state._layout.refuse_manifolds("This picture")
    answer = np.asarray(state._layout.flatten(solution.x))
    points = np.vstack([history._origin, answer])
    pen = Pen(ax, label)
    seen = np.vstack([points, *(each.get_xydata() for each in pen.earlier)])
    ax = _backdrop(problem, state, window or _around(seen), resolution, pen.ax)
    for centre, semi_axes in zip(history._origin, history._semi_axes, strict=True):
        if semi_axes.all():
            style = pen.style(SKY, "trust region") | {"fill": False, "alpha": 0.6}
            pen.keep(ax.add_patch(Ellipse(tuple(centre), *2 * semi_axes, **style)))
    pen.main_line(points.T, ".-", BLUE, "iterates")
    if not history.accepted.all():
        pen.line(history._origin[~history.accepted].T, "x", RED, "step rejected")
    pen.line(answer, "*", ORANGE, "answer", markersize=14, markeredgecolor="black")
    pen.legend()
    return ax


def poll(
    problem: Problem | Callable[..., Any],
    state: State,
    solver: GeneratingSetSearch | None = None,
    *,
    window: Window | None = None,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The steps that a search polls next from `state`. The other arguments are those of `path`."""
    if not isinstance(state, State):
        raise TypeError(f"poll needs a state, as from solver.init, not a {type(state).__name__}.")
    posed, flat = _flatten(problem, state)
    inner, solver = state._flat, solver or GeneratingSetSearch()
    prepared: Any = prepare(solver, flat, posed, state._layout, inner.point.x)
    check_state(prepared, flat, state)
    with usual_promotion():
        found = jax.jit(lambda: poll_at(prepared._rules, flat, inner)[1])()
    x, steps = np.asarray(inner.point.x), np.asarray(inner.sizes * found.steps)
    corners = x + 2 * float(state.radius) * np.array([[-1], [1]])
    ax = _backdrop(problem, state, window or _around(corners), resolution, ax)
    kinds = {"cone generator": (found.needed, BLUE), "towards a constraint": (~found.needed, RED)}
    for label, (chosen, colour) in kinds.items():
        for index, step in enumerate(steps[np.asarray(chosen & found.used)]):
            arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "lw": 1.5}
            ax.annotate("", x + step, tuple(x), arrowprops=arrow)
            ax.plot(
                *(x + step), "os"[colour == RED], color=colour, ms=4, label=None if index else label
            )
    ax.plot(*x, "o", color="black", label="current point")
    ax.legend()
    return ax


def _on_entries(history: Any, solution: Solution) -> tuple[Any, State]:
    """An SO2 is drawn in the plane of its entries, in which its regions are no ellipses."""
    state, layout = solution.state, solution.state._layout.on_entries()
    moved = jax.vmap(layout.flatten)(history.x)
    origin = np.vstack([layout.flatten(state._layout.present(state._layout.anchor())), moved])[:-1]
    history = dataclasses.replace(history, _origin=origin, _semi_axes=0 * origin)
    point = state._flat.point._replace(x=layout.flatten(solution.x))
    flat = dataclasses.replace(state._flat, point=point)
    return history, dataclasses.replace(state, _layout=layout, _flat=flat)


def _around(points: np.ndarray) -> Any:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.2 * np.where(high > low, high - low, np.maximum(np.abs(high), 1))
    return tuple(zip(low - margin, high + margin, strict=True))


def _flatten(problem: Any, state: State) -> tuple[Any, Any]:
    state._layout.refuse_manifolds("This picture")
    if state._layout.size != 2:
        raise ValueError(f"This picture needs 2 variables, but there are {state._layout.size}.")
    posed = pose(problem if isinstance(problem, Problem) else Problem(problem), state._layout)
    with usual_promotion():
        return posed, posed.flatten(state._layout, state._flat.point.x)


def _backdrop(problem: Any, state: State, window: Window, resolution: int, ax: Axes | None) -> Axes:
    flat, like = _flatten(problem, state)[1], state._flat.point.x
    grid = np.meshgrid(*(np.linspace(*side, resolution) for side in window))

    def measure(x: jax.Array) -> tuple[Any, ...]:
        outside = jnp.asarray(False) if flat.region is None else flat.region.violation(x) > 0
        x = flat.unless(outside, x)
        return (
            flat.value(x),
            outside,
            x[:0] if flat.rows is None else flat.rows.function(x),
        )

    with usual_promotion():
        points = jnp.asarray(np.stack(grid, axis=-1), like.dtype)
        values, outside, rows = map(np.array, jax.jit(jax.vmap(jax.vmap(measure)))(points))
    ax, finite = axes(ax), np.isfinite(values)
    for each in filter(_BACKDROPS.__contains__, ax.get_children()):
        each.remove()
    before = set(ax.get_children())
    if finite.any():
        # Quantiles space the contours evenly, however steep the function is.
        levels = np.unique(np.quantile(values[finite], np.linspace(0.05, 1, 16) ** 2))
        style: Any = {"colors": "0.7", "linewidths": 0.6, "linestyles": "-", "zorder": 1.5}
        ax.contour(*grid, np.ma.masked_invalid(values), levels, **style)
    for index in range(rows.shape[-1]):
        lower, upper = float(flat.rows.limits.lower[index]), float(flat.rows.limits.upper[index])
        if lower == upper:
            ax.contour(*grid, rows[..., index], [lower], colors="black", linestyles="-")
        else:
            outside |= (rows[..., index] < lower) | (rows[..., index] > upper)
    if outside.any() and not outside.all():
        ax.contourf(*grid, outside, [0.5, 1.5], colors=["black"], alpha=0.15)
        ax.fill([], [], color="black", alpha=0.15, label="infeasible")
    _BACKDROPS.update(set(ax.get_children()) - before)
    ax.set(xlim=window[0], ylim=window[1], xlabel="variable 0", ylabel="variable 1")
    return ax
