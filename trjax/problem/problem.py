"""A problem as the user states it, and as the solvers see it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..arrays import is_masked
from ..linalg.arithmetic import Flag, Scalar, Vector, all_finite, largest
from ..options import cast_options, options_hold, real_scalar, require, with_fields
from ..sets.base import AbstractSet
from ..sets.bounds import Bounds
from ..sets.box import Box
from ..sets.custom import Oracle
from ..sets.region import Region, make_region
from ..tracing.closures import Bound, Closed
from ..tracing.packing import Packed, as_arguments
from ..variables.charts import Charts
from ..variables.layout import Layout
from ..variables.limits import read_limit
from .blackbox import boxes_in
from .constraints import Constraint, Rows, Stated, trace_rows
from .differenced import host_precision, with_bounds
from .functions import as_it_is_now, name_of_objective, trace_objective, warn_unless_selecting
from .losses import LOSSES
from .objective import Objective
from .partitioned import Partitioned
from .penalty import L1
from .poisson import POISSON, are_counts


class Problem(eqx.Module):
    """What to minimise, for `solver.init`, `solver.step` and `trjax.solve`.

    The arguments are those of `trjax.minimize`. A problem is a pytree whose leaves are the
    arrays in `args`, the bounds, the weights and the constraints, so it can pass `jit` and `vmap`.
    """

    _call: Packed
    _box: Box | None
    _constraints: tuple[Any, ...]
    _loss_scale: Any
    _l1: PyTree
    _loss: str | None = eqx.field(static=True)
    _has_aux: bool = eqx.field(static=True)
    _has_masks: bool = eqx.field(static=True, repr=False)  # `args` had masked entries

    def __init__(
        self,
        fn: Callable[..., Any],
        args: Any = (),
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        l1: PyTree = None,
        constraints: Any = (),
        has_aux: bool = False,
    ) -> None:
        if not callable(fn):
            raise TypeError(
                f"The first argument must be a function fn(x, *args), not a {type(fn).__name__}."
            )
        self._call = Packed((fn, as_arguments(args)))
        self._has_masks = any(map(is_masked, jax.tree.leaves((fn, args))))
        self._box = None if lower is None and upper is None else Box(lower, upper)
        self._constraints = _read_constraints(constraints)
        self._l1 = read_limit(l1)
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
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}. For counts, "
                f'trjax.curve_fit also takes "{POISSON}".'
            )
        scale = real_scalar(loss_scale, "loss_scale")
        require(_is_scale(scale), "loss_scale must be positive and finite.")
        return with_fields(Problem(residuals, args, **keywords), _loss=loss, _loss_scale=scale)


def _is_scale(scale: Any) -> Any:
    return (scale > 0) & (scale < jnp.inf)


def _read_constraints(constraints: Any) -> tuple[Any, ...]:
    if constraints is None:
        return ()
    items = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for index, item in enumerate(items):
        if not isinstance(item, AbstractSet | Box | Constraint):
            raise TypeError(
                f"constraints[{index}] must be a trjax.Equality, a trjax.Inequality or a set from "
                f"trjax.sets, but is {item!r}."
            )
    return items


class FlatProblem(eqx.Module):
    """A problem over one real vector. Every array that it depends on is a leaf."""

    objective: Objective
    region: Region | None
    rows: Rows | None
    valid: Flag  # its traced data are within their ranges
    precision: float = eqx.field(static=True)  # the machine epsilon of its coarsest number
    # A `Structure`; or for a large problem, why it has none.
    sparsity: Any = eqx.field(static=True, default=None)
    # The relative error of derivatives from finite differences, and zero for exact ones.
    slope_error: float = eqx.field(static=True, default=0.0)
    l1: L1 | None = None  # no part of `objective`; with it there is a region, of bounds alone
    layout: Any = eqx.field(default=None, kw_only=True)  # only with variables on manifolds

    @property
    def charts(self) -> Charts | None:
        return None if self.layout is None else self.layout.charts

    def in_charts(self, charts: Charts | None) -> "FlatProblem":
        """The same problem, in other coordinates for its variables on manifolds."""
        if charts is None:
            return self
        is_bound = lambda node: isinstance(node, Bound)
        rebind = lambda node: node.to(charts) if is_bound(node) else node
        objective, rows = jax.tree.map(rebind, (self.objective, self.rows), is_leaf=is_bound)
        layout = self.layout.in_charts(charts)
        return dataclasses.replace(self, objective=objective, rows=rows, layout=layout)

    @property
    def slope_precision(self) -> float:
        return max(self.precision, self.slope_error)

    @property
    def structure(self) -> Any:
        return None if isinstance(self.sparsity, str) else self.sparsity

    @property
    def is_coupled(self) -> bool:
        """Whether a constraint ties variables together, unlike bounds."""
        return self.region is not None and self.region.body is not None

    @property
    def is_differentiable(self) -> bool:
        return any(self.objective.first) and (self.rows is None or any(self.rows.first))

    @property
    def black_boxes(self) -> tuple[str, ...]:
        return boxes_in(self.programs())

    @property
    def is_black_box(self) -> bool:
        """Whether the variables reach a black box."""
        return (self.slope_error > 0 or not self.is_differentiable) and bool(self.black_boxes)

    def unless(self, skipped: Any, x: Vector) -> Vector:
        """`x`, or where `skipped` a point that a black box does not evaluate."""
        return jnp.where(skipped, jnp.nan, x) if self.is_black_box else x

    def programs(self) -> tuple[Closed, ...]:
        """The user's objective and constraint functions."""
        return self.objective.programs() + (() if self.rows is None else (self.rows.function,))

    def value(self, x: Vector) -> Scalar:
        """The objective with its penalty."""
        return self.objective.value(x) if self.l1 is None else self.objective.value(x) + self.l1(x)

    def violation(self, x: Vector) -> Scalar:
        parts = [] if self.region is None else [self.region.violation(x)]
        if self.rows is not None:
            inside = self.valid & self.contains(x)
            beyond = self.rows.violation(self.unless(~inside, x))
            parts.append(jnp.where(inside, beyond, 0) if self.is_black_box else beyond)
        return functools.reduce(jnp.maximum, parts, jnp.zeros_like(x, shape=()))

    def project(self, x: Vector) -> Vector:
        return x if self.region is None else self.region.project(x)

    def contains(self, x: Vector) -> Flag:
        """Whether a projection found a feasible point. A NaN is left to the solver to report."""
        if self.region is None:
            return jnp.asarray(True)
        return self.region.contains(x) | ~all_finite(x)

    def is_free(self, x: Vector) -> Bool[Array, " n"]:
        """For each variable, whether its bounds differ."""
        if self.region is None:
            return jnp.ones(len(x), bool)
        return self.region.bounds.lower != self.region.bounds.upper

    def holds(self, x: Vector) -> Flag:
        """Whether `x` is within the bounds and sets."""
        if self.region is None:
            return jnp.asarray(True)
        return jnp.all(self.region.bounds.clip(x) == x) & self.region.contains(x)

    def descent(self, x: Vector, gradient: Vector, scale: Vector) -> Vector:
        """Minus the projected gradient, for a unit step size in the scaled variables."""
        if self.l1 is not None:
            gradient = self.l1.proximal_gradient(scale**2 * x, gradient)
        return -gradient if self.region is None else self.region.descent(x, gradient, scale**2)

    def optimality(self, x: Vector, gradient: Vector) -> Scalar:
        """The infinity norm of P(x - g) - x."""
        return largest(self.descent(x, gradient, jnp.ones_like(x)))

    def descent_and_optimality(
        self, x: Vector, gradient: Vector, scale: Vector
    ) -> tuple[Vector, Scalar]:
        if not self.is_coupled:
            return self.descent(x, gradient, scale), self.optimality(x, gradient)
        # A loop compiles the projection only once.
        scales = jnp.stack([scale, jnp.ones_like(x)])
        scaled, plain = jax.lax.map(lambda each: self.descent(x, gradient, each), scales)
        return scaled, largest(plain)


