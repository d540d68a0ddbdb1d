"""Where a manifold cannot serve, jaxlie's groups are plain numbers, as they were in trjax 0.1."""

from typing import Any

from jaxtyping import PyTree

from ..problem.constraints import Constraint
from ..problem.problem import Problem
from ..problem.separable import Separable
from ..sets.box import Box
from ..variables.layout import Layout, Start, read_start
from ..variables.manifold import NeedsEntries, warn_of_entries
from .user_code import pack_solver


def start_for(problem: Problem, x0: PyTree, solver: Any = None) -> Start:
    start = read_start(x0)
    return read_start(x0, groups=False) if needs_entries(problem, start.layout, solver) else start


def needs_entries(problem: Problem, layout: Layout, solver: Any = None) -> bool:
    """If so, it warns."""
    if not layout.has_only_groups or not isinstance(problem, Problem):
        return False
    if reason := _obstacle(problem, layout, solver):
        warn_of_entries(reason)
    return bool(reason)


def _obstacle(problem: Problem, layout: Layout, solver: Any) -> str | None:
    items: list[Any] = [] if problem._box is None else [problem._box]
    items += problem._constraints
    if not all(isinstance(each, Box | Constraint) for each in items):
        return "A set from trjax.sets needs entries (an Inequality does not)"
    rows = [each._function.unpack() for each in items if isinstance(each, Constraint)]
    if any(isinstance(each, Separable) for each in (problem._call.unpack()[0], *rows)):
        return "A Separable needs entries (a plain function does not)"
    try:
        for box in (each for each in items if isinstance(each, Box)):
            box._bind(layout, "")
    except NeedsEntries:
        return "A bound covers a group (a pytree of bounds can have None in its place)"
    try:
        pack_solver(solver, problem, layout)
    except NeedsEntries:
        return "A Hessian or a preconditioner of your own needs entries"
    return None
