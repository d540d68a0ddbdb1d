"""The fields of `minimize`'s result, which differ by method."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..run.solution import Solution
from ..status import Status
from ._constraints import Item, Limits
from ._functions import Lifted, differences, jacobian_at
from ._methods import SEARCHES
from ._running import Run

_LARGEST = 1000  # beyond it, hess_inv is an operator that is formed on first use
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
        **{"callback": 3, "failed": 4},
    },
}


class Stated(NamedTuple):
    name: str  # of the method whose fields the result has
    objective: Lifted
    limits: Limits
    bounded: bool
    items: list[Item]


def progress_of(solution: Solution) -> OptimizeResult:
    return OptimizeResult(
        x=np.array(solution.x),
        fun=np.float64(solution.value),
        nit=int(solution.steps),
        nfev=int(solution.evaluations),
    )


def result_of(run: Run, stated: Stated) -> OptimizeResult:
    (name, objective, limits, _, items), solution = stated, run.solution
    codes = _CODES | _OWN_CODES.get(name, {})
    infeasible = solution.status == Status.INFEASIBLE and "infeasible" in codes
    result = progress_of(solution)
    status = codes.get("infeasible" if infeasible else run.reason, 0)
    result.update(success=run.success, status=status, message=run.message)
    if items or name in ("cobyla", "cobyqa"):
        result.maxcv = np.float64(solution.violation)
    if name in SEARCHES:
        return result
    result.jac = jacobian_at(objective, result.x, limits)
    result.njev = 0 if objective.is_opaque else result.nfev
    hessian = functools.partial(_hessian, objective, result.x, limits)
    if name == "l-bfgs-b":
        # A function on the host is out of reach once the solve has returned.
        result.hess_inv = _Inverse(hessian, len(result.x), lazy=not objective.on_host)
    elif name == "bfgs":
        result.hess_inv = _Inverse(hessian, len(result.x), lazy=True)
        result.hess_inv = (
            result.hess_inv.todense() if len(result.x) <= _LARGEST else result.hess_inv
        )
    elif name not in ("cg", "tnc", "slsqp"):
        result.nhev = result.njev
    if name in ("trust-exact", "dogleg"):
        result.hess = hessian()
    forces = [np.array(each) for each in solution.multipliers]
    if name == "slsqp":
        result.multipliers = _slsqp_multipliers(items, forces)
    if name == "trust-constr":
        result.update(_constrained_fields(result, solution, stated, forces))
    return result


def _hessian(objective: Lifted, x: np.ndarray, limits: Limits) -> np.ndarray:
    with jax.enable_x64(True):
        share = 1e-3 if objective.is_opaque else 6e-6
        matrix = differences(lambda x: jacobian_at(objective, x, limits), x, limits, share)
    return (matrix + matrix.T) / 2


class _Inverse(LinearOperator):
    """The inverse Hessian at the answer."""

    def __init__(self, hessian: Any, size: int, lazy: bool) -> None:
        super().__init__(float, (size, size))
        self._hessian = hessian
        self._inverse: Any = None
        if not lazy:
            self.todense()

    def todense(self) -> Any:
        if self._inverse is None:
            matrix = self._hessian()
            self._inverse = np.linalg.pinv(matrix) if np.isfinite(matrix).all() else np.nan * matrix
        return self._inverse

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.todense() @ vector

    _rmatvec = _matvec


def _slsqp_multipliers(items: list[Item], forces: list[np.ndarray]) -> np.ndarray:
    """Those of c = 0 and then of c >= 0, for L = f - y . c."""
    equalities, inequalities = [np.zeros(0)], []
    for item, force in zip(items, forces, strict=True):
        equalities.append(-force[item.is_equality])
        inequalities.append(np.maximum(-force, 0)[~item.is_equality & np.isfinite(item.lower)])
        inequalities.append(np.maximum(force, 0)[~item.is_equality & np.isfinite(item.upper)])
    return np.concatenate(equalities + inequalities)


def _constrained_fields(
    result: OptimizeResult, solution: Solution, stated: Stated, forces: list[np.ndarray]
) -> dict[str, Any]:
    x, values, jacobians = result.x, [], []
    for constraint, function, *_ in stated.items:
        jacobians.append(
            constraint.A if function is None else jacobian_at(function, x, stated.limits)
        )
        values.append(constraint.A @ x if function is None else np.array(function.plain(x)))
    if stated.bounded:
        values, jacobians = [*values, x.copy()], [*jacobians, np.eye(len(x))]
        forces = [*forces, np.array(solution.bound_multipliers)]
    pulls = (force @ jacobian for force, jacobian in zip(forces, jacobians, strict=True))
    return {
        "grad": result.jac,
        "lagrangian_grad": sum(pulls, result.jac),
        "constr": values,
        "jac": jacobians,
        "v": forces,
        "constr_violation": np.float64(solution.violation),
        "optimality": np.float64(solution.optimality),
        "tr_radius": np.float64(solution.state.radius),
        "niter": result.nit,
    }
