"""A solution's variables by name, and as a table."""

from typing import Any

import jax
import numpy as np

from ..status import Status
from ..variables.groups import is_curved
from ..variables.layout import Layout

_OWN_COLUMNS = {"cost", "reduced_chi_square", "status"}


def load_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError('to_pandas needs pandas, which the extra "plot" installs.') from error
    return pandas


def lane_names(axes: int) -> list[str]:
    return ["lane"] if axes == 1 else [f"lane {axis}" for axis in range(axes)]


def names_of(solution: Any) -> list[str]:
    """Of the flattened variables."""
    layout: Layout = solution.state._layout
    given = solution._uncertainty and solution._uncertainty.names
    indices = jax.tree.unflatten(layout.structure, range(layout.structure.num_leaves))
    paths, names = [path for path, _ in jax.tree.leaves_with_path(indices)], []
    for leaf in layout.leaves:
        stem = _spelt(paths[leaf.position]) + ".tangent" * leaf.is_curved
        entries = given or [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        parts = (".real", ".imag") if leaf.is_complex else ("",)
        names += [entry + part for entry in entries for part in parts]
    return names


def points_of(solution: Any) -> dict[str, np.ndarray]:
    """The array that each variable on a manifold holds, by name."""
    nodes = jax.tree.leaves_with_path(solution.x, is_leaf=is_curved)
    curved = (nodes[leaf.position] for leaf in solution.state._layout.leaves if leaf.is_curved)
    return {_spelt(path): np.asarray(jax.tree.leaves(node)[0]) for path, node in curved}


def _spelt(path: tuple[Any, ...]) -> str:
    text = ""
    for key in path:
        word = jax.tree_util.keystr((key,), simple=True)
        text += f"[{word}]" if word.isdigit() else f".{word}"
    return text[1:] if text.startswith(".") else f"x{text}"


def flattened(solution: Any, tree: Any) -> np.ndarray:
    """A pytree like `x` as one array, whose last axis is over the variables. A point on a
    manifold is the origin of its tangent space."""
    layout, lanes = solution.state._layout, np.shape(solution.status)
    nodes, parts = layout.structure.flatten_up_to(tree), []
    for leaf in layout.leaves:
        node = nodes[leaf.position]
        array = np.asarray(np.zeros(lanes + leaf.shape) if is_curved(node) else node, leaf.dtype)
        array = np.stack([array.real, array.imag], -1) if leaf.is_complex else array
        parts.append(array.reshape(*lanes, leaf.size))
    return np.concatenate(parts, axis=-1)


def has_answer(solution: Any) -> np.ndarray:
    """Whether `x` is more than the start. A fit to residuals that are all zero had no data."""
    status = np.asarray(solution.status)
    found = (status != Status.NONFINITE) & (status != Status.INVALID)
    undetermined = solution._findings and np.asarray(solution._findings.undetermined)
    if undetermined is None or not undetermined.shape[-1]:
        return found
    held = flattened(solution, solution.errors) == 0 if solution._uncertainty else False
    is_empty = undetermined.any(-1) & (undetermined | held).all(-1) & (solution.value == 0)
    return found & ~np.asarray(is_empty)


def as_table(solution: Any) -> Any:
    pandas, found, lanes = load_pandas(), solution._uncertainty, np.shape(solution.status)
    names, values = names_of(solution), flattened(solution, solution.x)
    suffixes = [""]
    if found is not None:
        values, suffixes = np.stack([values, np.asarray(found.errors)], -1), ["", "_error"]
    taken = _OWN_COLUMNS | {name + "_error" for name in names if found is not None}
    # A variable must not lose its column to another of the same name.
    names = [f"x.{name}" if name in taken else name for name in names]
    columns = [name + suffix for name in names for suffix in suffixes]
    totals = {"cost": solution.value}
    if found is not None and found.reduced_chi_square is not None:
        totals["reduced_chi_square"] = found.reduced_chi_square
    blocks = [values.reshape(-1, len(columns)), *(np.reshape(x, (-1, 1)) for x in totals.values())]
    if points := points_of(solution):  # their entries take the place of their tangent vectors
        leaves = solution.state._layout.leaves
        is_tangent = np.repeat([x.is_curved for x in leaves], [x.size for x in leaves])
        kept = np.flatnonzero(~np.outer(is_tangent, [not each for each in suffixes]))
        shapes = {name: np.ndindex(each.shape[len(lanes) :]) for name, each in points.items()}
        entries = [f"{name}{list(index) or ''}" for name in shapes for index in shapes[name]]
        columns, rows = [*entries, *(columns[place] for place in kept)], len(blocks[0])
        blocks[:1] = [*(each.reshape(rows, -1) for each in points.values()), blocks[0][:, kept]]
    numbers = np.where(has_answer(solution).reshape(-1, 1), np.hstack(blocks), np.nan)
    index = pandas.MultiIndex.from_product(
        map(range, lanes or (1,)), names=lane_names(len(lanes) or 1)
    )
    index = index if len(lanes) > 1 else pandas.RangeIndex(len(index), name="lane")
    table = pandas.DataFrame(numbers, index, [*columns, *totals])
    table["status"] = np.array([each.name for each in Status])[np.ravel(solution.status)]
    return table
