"""`minimize`, as SciPy spells it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeResult

from ..problem.problem import Problem
from ._constraints import read_constraints, read_pairs
from ._fields import Stated, progress_of, result_of
from ._functions import DIFFERENCES, Lifted, Lifter, read_vector, warn, warn_of_search
from ._methods import SEARCHES, read_method, read_rules, solver_maker, take
from ._running import run, watcher


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`. Every method keeps bounds and constraints.

    Derivatives that are not given come from autodiff. An option that cannot be honoured gets a
    warning that names it.
    """
    x0, method, options = read_vector(x0, "x0"), read_method(method), dict(options or {})
    limits, args = read_pairs(bounds, len(x0)), args if isinstance(args, tuple) else (args,)
    with jax.enable_x64(True), Lifter() as lifter:
        x = np.clip(x0, *limits)
        objective = _read_objective(lifter, x, args, fun, jac, hess, hessp)
        items = read_constraints(constraints, x, lifter)
        name = method or ("slsqp" if items else "bfgs" if bounds is None else "l-bfgs-b")
        opaque = ["`fun`"] * objective.is_opaque + [
            f"constraints[{index}]"
            for index, item in enumerate(items)
            if item.function and item.function.is_opaque
        ]
        searches, rows = name in SEARCHES or bool(opaque), any(item.function for item in items)
        if opaque:
            warn_of_search(opaque)
        for option, given in {"jac": jac, "hess": hess, "hessp": hessp}.items():
            if (searches and callable(given)) or (option == "hessp" and given and callable(hess)):
                warn(f"trjax does not use `{option}` with this method and these functions.")

        rules = read_rules(options, tol, name, searches, rows)
        make = solver_maker(method, options, hess, searches, rows)
        shows = [take(options, "disp"), take(options, "verbose")]
        path = [x] if take(options, "return_all") else None
        for option in (key for key, value in options.items() if value is not None):
            warn(f"trjax does not use the option `{option}` here.")
        watch = callback and watcher(callback, progress_of, pair=name == "trust-constr")

        def record(solution: Any) -> bool:
            if path is not None:
                path.append(np.array(solution.x))
            return bool(watch and watch(solution))

        sides = {"lower": limits[0], "upper": limits[1]} if np.isfinite(limits).any() else {}
        problem = Problem(objective, constraints=[item.constraint for item in items], **sides)  # type: ignore[arg-type]
        found = run(problem, x0, make, rules._replace(watch=record if watch or path else None))
        result = result_of(found, Stated(name, objective, limits, bounds is not None, items))
        result.nfev = lifter.calls(objective) or result.nfev
    if path:
        result.allvecs = path
    if any(shows):
        print(
            f"{result.message}\nValue {result.fun:g}, {result.nit} iterations, {result.nfev} calls."
        )
    return result


def _read_objective(
    lifter: Lifter, x: np.ndarray, args: Any, fun: Any, jac: Any, hess: Any, hessp: Any
) -> Lifted:
    if not (callable(jac) or jac in (None, True, False, *DIFFERENCES)):
        raise ValueError(f"`jac` must be a function, a bool or one of {DIFFERENCES}, not {jac!r}.")
    if not (
        callable(hess) or isinstance(hess, HessianUpdateStrategy) or hess in (None, *DIFFERENCES)
    ):
        raise ValueError(f"`hess` must be a function, an update strategy or one of {DIFFERENCES}.")
    paired = not callable(jac) and jac in (True,)
    objective = lifter.lift(fun, (x,), args, part=0 if paired else None).reshaped((), "`fun`")
    if paired or callable(jac):
        gradient = lifter.lift(fun if paired else jac, (x,), args, part=1 if paired else None)
    elif (callable(hess) or hessp) and not objective.is_opaque:
        gradient = Lifted(eqx.Partial(_gradient, objective), x.shape, None)
    else:
        return objective
    gradient = gradient.reshaped(x.shape, "`jac`")
    if callable(hess):
        gradient = gradient.given(lifter.lift(hess, (x,), args), "`hess`", len(x))
    elif hessp is not None:
        gradient = gradient.given(lifter.lift(hessp, (x, x), args), "`hessp`", len(x), True)
    return objective.given(gradient, "`jac`", len(x))


def _gradient(objective: Lifted, x: jax.Array) -> jax.Array:
    return jax.grad(objective)(x)