class Posed(eqx.Module):
    """A problem whose limits have been matched to a start, as it enters a compiled function."""

    call: Packed
    box: Bounds | None
    items: tuple[Any, ...]  # of `constraints`
    loss_scale: Any
    loss: str | None = eqx.field(static=True)
    has_aux: bool = eqx.field(static=True)
    sparsity: Any = eqx.field(static=True, default=None)
    l1: L1 | None = None

    @property
    def has_rows(self) -> bool:
        return any(isinstance(item, Stated) for item in self.items)

    @property
    def functions(self) -> list[Any]:
        """The objective, and those of general constraints."""
        calls = self.call, *(item.call for item in self.items if isinstance(item, Stated))
        return [call.unpack()[0] for call in calls]

    def flatten(self, layout: Layout, x: Vector) -> FlatProblem:
        region, valid = self.region(layout, x)
        bounded = lambda call: with_bounds(call, layout, x, region)
        objective, precision = trace_objective(
            bounded(self.call), layout, x, self.has_aux, self.loss, self.loss_scale
        )
        stated = [item for item in self.items if isinstance(item, Stated)]
        stated = [dataclasses.replace(item, call=bounded(item.call)) for item in stated]
        rows, coarsest = trace_rows(stated, layout, x) if stated else (None, precision)
        valid &= self.loss is None or (are_counts if self.loss == POISSON else _is_scale)(
            self.loss_scale
        )
        valid &= objective.in_range if isinstance(objective, Partitioned) else True
        valid &= rows is None or rows.limits.is_valid()
        values, slopes = zip(*(host_precision(x, precision) for x in self.functions), strict=True)
        precision, error = max(precision, coarsest, *values), max(slopes)
        if (l1 := self.l1) is not None:
            valid &= jnp.all(l1.in_range())
            l1 = L1(jnp.where(l1.in_range(), l1.weights, 0))
            region = region or Region(Bounds.absent(x), None)
        curved = None if layout.charts is None else dataclasses.replace(layout, others=Packed(()))
        parts = objective, region, rows, valid, precision, self.sparsity, error
        return FlatProblem(*parts, l1, layout=curved)

    def region(self, layout: Layout, x: Vector) -> tuple[Region | None, Flag]:
        """The bounds and sets, and whether their traced data are valid."""
        sets = tuple(item for item in self.items if not isinstance(item, Stated))
        box, items = cast_options((self.box, sets), x.dtype)
        valid = options_hold(items)
        for each in (box, *items):
            valid &= each.is_valid() if isinstance(each, Bounds) else True
        return make_region(box, items, layout, x) if box is not None or items else None, valid


