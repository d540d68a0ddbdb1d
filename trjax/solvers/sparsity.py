"""Which solves use a problem's sparsity.

A state that holds matrices fixes their form, so a run goes on in the form in which it began.
"""

import dataclasses
from typing import Any

import jax

from ..models.reserve import Reserve
from ..problem.constraints import Stated
from ..problem.problem import Posed
from ..problem.structure import OfProgram, Structure, find_structure
from ..sets.bounds import Bounds
from ..variables.layout import Layout
from .method import Method

DENSE_STATE, CHEAP_STATE = "its state holds a dense matrix", "its state holds no matrix"


def with_structure(posed: Posed, layout: Layout, solver: Method, state: Any = None) -> Posed:
    """`state` is the flat one that the run goes on from, if there is one."""
    kind = (solver if state is None else solver._resuming(state))._sparse_kind(posed, layout.size)
    if kind is None:
        return posed
    if not all(isinstance(each, Stated | Bounds) for each in posed.items):
        found: Structure | str | None = "a set couples its variables"
    elif kind.startswith("program") and state is not None and structure_of(state) is None:
        found = "its state is not sparse"
    elif not kind.startswith("program") and _holds_matrix(state):
        found = DENSE_STATE
    else:
        found = find_structure(posed, layout, kind)
        is_cheap = isinstance(getattr(state, "memory", None), Reserve)
        found = CHEAP_STATE if is_cheap and isinstance(found, str) else found
    return dataclasses.replace(posed, sparsity=found)


def _holds_matrix(state: Any) -> bool:
    memory = jax.tree.leaves(getattr(state, "memory", None))
    return any(each.ndim > state.point.x.ndim for each in memory)


def structure_of(state: Any) -> OfProgram | None:
    return getattr(state, "structure", None)
