"""`root_find` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from ..options import with_fields
from ..problem.equations import FIXED_POINT, ROOT
from ..problem.problem import Problem
from ..run.solution import Solution
from ..solvers.equations import EquationSolver
from .solve import Diff, Record, solve


def root_find(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    diff: Diff = "implicit",
    history: Record = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `fn(x, *args) == 0`. Success means [a root](equations.md#what-success-means).

    Args:
        fn: `fn(x, *args)`, any pytree of arrays with as many entries as `x`. A complex one counts
            as two.
        x0: the start, as for `trjax.minimize`; or the `state` of a solution, to go on from it.
        tol: an absolute limit on every residual. With None, each must be within the rounding error
            of its own terms, whatever the units.
        diff: `"implicit"` differentiates the equations, and needs only first derivatives of `fn`.

    The other arguments are those of `trjax.minimize`. In the solution, `optimality` is the largest
    residual, and `value` is half the sum of their squares.
    """
    problem = Problem(fn, args, lower=lower, upper=upper, has_aux=has_aux)
    options = {"diff": diff, "history": history, "progress": progress, "throw": throw}
    return _solve(problem, ROOT, x0, tol=tol, max_steps=max_steps, **options)


def fixed_point(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    diff: Diff = "implicit",
    history: Record = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `fn(x, *args) == x`, by accelerated iteration or, where that fails, by `root_find`.

    `fn` returns a pytree like `x0`. The other arguments and the solution are those of
    `trjax.root_find`, for the residuals `fn(x, *args) - x`.
    """
    problem = Problem(fn, args, lower=lower, upper=upper, has_aux=has_aux)
    options = {"diff": diff, "history": history, "progress": progress, "throw": throw}
    return _solve(problem, FIXED_POINT, x0, tol=tol, max_steps=max_steps, **options)


def _solve(problem: Problem, kind: str, x0: PyTree, **options: Any) -> Solution:
    problem = with_fields(problem, _loss=kind, _loss_scale=1.0)
    return solve(problem, x0, EquationSolver(iterates=kind == FIXED_POINT), **options)
