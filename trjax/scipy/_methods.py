"""SciPy's method names and options, as solvers and stopping rules."""

from collections.abc import Callable
from typing import Any

import scipy.optimize

from .. import models, steps
from ..radius import Classic
from ..solvers.augmented import AugmentedLagrangian
from ..solvers.search import GeneratingSetSearch
from ..solvers.trust_region import TrustRegion
from ._running import Rules

SEARCHES = ("nelder-mead", "powell", "cobyla", "cobyqa")
GENERAL = ("slsqp", "trust-constr")
_STEPS: dict[str, Callable[[], Any]] = {
    "newton-cg": steps.CG,
    "tnc": steps.CG,
    "trust-ncg": steps.CG,
    "trust-krylov": steps.Lanczos,
    "trust-exact": steps.Exact,
    "dogleg": steps.Dogleg,
}
_NAMES = (*SEARCHES, *GENERAL, *_STEPS, "bfgs", "l-bfgs-b", "cg")


def read_method(method: Any) -> str | None:
    if method is not None and (not isinstance(method, str) or method.lower() not in _NAMES):
        raise ValueError(f"Unknown solver {method!r}. `method` must be one of {', '.join(_NAMES)}.")
    return method and method.lower()


def take(options: dict[str, Any], *names: str) -> Any:
    """Remove the first of these options that is given."""
    name = next((name for name in names if options.get(name) is not None), None)
    return None if name is None else options.pop(name)


def read_rules(options: dict[str, Any], tol: Any, name: str, searches: bool, rows: bool) -> Rules:
    """Remove the options that say when to stop."""
    rules = Rules(max_evaluations=_count(take(options, "maxfev", "maxfun")))
    most = _count(take(options, "maxiter"))
    if name == "cobyla" and most is not None:  # there it counts evaluations
        rules = rules._replace(max_evaluations=most)
    elif most is not None:
        rules = rules._replace(max_steps=most)
    if searches:
        length = take(options, "xatol", "xtol", "tol", "final_tr_radius")
        length = length if length is not None else tol if name in SEARCHES else None
        # A tolerance on values or slopes is met by going as far as the values can tell.
        others = [take(options, each) for each in ("fatol", "ftol", "gtol")]
        return rules._replace(tol=length if others == [None] * 3 else None)
    limit = take(options, "gtol", *(["ftol"] if name == "slsqp" else []))
    rules = rules._replace(tol=tol if limit is None else limit)
    if name == "trust-constr" and rules.tol is None:  # its status says that `gtol` holds
        rules = rules._replace(promised=1e-8)
    if rows:
        return rules
    ftol = take(options, "ftol")
    small_decrease = lambda before, after: before - after <= ftol * max(abs(before), abs(after), 1)
    xtol = take(options, "xtol", "xrtol")
    return rules._replace(small_decrease=small_decrease if ftol else None, xtol=xtol)


def _count(value: Any) -> int | None:
    return None if value is None else int(min(value, 2**31 - 1))


def solver_maker(
    method: str | None, options: dict[str, Any], hess: Any, searches: bool, rows: bool
) -> Callable[[Any], Any]:
    """A function from the budget of evaluations to the nearest solver. It removes its options."""
    radii = ("initial_trust_radius", "initial_tr_radius", "rhobeg")
    if searches:
        initial = take(options, *radii)
        search = lambda budget: GeneratingSetSearch(initial=initial, max_evaluations=budget)
        return (lambda budget: AugmentedLagrangian(search(budget))) if rows else search
    if rows and (method is None or method in GENERAL):
        return lambda _: None
    model: Any = None
    if isinstance(hess, scipy.optimize.SR1):
        model = models.SR1()
    elif method == "bfgs" or isinstance(hess, scipy.optimize.BFGS):
        model = models.BFGS()
    elif method in ("l-bfgs-b", "cg") or (method is None and "maxcor" in options):
        memory = take(options, "maxcor")
        model = models.LBFGS() if memory is None else models.LBFGS(memory)
    step = _STEPS[method]() if method in _STEPS else None
    solver = TrustRegion(model, step, Classic(initial=take(options, *radii)))
    return lambda _: AugmentedLagrangian(solver) if rows else solver
