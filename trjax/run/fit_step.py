"""`TrustRegion`'s step on a fit that Python evaluates, compiled once for each number of variables.

A step takes the value, the gradient and the curvature at its trial point as data, so it knows
neither the function nor the number of residuals. A state is one vector, which is quick to pass.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..callbacks import call_back
from ..linalg.arithmetic import Matrix, Scalar, Vector, huge, select
from ..linalg.quadratic import Operator
from ..models import GaussNewton
from ..options import usual_promotion
from ..problem.autodiff import Directions
from ..problem.differences import Precision
from ..problem.objective import Objective
from ..problem.problem import FlatProblem
from ..sets.bounds import Bounds
from ..sets.region import Region
from ..solvers import life_cycle
from ..solvers.common.measurement import is_close
from ..solvers.method import prepare
from ..solvers.trust_region import TrustRegion
from ..steps import CG, Exact
from .operation import on_arrays

_TOLERANCE = 0.01  # of the subproblem: a factorisation costs less than a call from Python
_HEAD = 3  # numbers begin a step's data: whether it is the first, tol, and the first radius
_OUTCOME = 6  # and a state, followed by the next trial point: see `_outcome`


class Form(NamedTuple):
    """All that a compiled step depends on."""

    size: int
    is_bounded: bool
    is_overdetermined: bool
    precision: Precision
    # For a fit that is not dense, (x, v) -> J^T J v. Its curvature is then only the diagonal.
    product: Callable[..., Any] | None = None


class _Sample(Objective):
    sampled_value: Scalar
    sampled_gradient: Vector
    curvature: Array  # R of J = QR, above entries that mean nothing
    form: Form = eqx.field(static=True)

    def programs(self) -> tuple[()]:
        return ()

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return self.sampled_value, None

    def gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        return self.sampled_gradient, self.sampled_value

    @property
    def has_residuals(self) -> bool:
        return True

    def is_overdetermined(self, size: int) -> bool:
        return self.form.is_overdetermined

    def linearised(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        factor = jnp.triu(self.curvature.reshape(len(x), len(x))).T
        return self.sampled_value, self.sampled_gradient, factor

    @property
    def knows_diagonal(self) -> bool:
        return True

    def hessian_diagonal(self, x: Vector) -> Vector:
        return self.curvature

    def gauss_newton_operator(self, x: Vector) -> Operator:
        product: Any = self.form.product
        return lambda vector: call_back(product, x, x, vector, vmap_method="sequential")


class FitStep:
    """The step of one fit. Each call reads `tol`, which is negative for None, and the `value`,
    `gradient` and `curvature` at `trial`. It moves `trial`, and returns `_outcome`."""

    def __init__(self, form: Form, x0: np.ndarray, bounds: Any, radius: float) -> None:
        """A `radius` of zero is chosen."""
        bind, state_size, data_size = _compiled(form)
        data = self._data = np.zeros(data_size)
        data[: _HEAD + 3 * form.size] = np.concatenate([(1.0, 0.0, radius), x0, *bounds])
        self._last, self._state = np.zeros((2, state_size))
        self._call = bind(self._last, data, self._state)
        self.tol, self.trial = data[1:2], self._state[_OUTCOME : _OUTCOME + form.size]
        self.value, self.gradient, self.curvature = _sample_in(data, form.size)

    def __call__(self) -> list[Any]:
        self._call()
        self._last[:], self._data[0] = self._state, 0
        return self._state[:_OUTCOME].tolist()


@functools.lru_cache(256)
def _compiled(form: Form) -> tuple[Callable[..., Any], int, int]:
    length = _HEAD + 1 + 4 * form.size + form.size ** (1 if form.product else 2)
    data = jax.ShapeDtypeStruct((length,), float)
    state = jax.eval_shape(lambda data: _pack(_begin(form, data)[2]), data)
    return on_arrays(functools.partial(_step, form), (state, data)), state.size, length


def _sample_in(data: Any, size: int) -> tuple[Any, Any, Any]:
    start = _HEAD + 3 * size
    return data[start : start + 1], data[start + 1 : start + 1 + size], data[start + 1 + size :]


@usual_promotion()
def _begin(form: Form, data: Array) -> tuple[Any, FlatProblem, Any]:
    value, gradient, curvature = _sample_in(data, form.size)
    x0, lower, upper = data[_HEAD : _HEAD + 3 * form.size].reshape(3, -1)
    objective = _Sample(Directions(), Directions(), value[0], gradient, curvature, form)
    region = Region(Bounds(lower, upper), None) if form.is_bounded else None
    values, slopes = form.precision
    problem = FlatProblem(objective, region, None, jnp.asarray(True), values, None, slopes)
    given: Any = TrustRegion(GaussNewton(), CG() if form.product else Exact(_TOLERANCE))
    solver = prepare(given, problem, given, given, x0)
    tol = life_cycle.Tolerance(jnp.maximum(data[1], 0), data[1] >= 0)
    return solver, problem, replace(life_cycle.begin(solver, problem, x0, tol), radius=data[2])


@usual_promotion()
def _step(form: Form, inputs: tuple[Array, Array]) -> Array:
    packed, data = inputs
    solver, problem, first = _begin(form, data)
    last = ravel_pytree(first)[1](packed[_OUTCOME + form.size :])
    # The caller decides when the run has ended, and may go on under another tolerance.
    last = replace(last, tol=first.tol, status=first.status)
    return _pack(life_cycle.advance(solver, problem, select(data[0] > 0, first, last), True))


@usual_promotion()
def _pack(state: Any) -> Vector:
    return ravel_pytree((_outcome(state), state.trial, state))[0]


def _outcome(state: Any) -> tuple[Scalar, ...]:
    """The last two are the steps of an escape from a saddle, and the value up to which the next
    trial needs derivatives. They judge a trial within the noise, and show noise at a close one."""
    (x, value, _), progress = state.point, state.progress
    ceiling = jnp.maximum(value, progress.lowest_value + state.promise.noise.cancelled)
    always = state.escape.jumps | is_close(x, state.trial, progress) | (state.measurement.left > 0)
    ceiling = jnp.where(always, huge(x), ceiling)
    return (
        state.status,
        state.accepted,
        state.ratios[0],
        state.optimality,
        state.escape.steps,
        ceiling,
    )
