"""A solution as text and as HTML."""

import html
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..status import Status

_WIDTH = 200


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _short(tree: Any, lanes: bool = False) -> str:
    def describe(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray) or not jnp.issubdtype(
            leaf.dtype, jnp.number
        ):
            return leaf
        if lanes or leaf.size > 12:
            return _Text(f"{leaf.dtype}{list(leaf.shape)}")
        number = lambda value: format(value, ".6g")
        return _Text(np.array2string(np.asarray(leaf), separator=", ", formatter={"all": number}))

    text = repr(tree if isinstance(tree, eqx.Module) else jax.tree.map(describe, tree))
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
        rows = {"status": Status(int(status)).name, "x": _short(solution.x)}
        return rows | {name: _short(getattr(solution, name)) for name in numbers}
    counts = zip(*np.unique(status, return_counts=True), strict=True)
    return {
        "lanes": " x ".join(map(str, status.shape)),
        "status": ", ".join(f"{count} {Status(int(code)).name}" for code, count in counts),
        "x": _short(solution.x, lanes=True),
    } | {name: _range(getattr(solution, name)) for name in numbers}


def as_text(solution: Any) -> str:
    lines = (f"  {name}: {text}\n" for name, text in rows_of(solution).items())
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
