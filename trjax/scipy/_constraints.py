"""SciPy's spellings of bounds and constraints."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..arrays import read_array
from ..problem.constraints import Equality, Inequality
from ..problem.differences import SCHEMES, Differences
from ..sets import Polyhedron
from ._calls import EPSILON, Call, dense, warn
from ._lifting import Lifted, Lifter

Limits = tuple[np.ndarray, np.ndarray]
_MOST_ENTRIES = 10**6  # of the Hessians of one constraint's rows


class Item(NamedTuple):
    constraint: Any
    function: Lifted | None  # None for a linear one
    is_equality: Any  # for each row
    lower: Any
    upper: Any


def read_limits(lower: Any, upper: Any, size: int) -> Limits:
    sides = np.empty((2, size))
    try:
        sides[0], sides[1] = read_array(lower), read_array(upper)
    except ValueError as error:
        raise ValueError(f"The bounds do not match the {size} variables of `x0`.") from error
    if not (sides[0] <= sides[1]).all():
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
        absent if each is None else read_array(each).item() for each in side
    ]
    return read_limits(fill(lower, -np.inf), fill(upper, np.inf), size)


def read_sides(bounds: Any, size: int) -> Limits:
    """The bounds of `least_squares`: all the lower ones, then all the upper ones."""
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, size)
    if len(bounds) != 2:
        raise ValueError("`bounds` must be a Bounds, or contain 2 elements: (lower, upper).")
    if any(np.shape(side) not in ((), (size,)) for side in bounds):
        raise ValueError(f"Each side of `bounds` must be a scalar, or have {size} entries.")
    return read_limits(bounds[0], bounds[1], size)


def as_keywords(limits: Limits) -> dict[str, Any]:
    return {"lower": limits[0], "upper": limits[1]} if np.isfinite(limits).any() else {}


def read_constraints(
    constraints: Any, x: np.ndarray, lifter: Lifter, rule: Differences | None
) -> list[Item]:
    """A function on the host with no `jac` gets differences like these, unless it is None."""
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    listed = enumerate([] if constraints is None else constraints)
    return [_read(each, f"constraints[{index}]", x, lifter, rule) for index, each in listed]


def _read(given: Any, name: str, x: np.ndarray, lifter: Lifter, rule: Differences | None) -> Item:
    if isinstance(given, LinearConstraint):
        rows = Polyhedron(dense(given.A), given.lb, given.ub)
        return Item(rows, None, rows.lower == rows.upper, rows.lower, rows.upper)
    args = ()
    if isinstance(given, dict):
        given, args = _from_dict(given, name), given.get("args", ())
    elif not isinstance(given, NonlinearConstraint):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}."
        )
    if np.any(given.keep_feasible):
        warn(f"trjax does not use `keep_feasible` of {name}.")
    lifted = _with_derivatives(given, args, name, x, lifter, rule)
    try:
        lower, upper = (
            np.broadcast_to(np.array(read_array(s), float), lifted.shape)
            for s in (given.lb, given.ub)
        )
    except ValueError as error:
        raise ValueError(f"The limits of {name} do not match its {lifted.size} values.") from error
    is_zero = not np.any(lower) and not np.any(upper)
    constraint = Equality(lifted) if is_zero else Inequality(lifted, lower=lower, upper=upper)
    return Item(constraint, lifted, lower == upper, lower, upper)


def _from_dict(given: dict[str, Any], name: str) -> NonlinearConstraint:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'.")
    for key in given.keys() - {"type", "fun", "jac", "args"}:
        warn(f"trjax does not use `{key}` of {name}.")
    return NonlinearConstraint(given["fun"], 0.0, 0.0 if kind == "eq" else np.inf, given.get("jac"))


def _with_derivatives(
    given: Any, args: Any, name: str, x: np.ndarray, lifter: Lifter, rule: Differences | None
) -> Lifted:
    functions = [given.fun, given.jac] if callable(given.jac) and rule else [given.fun]
    lifted, *rest = lifter.lift(*(Call(each, (x,), args) for each in functions))
    lifted, size = lifted.reshaped((lifted.size,), name), len(x)
    options = given.finite_diff_rel_step, given.finite_diff_jac_sparsity
    is_differenced = bool(rule and lifted.host and not rest)
    for option, value in zip(("rel_step", "jac_sparsity"), options, strict=True):
        if value is not None and not is_differenced:
            warn(
                f"trjax does not use `finite_diff_{option}` of {name}, as it takes no differences."
            )
    if rule and is_differenced:
        scheme = given.jac if given.jac in SCHEMES[1:] else rule.scheme.replace("cs", "3-point")
        step = (rule.step, options[1], rule.is_absolute) if options[0] is None else options
        rest = [lifter.differenced(lifted, Differences(scheme, *step))]
    if not rest:
        return lifted
    jacobian = lifted.given(rest[0], f"`jac` of {name}", size).derivative
    if lifted.host and callable(given.hess) and lifted.size * size**2 <= _MOST_ENTRIES:
        each = lambda x: [dense(given.hess(x.copy(), row)) for row in np.eye(lifted.size)]
        hessians = lifter.host(lambda x: np.array(each(x), float), np.shape(each(x)), EPSILON)
        jacobian = jacobian.given(hessians, f"`hess` of {name}", size)
    elif lifted.host and callable(given.hess):
        warn(f"trjax does not use `hess` of {name}, as it is too large.")
    return lifted.given(jacobian, f"`jac` of {name}", size)
