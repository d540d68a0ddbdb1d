"""`minimize`, as SciPy spells it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeResult

from ..problem.blackbox import with_best
from ..problem.differences import SCHEMES, Differences
from ..problem.problem import Problem
from ._calls import Call, read_vector, warn
from ._checking import CUT_SHORT, Doubt, with_fallback
from ._constraints import as_keywords, read_constraints, read_pairs
from ._fields import Stated, progress_of, result_of
from ._kinks import past_kinks
from ._lifting import Lifted, Lifter
from ._methods import SEARCHES, read_method, read_rules, solver_maker, take
from ._running import run, watcher

_SHOWING = ("disp", "verbose")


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

    A derivative that is not given comes from autodiff if JAX can trace the function, and else from
    finite differences. An option that cannot be honoured gets a warning that names it.
    """
    x0, method = read_vector(x0, "x0"), read_method(method)
    limits, args = read_pairs(bounds, len(x0)), args if isinstance(args, tuple) else (args,)
    _check(jac, hess)
    if isinstance(constraints, Iterator):
        constraints = list(constraints)
    searches, paired = method in SEARCHES, not callable(jac) and jac in (True,)
    for option, given in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if (searches and callable(given)) or (option == "hessp" and given and callable(hess)):
            warn(f"trjax does not use `{option}` with this method and these functions.")
    settings, bounded = options or {}, bounds is not None

    def attempt(traces: bool) -> tuple[OptimizeResult, Doubt]:
        options = {name: value for name, value in settings.items() if name not in _SHOWING}
        rule = None if searches else _read_differences(jac, options)
        with jax.enable_x64(True), Lifter(limits, traces) as lifter:
            x = np.clip(x0, *limits)
            call = Call(fun, (x,), args)
            if rule is None:
                objective = lifter.lift(call, pair=paired)[0].reshaped((), "`fun`")
            else:
                evaluate = take(options, "workers") if callable(options.get("workers")) else map
                objective = _read_objective(lifter, call, (jac, hess, hessp), rule, evaluate)
            is_differenced = bool(objective.host) and objective.precision.slopes > 0
            # The calls of `fun` at each point: a search counts its own.
            calls: Any = rule and 1 + is_differenced * len(x) * (1 + (rule.scheme == "3-point"))
            items = read_constraints(constraints, x, lifter, rule)
            name = method or ("slsqp" if items else "l-bfgs-b" if bounded else "bfgs")
            rows = any(item.function for item in items)
            rules = read_rules(options, tol, name, searches, rows)
            make = solver_maker(method, options, hess, searches, rows)
            path = [x] if take(options, "return_all") else None
            for option in (key for key, value in options.items() if value is not None):
                warn(f"trjax does not use the option `{option}` here.")
            describe = lambda report: progress_of(report.found, name)
            watch = callback and watcher(callback, describe, pair=name == "trust-constr")

            def record(report: Any) -> bool:
                if path is not None:
                    path.append(np.array(report.x))
                return bool(lifter.error or (watch and watch(report)))

            listed = [item.constraint for item in items]
            problem = Problem(objective, constraints=listed, **as_keywords(limits))
            rules = rules._replace(watch=record if watch or path else None)
            stated = Stated(name, objective, limits, bounded, items, is_differenced, callable(hess))
            solve = lambda start, rules: run(problem, start, make, rules, calls)
            if method == "nelder-mead" and not items:
                solution, ending = past_kinks(solve, objective.at, x0, limits, rules)
            else:
                solution, ending = solve(x0, rules)
            if lifter.error is not None:
                raise with_best(lifter.error, solution.x, solution.value)
            result = result_of(solution, ending, stated)
            result.nfev = call.calls if objective.host else result.nfev
            doubt = Doubt.NONE
            if ending.reason != "callback":  # a run that the user ended is not begun again
                doubt = lifter.doubt_at(result.x, not searches and ending.reason not in CUT_SHORT)
        if path:
            result.allvecs = path
        return result, doubt

    result = with_fallback(attempt, "fun")
    if any(map(settings.get, _SHOWING)):
        print(
            f"{result.message}\nValue {result.fun:g}, {result.nit} iterations, {result.nfev} calls."
        )
    return result


def _check(jac: Any, hess: Any) -> None:
    if not (callable(jac) or jac in (None, True, False, *SCHEMES)):
        raise ValueError(f"`jac` must be a function, a bool or one of {SCHEMES}, not {jac!r}.")
    if not (callable(hess) or isinstance(hess, HessianUpdateStrategy) or hess in (None, *SCHEMES)):
        raise ValueError(f"`hess` must be a function, an update strategy or one of {SCHEMES}.")


def _read_differences(jac: Any, options: dict[str, Any]) -> Differences:
    """Remove their options. By default they are central: forward ones leave half the digits."""
    relative, absolute = take(options, "finite_diff_rel_step"), take(options, "eps")
    if not callable(jac) and jac in SCHEMES:
        return Differences(jac, relative)
    return Differences(
        "3-point", relative if absolute is None else absolute, None, absolute is not None
    )


def _read_objective(
    lifter: Lifter, call: Call, given: tuple[Any, ...], rule: Differences, evaluate: Any
) -> Lifted:
    (jac, hess, hessp), (x,) = given, call.first
    calls = [call, *([Call(jac, (x,), call.args)] if callable(jac) else [])]
    if has_second := callable(hess) or hessp is not None:
        calls.append(
            Call(hess, (x,), call.args) if callable(hess) else Call(hessp, (x, x), call.args)
        )
    objective, *rest = lifter.lift(*calls, pair=not callable(jac) and jac in (True,))
    objective, second = objective.reshaped((), "`fun`"), rest.pop() if has_second else None
    if rest:
        gradient = rest[0]
    elif objective.host:
        gradient = lifter.differenced(objective, rule, evaluate)
    elif second:
        gradient = Lifted(eqx.Partial(_gradient, objective), x.shape)
    else:
        return objective
    gradient = gradient.reshaped(x.shape, "`jac`")
    if rest and objective.host and not second and isinstance(hess, str):
        second = lifter.differenced(gradient, Differences(hess.replace("cs", "3-point")))
        second = dataclasses.replace(second, precision=gradient.precision)  # the gradient is exact
    if second:
        by_products = has_second and not callable(hess)
        gradient = gradient.given(
            second, "`hessp`" if by_products else "`hess`", len(x), by_products
        )
    return objective.given(gradient, "`jac`", len(x))


def _gradient(objective: Lifted, x: jax.Array) -> jax.Array:
    return jax.grad(objective)(x)
