"""Which solves use a problem's sparsity.

A state of `TrustRegion` is the same either way. One of `SQP` holds matrices, so a run goes on in
the form in which it began.
"""

import dataclasses
from typing import Any

from ..problem.constraints import Stated
from ..problem.problem import Posed
from ..problem.structure import OfProgram, Structure, find_structure
from ..sets.bounds import Bounds
from ..variables.layout import Layout
from .method import Method


def with_structure(posed: Posed, layout: Layout, solver: Method, state: Any = None) -> Posed:
    """`state` is the flat one that the run goes on from, if there is one."""
    kind = solver._sparse_kind(posed, layout.size)
    if kind is None:
        return posed
    if not all(isinstance(each, Stated | Bounds) for each in posed.items):
        found: Structure | str | None = "a set couples its variables"
    elif kind == "program" and state is not None and structure_of(state) is None:
        found = "its state is not sparse"
    else:
        found = find_structure(posed, layout, kind)
    return dataclasses.replace(posed, sparsity=found)


def structure_of(state: Any) -> OfProgram | None:
    return getattr(state, "structure", None)
