"""States in earlier formats: the order of their arrays, and the fields that they fill today."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from ..solvers.augmented.state import AugmentedState
from ..solvers.base import STATE_FORMAT
from ..solvers.common.constants import DIVERGED, RECOMPUTED
from ..solvers.search.state import SearchState
from ..solvers.sqp.state import SQPState
from ..solvers.state import State
from ..solvers.structured.state import StructuredState
from ..solvers.trust_region.state import TrustRegionState
from .optax_state import OWN_LEAVES, unpacked
from .optax_state import TrustRegionState as OptaxState

Arrays = dict[str, np.ndarray]
Stored = Arrays | list[np.ndarray]  # Equinox writes no names
STAMP = "._same_solver_and_variables"

# The fields of format 1 in their order, by today's names. One that is gone has a "-".
_SHARED = "point optimality radius ratios reference accepted tol steps evaluations status fresh"
_ORDER: dict[type, str] = {
    TrustRegionState: "trial promise.decrease length shift -slope promise.noise memory carry "
    "scale -shift earlier best progress renewing",
    StructuredState: "expansions overall trial promise.decrease -slope scale progress",
    SQPState: "iterate trial proposal units limits memory carry scaled_radius "
    "barrier_parameter margin penalty earlier -bend restoring progress.origin "
    "progress.first_value -ceiling feasibility.mark feasibility.since_mark "
    "progress.lowest_error progress.idle progress.rejections feasibility.met current best",
    SearchState: "sizes length streak winner spread spent shortfall -floor model",
    AugmentedState: "inner outer values",
}
_NEW_IN_A_FIT = ("memory.squares", "memory.damping")
_NEW_IN_FORMAT_3 = re.compile(r"\._flat(\.inner)?\.(measurement|escape)\.")  # they begin as zero
_RENAMED = {
    "reach": "scaled_radius",
    "weight": "barrier_parameter",
    "memory.bend": "memory.damping",
}
_OLD_NAME = re.compile(rf"(\._flat(?:\.inner)?\.)({'|'.join(_RENAMED)})$")
_OPTAX_EXTRAS = 4  # arrays that followed the solver's state


def holds_state(node: Any) -> bool:
    return isinstance(node, State | OptaxState)


def format_of(stamp: np.ndarray) -> int:
    """From the first array of a state. Optax's had no stamp in format 1."""
    return stamp.shape[-2] if stamp.dtype == bool and stamp.ndim >= 3 else 1


def is_stamp(leaf: Any) -> bool:
    """That of a `State`. The last axis of Optax's is empty too."""
    shape: Any = getattr(leaf, "shape", ())
    return len(shape) >= 3 and shape[-3] == 0 and shape[-1] > 0 and leaf.dtype == bool


def named(arrays: list[np.ndarray], names: list[str]) -> Arrays:
    surplus = (f"at place {number}" for number in range(len(names), len(arrays)))
    return dict(zip([*names, *surplus], arrays, strict=False))


def renamed(arrays: Arrays) -> Arrays:
    """With today's names for the fields that earlier files name otherwise."""
    today = lambda match: match[1] + _RENAMED[match[2]]
    return {_OLD_NAME.sub(today, name): each for name, each in arrays.items()}


def from_format_2(stored: Stored, fields: dict[str, Any]) -> Arrays:
    """`fields` are those of today's state."""
    new = {
        x: np.zeros(fields[x].shape, fields[x].dtype) for x in fields if _NEW_IN_FORMAT_3.search(x)
    }
    old = [name for name in fields if name not in new]
    arrays = named(stored, old) if isinstance(stored, list) else stored
    return {x: _restamped(each) if x.endswith(STAMP) else each for x, each in arrays.items()} | new


def _restamped(stamp: np.ndarray) -> np.ndarray:
    if stamp.ndim < 3:
        return stamp
    return np.zeros((*stamp.shape[:-2], STATE_FORMAT, stamp.shape[-1]), stamp.dtype)


def from_format_1(old: Iterator[np.ndarray], like: Any) -> list[np.ndarray]:
    """The arrays of a state `like` this one, read from `old`."""
    if isinstance(like, State):
        stamp = _restamped(next(old))
        if stamp.shape[-3:] != like._same_solver_and_variables.shape[-3:]:
            raise LookupError("it comes from a solver with other parts, or from other variables")
        others = [next(old) for _ in jax.tree.leaves(like._layout)]
        return [stamp, *others, *_flat(old, like._flat).values()]
    public = [next(old) for _ in jax.tree.leaves(like[:-1])]
    private = _flat(old, unpacked(like)).values()
    for _ in range(_OPTAX_EXTRAS):
        next(old)
    return [*public, *(np.zeros(x.shape, x.dtype) for x in like.leaves[:OWN_LEAVES]), *private]


def _flat(old: Iterator[np.ndarray], like: Any) -> Arrays:
    fields = {keystr(place)[1:]: leaf for place, leaf in jax.tree.leaves_with_path(like)}
    found: Arrays = {}
    for group in f"{_SHARED} {_ORDER[type(like)]}".split():
        if group == "inner":
            found |= {f"inner.{name}": each for name, each in _flat(old, like.inner).items()}
        elif group[0] == "-":
            found[group] = next(old)
        else:
            members = [x for x in fields if x == group or x.startswith((group + ".", group + "["))]
            new = _NEW_IN_A_FIT if "memory.squares" in fields else ()
            found |= {name: next(old) for name in members if name not in new}
    # A fit's model was J^T J, and is now a factor of it.
    found |= {name: _factor(found[name]) for name in found if name == "memory.lower"}
    found = _added(found) | found
    return {name: found.get(name, np.zeros(x.shape, x.dtype)) for name, x in fields.items()}


def _factor(matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.dtype.kind != "f":
        raise LookupError("it holds no matrix where the state has one")
    lengths = np.sqrt(np.abs(np.diagonal(matrix, axis1=-1, axis2=-2)))[..., None]
    lengths = np.where(lengths > 0, lengths, 1)
    values, vectors = np.linalg.eigh(matrix / lengths / np.swapaxes(lengths, -1, -2))
    return lengths * vectors * np.sqrt(np.maximum(values, np.finfo(matrix.dtype).eps))[..., None, :]


def _added(found: Arrays) -> Arrays:
    """The fields that format 1 lacked, apart from those that begin as zero."""
    x, value = found["point.x"], found["point.value"]
    if x.dtype.kind != "f" or value.dtype.kind != "f":
        raise LookupError("it holds no point where the state has one")
    noise = (RECOMPUTED * np.finfo(x.dtype).eps * np.abs(value)).astype(x.dtype)
    first = (found["-floor"] / DIVERGED).astype(x.dtype) if "-floor" in found else value
    return {
        "trial": found.get("inner.trial", x),
        "progress.origin": x,
        "progress.extent": np.abs(x),
        "progress.first_value": first,
        "progress.lowest_value": value,
        "promise.noise.careful": noise,
        "promise.noise.cancelled": noise,
    }
