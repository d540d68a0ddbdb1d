"""A problem as the user states it, and as the solvers see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..linalg.arithmetic import Flag, Vector
from ..options import real_scalar, require
from ..sets.region import Bounds
from .bounds import check_order, spread
from .losses import LOSSES
from .objective import Objective, SumOfLosses
from .packing import Packed, as_arguments
from .tracing import trace_objective
from .variables import Layout


class Problem(eqx.Module):
    """What to minimise, for `solver.init`, `solver.step` and `trjax.solve`.

    The arguments are those of `trjax.minimize`. A problem is a pytree whose leaves are the
    arrays in `args` and in the bounds, so it can be an argument under `jit` and `vmap`.
    """

    _call: Packed
    _limits: Any
    _loss_scale: Any
    _loss: str | None = eqx.field(static=True)
    _has_aux: bool = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[..., Any],
        args: Any = (),
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        has_aux: bool = False,
    ) -> None:
        if not callable(fn):
            raise TypeError(
                f"The first argument must be a function fn(x, *args), not a {type(fn).__name__}."
            )
        self._call = Packed((fn, as_arguments(args)))
        self._limits = (lower, upper)
        self._has_aux = bool(has_aux)
        self._loss, self._loss_scale = None, None

    @classmethod
    def least_squares(
        cls,
        residuals: Callable[..., Any],
        args: Any = (),
        *,
        loss: str = "linear",
        loss_scale: ArrayLike = 1.0,
        **keywords: Any,
    ) -> "Problem":
        """The problem of `trjax.least_squares`. The other keywords are those of `Problem`."""
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
        scale = real_scalar(loss_scale, "loss_scale")
        require(_is_scale(scale), "loss_scale must be positive and finite.")
        return _Fit(residuals, args, loss, scale, **keywords)


class _Fit(Problem):
    def __init__(
        self, residuals: Callable[..., Any], args: Any, loss: str, scale: Any, **keywords: Any
    ) -> None:
        super().__init__(residuals, args, **keywords)
        self._loss, self._loss_scale = loss, scale


def _is_scale(scale: Any) -> Any:
    return (scale > 0) & (scale < jnp.inf)


class FlatProblem(eqx.Module):
    """A problem over one real vector. Every array that it depends on is a leaf."""

    objective: Objective
    bounds: Bounds | None
    precision: float = eqx.field(static=True)  # the machine epsilon of its coarsest number

    def is_valid(self) -> Flag:
        valid = jnp.asarray(True) if self.bounds is None else self.bounds.is_valid()
        if isinstance(self.objective, SumOfLosses):
            valid &= _is_scale(self.objective.loss_scale)
        return valid

    def project(self, x: Vector) -> Vector:
        return x if self.bounds is None else self.bounds.clip(x)


class Posed(eqx.Module):
    """A problem whose limits have been matched to a start, as it enters a compiled function."""

    problem: Problem
    bounds: Bounds | None

    def flatten(self, layout: Layout, x: Vector) -> FlatProblem:
        problem = self.problem
        objective, precision = trace_objective(
            problem._call, layout, x, problem._has_aux, problem._loss, problem._loss_scale
        )
        return FlatProblem(objective, jax.tree.map(jnp.asarray, self.bounds), precision)


def pose(problem: Problem, layout: Layout) -> Posed:
    """Check the limits while they may still be concrete."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a trjax.Problem, but got a {type(problem).__name__}.")
    lower, upper = problem._limits
    if lower is None and upper is None:
        return Posed(problem, None)
    lower, upper = spread(lower, layout, "lower", -jnp.inf), spread(upper, layout, "upper", jnp.inf)
    check_order(lower, upper)
    return Posed(eqx.tree_at(lambda each: each._limits, problem, (None, None)), Bounds(lower, upper))
