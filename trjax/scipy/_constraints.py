"""SciPy's spellings of bounds and constraints."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..problem.constraints import Equality, Inequality
from ..sets import Polyhedron
from ._functions import Lifted, Lifter, dense, warn

Limits = tuple[np.ndarray, np.ndarray]


class Item(NamedTuple):
    constraint: Any
    function: Lifted | None  # None for a linear one
    is_equality: Any  # for each row
    lower: Any
    upper: Any


def read_limits(lower: Any, upper: Any, size: int) -> Limits:
    try:
        sides = [np.broadcast_to(np.array(side, float), size) for side in (lower, upper)]
    except ValueError as error:
        raise ValueError(f"The bounds do not match the {size} variables of `x0`.") from error
    if np.isnan(sides).any() or np.any(sides[0] > sides[1]):
        raise ValueError("Each lower bound must be a number that is not above its upper bound.")
    return sides[0], sides[1]


def read_pairs(bounds: Any, size: int) -> Limits:
    """The bounds of `minimize`: a pair for each variable."""
    if bounds is None:
        return read_limits(-np.inf, np.inf, size)
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, size)
    try:
        lower, upper = zip(*bounds, strict=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be a Bounds, or a pair (min, max) for each variable."
        ) from error
    fill = lambda side, absent: [
        absent if each is None else np.asarray(each).item() for each in side
    ]
    return read_limits(fill(lower, -np.inf), fill(upper, np.inf), size)


def read_sides(bounds: Any, size: int) -> Limits:
    """The bounds of `least_squares`: all the lower ones, then all the upper ones."""
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, size)
    if len(bounds) != 2:
        raise ValueError("`bounds` must be a Bounds, or contain 2 elements: (lower, upper).")
    return read_limits(bounds[0], bounds[1], size)


def read_constraints(constraints: Any, x: np.ndarray, lifter: Lifter) -> list[Item]:
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    listed = [] if constraints is None else list(constraints)
    return [_read(each, f"constraints[{index}]", x, lifter) for index, each in enumerate(listed)]


def _read(given: Any, name: str, x: np.ndarray, lifter: Lifter) -> Item:
    if isinstance(given, LinearConstraint):
        rows = Polyhedron(np.asarray(dense(given.A)), given.lb, given.ub)
        return Item(rows, None, rows.lower == rows.upper, rows.lower, rows.upper)
    if isinstance(given, NonlinearConstraint):
        function, derivative, args, lower, upper = given.fun, given.jac, (), given.lb, given.ub
        unused = {
            "keep_feasible": np.any(given.keep_feasible),
            "hess": callable(given.hess),
            "finite_diff_rel_step": given.finite_diff_rel_step is not None,
            "finite_diff_jac_sparsity": given.finite_diff_jac_sparsity is not None,
        }
    elif isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'.")
        function, derivative, args = given["fun"], given.get("jac"), given.get("args", ())
        lower, upper = 0.0, 0.0 if kind == "eq" else np.inf
        unused = {key: key not in ("type", "fun", "jac", "args") for key in given}
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}."
        )
    for option in filter(unused.get, unused):  # type: ignore[arg-type]
        warn(f"trjax does not use `{option}` of {name}.")
    lifted = lifter.lift(function, (x,), args)
    lifted = lifted.reshaped((lifted.size,), name)
    if callable(derivative):
        lifted = lifted.given(lifter.lift(derivative, (x,), args), f"`jac` of {name}", len(x))
    try:
        lower, upper = (np.broadcast_to(np.array(s, float), lifted.shape) for s in (lower, upper))
    except ValueError as error:
        raise ValueError(f"The limits of {name} do not match its {lifted.size} values.") from error
    is_zero = not np.any(lower) and not np.any(upper)
    constraint = Equality(lifted) if is_zero else Inequality(lifted, lower=lower, upper=upper)
    return Item(constraint, lifted, lower == upper, lower, upper)
