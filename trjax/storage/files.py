"""`save` and `load`: a state in a file that names its fields."""

import contextlib
import dataclasses
import functools
import io
import itertools
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..options import is_traced
from ..run.findings import Findings
from ..run.solution import Solution
from ..run.uncertainty import Uncertainty
from ..solvers.base import STATE_FORMAT
from ..solvers.state import State
from ..variables.layout import Layout
from ..variables.manifold import warn_of_entries
from .entries import on_entries, solution_on_entries, with_stored_shapes
from .migration import (
    STAMP,
    Arrays,
    Stored,
    format_of,
    from_format_1,
    from_format_2,
    holds_state,
    is_stamp,
    named,
    renamed,
)
from .other_forms import forms_of, mistakes_matrix_for_factor

FILE_FORMAT = 2  # of the archive; Equinox writes a nameless run of arrays instead
_INDEX = "trjax.json"


def save(path: str | os.PathLike[str], state: PyTree) -> None:
    """Write the arrays and numbers of `state`, for `trjax.load`.

    `state` is a `trjax.State`, an Optax state, or any pytree that holds those. An earlier file at
    `path` stays whole until the new one is.
    """
    if is_traced(state):
        raise TypeError("save needs values, so call it outside jit, vmap and grad.")
    fields = _fields(state)
    if not fields:
        raise TypeError(f"save needs a state, but this {type(state).__name__} holds no arrays.")
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.trjax")
    try:
        with draft.open("xb") as file:
            arrays = {name: np.asarray(_plain(leaf)) for name, leaf in fields.items()}
            _write(file, arrays, _variables(state))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], like: PyTree) -> PyTree:
    """The state in a file from `trjax.save`, or from `equinox.tree_serialise_leaves`.

    `like` is a state of the same solver and variables, or its `equinox.filter_eval_shape`. A state
    from an earlier release is converted. A file that is damaged, foreign, or of other variables,
    fields, shapes or dtypes raises a `ValueError`.
    """
    with open(path, "rb") as file:
        is_nameless = file.read(6) == b"\x93NUMPY"
        file.seek(0)
        try:
            stored, variables = (_read_nameless(file), {}) if is_nameless else _read(file)
        except Exception as error:  # a damaged header can make the readers raise anything
            raise ValueError(f"{path} is no whole state that trjax can read: {error}") from error
    on_entries_names = _variables(like, entries=True)
    for place, names in _variables(like).items():
        if variables.get(place, names) not in (names, on_entries_names[place]):
            raise ValueError(
                f"The state in {path} does not match `like`: it comes from other variables, "
                f"{variables[place]}, where `like` has {names}."
            )
    curved = _count_curved(like)
    try:
        like, arrays = _matched(stored, like)
    except LookupError as error:
        try:  # a solution of `curve_fit` from an earlier release has no errors
            like, arrays = _matched(stored, _without_errors(like))
        except LookupError:
            raise ValueError(f"The state in {path} does not match `like`: {error}.") from error

    if _count_curved(like) < curved:
        warn_of_entries(f"The state in {path} was not on a manifold (a new solve from state.x is)")

    def restored(place: Any, leaf: Any) -> Any:
        array = arrays.get(jax.tree_util.keystr(place))
        return leaf if array is None else _as_type_of(leaf, array)

    return jax.tree.map_with_path(restored, like)


def _matched(stored: Stored, like: PyTree) -> tuple[PyTree, Arrays]:
    like = _in_stored_forms(stored, like)
    arrays = _in_current_format(stored, like)
    if mismatch := _mismatch(arrays, _fields(like)):
        raise LookupError(mismatch)
    return like, arrays


def _count_curved(tree: PyTree) -> int:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Layout))
    return sum(len(node.geometries) for node in nodes if isinstance(node, Layout))


def _without_errors(like: PyTree) -> PyTree:
    is_errors = lambda node: isinstance(node, Uncertainty)
    return jax.tree.map(lambda node: None if is_errors(node) else node, like, is_leaf=is_errors)


def _in_stored_forms(stored: Stored, like: PyTree) -> PyTree:
    """`like`, with each state in the first of its forms that the file holds in its place."""
    if isinstance(stored, list):  # a state's arrays begin with its stamp
        starts = [number for number, array in enumerate(stored) if is_stamp(array)]
        stamps = [name for name, leaf in _fields(like).items() if is_stamp(leaf)]
        runs = dict(zip(stamps, itertools.pairwise([*starts, len(stored)]), strict=False))

    def arrays_at(place: str) -> Stored:
        if isinstance(stored, list):
            return stored[slice(*runs.get(place + STAMP, (0, 0)))]
        return {x.removeprefix(place): stored[x] for x in stored if x.startswith(place + ".")}

    def chosen(place: Any, node: Any) -> Any:
        if isinstance(node, Solution):
            state = chosen((*place, jax.tree_util.GetAttrKey("state")), node.state)
            if _count_curved(state) < _count_curved(node.state):
                return solution_on_entries(node, state)
            return dataclasses.replace(node, state=state)
        if not isinstance(node, State):
            return node
        arrays = arrays_at(jax.tree_util.keystr(place))
        forms = itertools.chain(forms_of(node), _forms_on_entries(arrays, node))
        return next((form for form in forms if _begins_with(arrays, form)), node)

    is_whole = lambda node: isinstance(node, State | Solution)
    return jax.tree.map_with_path(chosen, like, is_leaf=is_whole)


