"""A solution as text and as HTML."""

import html
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..status import Status
from ..variables.groups import is_curved
from .table import flattened, has_answer, names_of, points_of

_WIDTH = 200
_MOST_LISTED, _MOST_PAIRS = 40, 8  # of variables
_STRONG = 0.7  # a correlation, at which one variable explains half of the other's variance


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _short(tree: Any, lanes: bool = False) -> str:
    def describe(leaf: Any) -> Any:
        if is_curved(leaf):
            return _Text(f"{type(leaf).__name__}({describe(jax.tree.leaves(leaf)[0])})")
        if not isinstance(leaf, jax.Array | np.ndarray) or not jnp.issubdtype(
            leaf.dtype, jnp.number
        ):
            return leaf
        if lanes or leaf.size > 12:
            return _Text(f"{leaf.dtype}{list(leaf.shape)}")
        number = lambda value: format(value, ".6g")
        return _Text(np.array2string(np.asarray(leaf), separator=", ", formatter={"all": number}))

    is_whole = isinstance(tree, eqx.Module) and not is_curved(tree)
    text = repr(tree if is_whole else jax.tree.map(describe, tree, is_leaf=is_curved))
    return textwrap.shorten(text, _WIDTH, placeholder=" ...")


def _range(values: Any) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    if not finite.size:
        return "none finite"
    return "{:.4g} to {:.4g}, median {:.4g}".format(*np.quantile(finite, [0, 1, 0.5]))


def rows_of(solution: Any) -> dict[str, str]:
    status, numbers = np.asarray(solution.status), ["value", "steps", "optimality"]
    numbers += ["violation"] * bool(np.any(solution.violation))
    if not status.ndim:
        rows = {"status": Status(int(status)).name} | _report(solution)
        return rows | {name: _short(getattr(solution, name)) for name in numbers}
    counts = zip(*np.unique(status, return_counts=True), strict=True)
    return {
        "lanes": " x ".join(map(str, status.shape)),
        "status": ", ".join(f"{count} {Status(int(code)).name}" for code, count in counts),
        "x": _short(solution.x, lanes=True),
    } | {name: _range(getattr(solution, name)) for name in numbers}


def _report(solution: Any) -> dict[str, str]:
    """The variables of one solution, with their errors if it has those."""
    found = solution._uncertainty
    sides = np.asarray(found.side) if found else flattened(solution, solution.bound_multipliers)
    if len(sides) > _MOST_LISTED or not (found or sides.any() or not has_answer(solution)):
        return {"x": _short(solution.x)}
    names, values = names_of(solution), flattened(solution, solution.x)
    if not has_answer(solution):
        return {"x": "\n".join(f"{name} = nan" for name in names)}
    errors = np.asarray(found.errors).tolist() if found else [None] * len(names)
    lines = map(_variable, names, values.tolist(), errors, sides)
    points = (f"{name} = {_short(each)}" for name, each in points_of(solution).items())
    rows = {"x": "\n".join([*points, *lines])}
    if found and found.covariance is not None and (pairs := _correlations(names, found)):
        rows["correlations"] = pairs
    if found and found.reduced_chi_square is not None:
        rows["reduced chi-square"] = _short(found.reduced_chi_square)
    return rows


def _variable(name: str, value: float, error: float | None, side: float) -> str:
    if error == 0 and side:
        return f"{name} = {value:.6g} (fixed)"
    marks = ["undetermined"] * (error == np.inf)
    marks += [f"at its {'upper' if side > 0 else 'lower'} bound"] * bool(side)
    # The value needs a digit or two beyond its error.
    share = abs(value) / error if error else 1
    digits = int(np.clip(np.log10(share) + 3, 6, 16)) if 1 < share < np.inf else 6
    text = f"{name} = {value:.{digits}g}" + ("" if error is None else f" +/- {error:.3g}")
    return f"{text} ({', '.join(marks)})" if marks else text


def _correlations(names: list[str], found: Any) -> str:
    errors = np.asarray(found.errors)
    with np.errstate(all="ignore"):
        matrix = np.asarray(found.covariance) / errors / errors[:, None]
    matrix = np.triu(np.nan_to_num(matrix, nan=0, posinf=0, neginf=0), 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= _STRONG).tolist(), key=lambda x: -abs(matrix[*x]))
    lines = [f"{names[i]}, {names[j]}: {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    return "\n".join(lines + [f"and {len(pairs) - _MOST_PAIRS} more"] * (len(pairs) > _MOST_PAIRS))


def as_text(solution: Any) -> str:
    aligned = lambda name, text: text.replace("\n", "\n" + " " * (len(name) + 4))
    lines = (f"  {name}: {aligned(name, text)}\n" for name, text in rows_of(solution).items())
    return f"Solution(\n{''.join(lines)})"


def as_html(solution: Any) -> str:
    rows = rows_of(solution)
    if solution.aux is not None:
        rows["aux"] = _short(solution.aux, lanes=np.ndim(solution.status) > 0)
    if not np.all(solution.success) or any(map(np.any, solution._findings or ())):
        rows["message"] = solution.message
    style = 'style="text-align: left; white-space: pre-wrap"'
    cells = (
        f"<tr><th {style}>{name}</th><td {style}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table><caption>trjax.Solution</caption>{''.join(cells)}</table>"
