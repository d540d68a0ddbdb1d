"""The fields of `minimize`'s result, which differ by method."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..problem.differences import Differencer, Differences
from ..run.solution import Solution
from ..status import Status
from ._calls import EPSILON
from ._constraints import Item, Limits
from ._lifting import Lifted
from ._methods import SEARCHES
from ._running import Ending

# Beyond them, hess_inv is an operator that is formed on first use.
_LARGEST, _LARGEST_DIFFERENCED = 1000, 300
_BY_PRODUCTS = ("trust-ncg", "trust-krylov")
_CODES = {"steps": 1, "evaluations": 1, "callback": 99, "failed": 2}
_OWN_CODES = {
    "nelder-mead": {"steps": 2},
    "powell": {"steps": 2},
    "cobyla": {"steps": 3, "evaluations": 3},
    "cobyqa": {"steps": 6, "evaluations": 5, "callback": 3, "failed": -1},
    "slsqp": {"steps": 9, "evaluations": 9, "failed": 8, "infeasible": 4},
    "tnc": {"steps": 3, "evaluations": 3, "failed": 6},
    "trust-constr": {
        **{"steps": 0, "evaluations": 0, "gtol": 1, "ftol": 2, "xtol": 2},
        **{"rounding": 1, "callback": 3, "failed": 4},
    },
}


class Stated(NamedTuple):
    name: str  # of the method whose fields the result has
    objective: Lifted
    limits: Limits
    bounded: bool
    items: list[Item]
    is_differenced: bool  # the objective is
    has_hessian: bool  # the user gave one


def progress_of(solution: Solution, name: str) -> OptimizeResult:
    result = OptimizeResult(
        x=np.array(solution.x),
        fun=np.float64(solution.value),
        nit=int(solution.steps),
        nfev=int(solution.evaluations),
    )
    if name == "trust-constr":
        result.update(
            constr_violation=np.float64(solution.violation),
            optimality=np.float64(solution.optimality),
            tr_radius=np.float64(solution.state.radius),
            niter=result.nit,
        )
    return result


def result_of(solution: Solution, ending: Ending, stated: Stated) -> OptimizeResult:
    name, objective, items = stated.name, stated.objective, stated.items
    codes = _CODES | _OWN_CODES.get(name, {})
    infeasible = solution.status == Status.INFEASIBLE and "infeasible" in codes
    result = progress_of(solution, name)
    status = codes.get("infeasible" if infeasible else ending.reason, 0)
    result.update(success=ending.success, status=status, message=ending.message)
    if items or name in ("cobyla", "cobyqa"):
        result.maxcv = np.float64(solution.violation)
    if name in SEARCHES:
        return result
    result.jac = objective.jacobian_at(result.x)
    result.njev = result.nfev
    hessian = functools.partial(_hessian, stated, result.x)
    if name == "l-bfgs-b":
        result.hess_inv = _Inverse(hessian, len(result.x))
    elif name == "bfgs":
        most = _LARGEST_DIFFERENCED if stated.is_differenced else _LARGEST
        inverse = _Inverse(hessian, len(result.x))
        result.hess_inv = inverse.todense() if len(result.x) <= most else inverse
    elif name not in ("cg", "tnc", "slsqp"):
        result.nhev = result.njev
    if name in ("trust-exact", "dogleg") or (stated.has_hessian and name in _BY_PRODUCTS):
        result.hess = hessian()
    multipliers = [np.array(each) for each in solution.multipliers]
    if name == "slsqp":
        result.multipliers = _slsqp_multipliers(items, multipliers)
    if name == "trust-constr":
        result.update(_constrained_fields(result, solution, stated, multipliers))
    return result


def _hessian(stated: Stated, x: np.ndarray) -> np.ndarray:
    rough, gradient = stated.is_differenced, stated.objective.jacobian_at
    rule, precision = Differences("2-point" if rough else "3-point"), EPSILON ** (1 - rough / 3)
    with jax.enable_x64(True):
        gradients = functools.partial(map, gradient)
        matrix = Differencer(rule, gradients, stated.limits, precision)(x, gradient(x))
    return (matrix + matrix.T) / 2


class _Inverse(LinearOperator):
    """The inverse Hessian at the answer."""

    def __init__(self, hessian: Any, size: int) -> None:
        super().__init__(float, (size, size))
        self._hessian = hessian
        self._inverse: Any = None

    def todense(self) -> Any:
        if self._inverse is None:
            matrix = self._hessian()
            self._inverse = np.linalg.pinv(matrix) if np.isfinite(matrix).all() else np.nan * matrix
        return self._inverse

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.todense() @ vector

    _rmatvec = _matvec


def _slsqp_multipliers(items: list[Item], multipliers: list[np.ndarray]) -> np.ndarray:
    """Those of c = 0 and then of c >= 0, for L = f - y . c."""
    equalities, inequalities = [np.zeros(0)], []
    for item, each in zip(items, multipliers, strict=True):
        equalities.append(-each[item.is_equality])
        inequalities.append(np.maximum(-each, 0)[~item.is_equality & np.isfinite(item.lower)])
        inequalities.append(np.maximum(each, 0)[~item.is_equality & np.isfinite(item.upper)])
    return np.concatenate(equalities + inequalities)


def _constrained_fields(
    result: OptimizeResult, solution: Solution, stated: Stated, multipliers: list[np.ndarray]
) -> dict[str, Any]:
    x, values, jacobians = result.x, [], []
    for constraint, function, *_ in stated.items:
        jacobians.append(constraint.A if function is None else function.jacobian_at(x))
        values.append(constraint.A @ x if function is None else function.at(x))
    if stated.bounded:
        values, jacobians = [*values, x.copy()], [*jacobians, np.eye(len(x))]
        multipliers = [*multipliers, np.array(solution.bound_multipliers)]
    has_ranges = stated.bounded or not all(np.all(item.is_equality) for item in stated.items)
    terms = (each @ jacobian for each, jacobian in zip(multipliers, jacobians, strict=True))
    return {
        "grad": result.jac,
        "lagrangian_grad": sum(terms, result.jac),
        "constr": values,
        "jac": jacobians,
        "v": multipliers,
        "method": "tr_interior_point" if has_ranges else "equality_constrained_sqp",
    }
