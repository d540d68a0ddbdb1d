"""Moving the charts of variables on manifolds along with a run, as Ceres does.

A trial is evaluated in charts that are centred on it, which become the state's if it is accepted.
What a solver has learnt carries over coordinate by coordinate, which on a group is the transport
by left translation.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ..linalg.arithmetic import select
from ..problem.problem import FlatProblem
from .method import Method


def at_trial(solver: Method, problem: FlatProblem, state: Any) -> FlatProblem:
    """`problem`, which is in the state's charts, in those that its trial is evaluated in."""
    if state.charts is None or (keeps := solver._keeps_charts(state)) is True:
        return problem
    moved = problem.layout.moved_to(state.trial).charts
    return problem.in_charts(select(state.fresh | keeps, state.charts, moved))


def follow(solver: Method, ahead: FlatProblem, state: Any, judged: Any) -> Any:
    """`judged`, in the charts of its point. The trial of `state` was evaluated in `ahead`."""
    if state.charts is None or (keeps := solver._keeps_charts(state)) is True:
        return judged
    moves, anchored = judged.accepted & ~(state.fresh | keeps), ahead.layout.anchored()
    old, new = ahead.layout.anchor(), anchored.anchor()
    judged = solver._relabelled(judged, lambda x: jnp.where(moves, (x - old) + new, x))
    return replace(judged, charts=select(moves, anchored.charts, state.charts))