def _forms_on_entries(stored: Stored, state: State) -> Iterator[State]:
    stamp = next(filter(is_stamp, stored.values() if isinstance(stored, dict) else stored), None)
    if stamp is None or not state._layout.has_only_groups:
        return
    for form in forms_of(state):
        plain = on_entries(form, stamp)
        with contextlib.suppress(LookupError):
            yield with_stored_shapes(plain, _in_current_format(stored, plain))


def _begins_with(stored: Stored, state: State) -> bool:
    try:
        arrays, fields = _in_current_format(stored, state), _fields(state)
    except LookupError:
        return False
    if _mismatch({name: arrays[name] for name in fields if name in arrays}, fields):
        return False
    return isinstance(stored, dict) or not mistakes_matrix_for_factor(arrays)


def _in_current_format(stored: Stored, like: PyTree) -> Arrays:
    is_whole = lambda node: holds_state(node) or isinstance(node, Findings)
    nodes, names = jax.tree.leaves(like, is_leaf=is_whole), list(_fields(like))
    arrays = named(stored, names) if isinstance(stored, list) else renamed(stored)
    if not any(map(holds_state, nodes)):
        return arrays
    first = next(index for index, node in enumerate(nodes) if holds_state(node))
    before = (
        nodes[:first] if isinstance(nodes[first], State) else [nodes[:first], nodes[first][:-1]]
    )
    place, values = len(_fields(before)), list(arrays.values())
    if place < len(values) and format_of(values[place]) != 1:
        # Optax's state is still in format 2, so any other tells more.
        place = next((k for k, name in enumerate(names) if name.endswith(STAMP)), place)
    if place >= len(values) or (version := format_of(values[place])) == STATE_FORMAT:
        return arrays
    if version > STATE_FORMAT:
        raise LookupError(f"its format {version} needs a newer version")
    if version == 2:
        return from_format_2(stored if isinstance(stored, list) else arrays, _fields(like))
    old, new = iter(values), []
    try:
        for node in nodes:
            if holds_state(node):
                new += from_format_1(old, node)
            elif isinstance(node, Findings):  # a solution in format 1 had none
                new += [np.zeros(each.shape, each.dtype) for each in node]
            elif _fields(node):
                new.append(next(old))
    except StopIteration:
        raise LookupError(f"the file lacks the field {names[-1]}") from None
    return named([*new, *old], names)


def _fields(tree: PyTree) -> dict[str, Any]:
    is_data = lambda leaf: eqx.is_array_like(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(place): leaf for place, leaf in leaves if is_data(leaf)}


def _variables(tree: PyTree, entries: bool = False) -> dict[str, list[str]]:
    """The names of each state's variables, which its flat fields do not show."""

    def names(layout: Layout) -> list[str]:
        layout = layout.on_entries() if entries else layout
        indices = jax.tree.unflatten(layout.structure, range(layout.structure.num_leaves))
        places = [place for place, _ in jax.tree.leaves_with_path(indices)]
        spell = functools.partial(jax.tree_util.keystr, simple=True, separator=".")
        return [spell(places[leaf.position]) or "x" for leaf in layout.leaves]

    is_state = lambda node: isinstance(node, State)
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_state)
    return {jax.tree_util.keystr(place): names(x._layout) for place, x in nodes if is_state(x)}


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _as_type_of(leaf: Any, array: np.ndarray) -> Any:
    if _is_key(leaf):
        kinds: list[Any] = []
        jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), leaf)
        return jax.random.wrap_key_data(jnp.asarray(array), impl=kinds[0])
    if isinstance(leaf, np.ndarray):
        return array
    if not isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return type(leaf)(array.item())
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise ValueError(f"The state holds {array.dtype}, which needs jax_enable_x64.")
    return jnp.asarray(array)


def _write(file: BinaryIO, arrays: Arrays, variables: dict[str, list[str]]) -> None:
    fields = [{"name": name, "dtype": array.dtype.name} for name, array in arrays.items()]
    index = {"format": FILE_FORMAT, "fields": fields, "variables": variables}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read(file: BinaryIO) -> tuple[Arrays, dict[str, list[str]]]:
    with zipfile.ZipFile(file) as archive:
        index, arrays = json.loads(archive.read(_INDEX)), {}
        if index["format"] != FILE_FORMAT:
            raise ValueError(f"its format {index['format']} needs a newer version")
        for number, field in enumerate(index["fields"]):
            # Its checksum is tested only once all of a member has been read.
            array = np.lib.format.read_array(io.BytesIO(archive.read(f"{number}.npy")))
            # NumPy's files hold a bfloat16 as nameless bytes.
            arrays[field["name"]] = array.view(field["dtype"]) if array.dtype.kind == "V" else array
    return arrays, index.get("variables", {})  # the first releases wrote none


def _read_nameless(file: BinaryIO) -> list[np.ndarray]:
    size, arrays = os.fstat(file.fileno()).st_size, []
    while file.tell() < size:
        arrays.append(np.lib.format.read_array(file))
    return arrays


def _mismatch(arrays: Arrays, fields: dict[str, Any]) -> str | None:
    for name, leaf in fields.items():
        if name not in arrays:
            return f"the file lacks the field {name}"
        found, leaf = arrays[name], jax.eval_shape(_plain, leaf) if _is_key(leaf) else leaf
        wanted = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        if name.endswith(STAMP) and found.shape[-3:] != wanted.shape[-3:]:
            return "it comes from a solver with other parts, or from other variables"
        if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            types = (f"{each.dtype}{list(each.shape)}" for each in (found, wanted))
            return "the field {} is {} in the file, and {} in `like`".format(name, *types)
    return next((f"`like` lacks the field {name}" for name in arrays if name not in fields), None)
