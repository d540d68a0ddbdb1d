"""`multistart`: the best of many solves of one problem."""

import dataclasses
import functools
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..inference.errors import Errors
from ..options import is_traced, usual_promotion
from ..problem.problem import Problem
from ..run.solution import Solution
from ..sets.bounds import Bounds
from ..sets.box import Box
from ..solvers.base import AbstractSolver
from ..solvers.entries import needs_entries, start_for
from ..variables.layout import Start, read_start
from .solve import Starts, solve_from


def multistart(
    problem: Problem,
    starts: PyTree | int,
    solver: AbstractSolver | None = None,
    *,
    like: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    errors: bool = False,
    diff: Literal["implicit", "strict", "none"] = "implicit",
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve a `Problem` from many starts as one batch, and return the best solution.

    That is the success of the lowest value. If there is none, it is the lowest feasible point, or
    else the least infeasible. Its counts and its derivative are those of its own solve.

    Args:
        starts: a pytree like `x0`, in which every array has a first axis for the starts. Or their
            number, to sample them from the bounds by a fixed scrambled Sobol sequence.
        like: with a number of starts, the first of them. A variable that lacks a finite bound on
            either side has this value in all.

    The other arguments are those of `trjax.solve`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a trjax.Problem, but got a {type(problem).__name__}.")
    if diff not in ("implicit", "strict", "none"):
        raise ValueError(f'diff must be "implicit", "strict" or "none", not {diff!r}.')
    is_count = isinstance(starts, numbers.Integral) and not isinstance(starts, bool)
    if is_count != (like is not None):
        raise TypeError(
            "Give multistart the starts alone, or their number as a Python int with like=x0."
        )
    with usual_promotion():
        if is_count:
            first, vectors = _sampled(problem, int(starts), start_for(problem, like, solver))
        else:
            first, vectors = _given(read_start(starts))
            if needs_entries(problem, first.layout, solver):
                first, vectors = _given(read_start(starts, groups=False))
    options = solver, tol, max_steps, diff, False, progress, throw
    return solve_from(problem, first, *options, errors=Errors.read(errors), starts=vectors)


def _given(stacked: Start) -> tuple[Start, Starts]:
    whole = stacked.layout
    counts = {(leaf.shape[:-1] if leaf.is_curved else leaf.shape)[:1] for leaf in whole.leaves}
    if len(counts) != 1 or () in counts:
        raise ValueError(
            "Every array in starts needs a first axis of one length, with an entry for each "
            f"start, but their shapes are {[leaf.shape for leaf in whole.leaves]}."
        )
    leaves = tuple(leaf._replace(shape=leaf.shape[1:]) for leaf in whole.leaves)
    charts = jax.tree.map(lambda each: each[0], whole.charts)
    layout = dataclasses.replace(whole, leaves=leaves, charts=charts)
    vectors = jax.vmap(lambda arrays: Start(layout, arrays).vector())(stacked.arrays)
    return Start(layout, tuple(each[0] for each in stacked.arrays)), (vectors, whole.charts)


def _sampled(problem: Problem, count: int, first: Start) -> tuple[Start, Starts]:
    from scipy.stats import qmc  # slow to import

    if count < 1:
        raise ValueError(f"multistart needs at least one start, not {count}.")
    x = first.vector()
    boxes = [each for each in (problem._box, *problem._constraints) if isinstance(each, Box)]
    with jax.ensure_compile_time_eval():  # so that concrete bounds are checked under jit too
        bound = (each._bind(first.layout, "") for each in boxes or [Box()])
        bounds = functools.reduce(Bounds.meet, bound)
        is_bounded: Any = (bounds.lower > -np.inf) & (bounds.upper < np.inf)
    if not is_traced(is_bounded) and not np.asarray(is_bounded).any():
        raise ValueError(
            "multistart samples between the bounds, but no variable has both. Give the problem "
            "lower and upper, or pass the starts themselves."
        )
    shares = qmc.Sobol(len(x), seed=0).random_base2((count - 1).bit_length())[: count - 1]
    shares = jnp.asarray(shares, x.dtype)
    lower, upper = (jnp.where(is_bounded, each, 0) for each in (bounds.lower, bounds.upper))
    # The difference of two bounds could overflow.
    sampled = jnp.where(is_bounded, (1 - shares) * lower + shares * upper, x)
    return first, (jnp.vstack([x, sampled]), None)
