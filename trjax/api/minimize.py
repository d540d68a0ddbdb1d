"""`minimize` and `least_squares`."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from ..problem.problem import Problem
from ..run.solution import Solution
from ..solvers.base import AbstractSolver
from .solve import Diff, Record, solve


def minimize(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    l1: PyTree = None,
    constraints: Any = (),
    solver: AbstractSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    errors: bool = False,
    diff: Diff = "implicit",
    history: Record = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Find a local minimiser of `fn`. It works under `jit`, `vmap` and `grad`.

    Args:
        fn: `fn(x, *args)`, a real scalar, written with JAX.
        x0: the start: a number, an array, a list of numbers, or any pytree of them. In an Equinox
            module, only floating-point arrays are variables. Its dtype sets the precision.
        args: further arguments of `fn`. Anything but a tuple is one argument.
        lower: a bound, as a scalar, an array or a pytree prefix of `x0`. None or an infinity means
            no limit. It holds at every evaluation.
        upper: the same.
        l1: weights, given as `lower` is, that add `sum(l1 * abs(x))` to the objective. The
            answer's [zeros are exact](l1.md).
        constraints: a `trjax.Equality`, a `trjax.Inequality`, a convex set from `trjax.sets`, or
            a list of them.
        solver: by default, one that suits the problem's kind and size.
        tol: an absolute limit on `Solution.optimality`. With None, the solver goes as far as the
            dtype reasonably allows, whatever the units.
        max_steps: the most trial steps; by default 1000.
        has_aux: whether `fn` returns a pair `(value, aux)`.
        errors: also find `Solution.errors` and `Solution.covariance`, for an `fn` that is a
            negative log-likelihood. See [errors and intervals](errors.md).
        diff: `"implicit"` differentiates the optimality conditions. `"strict"` does too, but
            gives NaN where the solve or the derivative's linear system failed. `"unrolled"`
            differentiates the steps themselves, and `"none"` makes the solution a constant.
        history: True keeps the scalars of every step, and `"iterates"` the points too.
        progress: show a bar, which counts steps, or under `vmap` finished lanes.
        throw: raise on failure, instead of only reporting it in `Solution.status`.
    """
    problem = Problem(
        fn, args, lower=lower, upper=upper, l1=l1, constraints=constraints, has_aux=has_aux
    )
    return solve(
        problem,
        x0,
        solver,
        tol=tol,
        max_steps=max_steps,
        errors=errors,
        diff=diff,
        history=history,
        progress=progress,
        throw=throw,
    )


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    lower: PyTree = None,
    upper: PyTree = None,
    l1: PyTree = None,
    constraints: Any = (),
    solver: AbstractSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    errors: bool = False,
    diff: Diff = "implicit",
    history: Record = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimise `sum(loss_scale**2 * rho((r / loss_scale)**2)) / 2` over the residuals `r`.

    Args:
        residuals: `residuals(x, *args)`, any pytree of arrays. A complex one counts as two.
        loss: rho(z): `"linear"` z; `"huber"` z up to 1, then 2 sqrt(z) - 1; `"soft_l1"`
            2 (sqrt(1 + z) - 1); `"cauchy"` log(1 + z); or `"arctan"` arctan(z).
        loss_scale: the size of residual at which a robust loss starts to discount it.
        errors: also find `Solution.errors` and `Solution.covariance`, with the size of the noise
            estimated from the residuals.

    The other arguments are those of `trjax.minimize`.
    """
    problem = Problem.least_squares(
        residuals,
        args,
        loss=loss,
        loss_scale=loss_scale,
        lower=lower,
        upper=upper,
        l1=l1,
        constraints=constraints,
        has_aux=has_aux,
    )
    return solve(
        problem,
        x0,
        solver,
        tol=tol,
        max_steps=max_steps,
        errors=errors,
        diff=diff,
        history=history,
        progress=progress,
        throw=throw,
    )