def pose(problem: Problem, layout: Layout) -> Posed:
    """Trace the functions as they are now, and check the limits while they may be concrete."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a trjax.Problem, but got a {type(problem).__name__}.")
    box = None if problem._box is None else problem._box._bind(layout, "")
    l1 = None if problem._l1 is None else L1.read(problem._l1, layout)
    if l1 is not None and not all(isinstance(each, Box) for each in problem._constraints):
        raise ValueError(
            "l1 combines with bounds, but not with other constraints. With those, write x as u - v "
            "with lower=0, and add sum(weights * (u + v)) to the objective."
        )

    function, args = problem._call.unpack()
    call = as_it_is_now(function, args, layout, name_of_objective(problem._loss))
    if problem._has_masks:
        warn_unless_selecting(call)
    bounded = box is not None or any(isinstance(each, Box) for each in problem._constraints)

    def bind(index: int, item: Any) -> Any:
        name = f"constraints[{index}] ({type(item).__name__})"
        if isinstance(item, Constraint):
            return item._bind(args, layout, name)
        if not isinstance(item, Box):
            layout.refuse_manifolds(name, "State it as a trjax.Inequality or a trjax.Equality.")
        return (
            item._traced(layout, bounded) if isinstance(item, Oracle) else item._bind(layout, name)
        )

    items = tuple(bind(*pair) for pair in enumerate(problem._constraints))
    return Posed(call, box, items, problem._loss_scale, problem._loss, problem._has_aux, l1=l1)
