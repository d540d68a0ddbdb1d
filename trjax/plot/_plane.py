"""Pictures of problems in two variables."""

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
from ._common import BLUE, ORANGE, RED, SKY, axes, steps_of

Window = tuple[tuple[float, float], tuple[float, float]]


def path(
    problem: Problem | Callable[..., Any],
    solution: Solution,
    *,
    window: Window | None = None,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The iterates and their trust regions, over contours. What is infeasible is grey.

    Args:
        problem: the `trjax.Problem`, or the objective alone.
        solution: from a solve with `history="iterates"`.
        window: `((left, right), (bottom, top))`; by default a margin around the path.
        resolution: the objective is evaluated on a grid with this many points a side.
    """
    history, state = steps_of(solution, iterates=True), solution.state
    assert history._origin is not None and history._semi_axes is not None
    answer = np.asarray(state._layout.flatten(solution.x))
    points = np.vstack([history._origin, answer])
    ax = _backdrop(problem, state, window or _around(points), resolution, ax)
    drawn = history._semi_axes.all(axis=1)
    for index in np.flatnonzero(drawn):
        label = "trust region" if index == np.argmax(drawn) else None
        style: Any = {"fill": False, "color": SKY, "alpha": 0.6, "label": label}
        ax.add_patch(
            Ellipse(tuple(history._origin[index]), *2 * history._semi_axes[index], **style)
        )
    ax.plot(*points.T, ".-", color=BLUE, label="iterates")
    if not history.accepted.all():
        ax.plot(*history._origin[~history.accepted].T, "x", color=RED, label="step rejected")
    ax.plot(*answer, "*", color=ORANGE, markersize=14, markeredgecolor="black", label="answer")
    ax.legend()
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
    reach = 2 * float(state.radius)
    ax = _backdrop(
        problem, state, window or _around(np.array([x - reach, x + reach])), resolution, ax
    )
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


def _around(points: np.ndarray) -> Any:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.2 * np.where(high > low, high - low, np.maximum(np.abs(high), 1))
    return tuple(zip(low - margin, high + margin, strict=True))


def _flatten(problem: Any, state: State) -> tuple[Any, Any]:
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
            flat.objective.value(x),
            outside,
            x[:0] if flat.rows is None else flat.rows.function(x),
        )

    with usual_promotion():
        points = jnp.asarray(np.stack(grid, axis=-1), like.dtype)
        values, outside, rows = map(np.array, jax.jit(jax.vmap(jax.vmap(measure)))(points))
    ax, finite = axes(ax), np.isfinite(values)
    if finite.any():
        # Quantiles space the contours evenly, however steep the function is.
        levels = np.unique(np.quantile(values[finite], np.linspace(0.05, 1, 16) ** 2))
        ax.contour(
            *grid,
            np.ma.masked_invalid(values),
            levels,
            colors="0.7",
            linewidths=0.6,
            linestyles="-",
        )
    for index in range(rows.shape[-1]):
        lower, upper = (
            float(side[index]) for side in (flat.rows.limits.lower, flat.rows.limits.upper)
        )
        if lower == upper:
            ax.contour(*grid, rows[..., index], [lower], colors="black", linestyles="-")
        else:
            outside |= (rows[..., index] < lower) | (rows[..., index] > upper)
    if outside.any() and not outside.all():
        ax.contourf(*grid, outside, [0.5, 1.5], colors=["black"], alpha=0.15)
        ax.fill([], [], color="black", alpha=0.15, label="infeasible")
    ax.set(xlim=window[0], ylim=window[1], xlabel="variable 0", ylabel="variable 1")
    return ax
