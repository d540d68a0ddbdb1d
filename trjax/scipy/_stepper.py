"""`TrustRegion`'s step on a fit that Python evaluates, compiled once for each number of variables.

A step takes the value, the gradient and the curvature at its trial point as data, so it knows
neither the function nor the number of residuals. A state is one vector, which is quick to pass.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
from ..run.operation import on_arrays
from ..sets.bounds import Bounds
from ..sets.region import Region
from ..solvers import life_cycle
from ..solvers.common.measurement import is_close
from ..solvers.method import prepare
from ..solvers.trust_region import TrustRegion
from ..status import Status
from ..steps import CG, Exact
from ._lifting import Place

_TOLERANCE = 0.01  # of the subproblem: a factorisation costs less than a call from Python
_HEAD = 3  # numbers begin a step's data: whether it is the first, tol, and the first radius


class Form(NamedTuple):
    """All that a compiled step depends on."""

    size: int
    is_bounded: bool
    is_overdetermined: bool
    precision: Precision
    # For a fit that is not dense, (x, v) -> J^T J v. Its curvature is then only the diagonal.
    product: Place | None = None


class _Sample(Objective):
    height: Scalar
    slope: Vector
    curvature: Array  # R of J = QR, above entries that mean nothing
    form: Form = eqx.field(static=True)

    def programs(self) -> tuple[()]:
        return ()

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return self.height, None

    def gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        return self.slope, self.height

    @property
    def has_residuals(self) -> bool:
        return True

    def is_overdetermined(self, x: Vector) -> bool:
        return self.form.is_overdetermined

    def linearised(self, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return self.height, self.slope, jnp.triu(self.curvature.reshape(len(x), len(x))).T

    @property
    def knows_diagonal(self) -> bool:
        return True

    def hessian_diagonal(self, x: Vector) -> Vector:
        return self.curvature

    def gauss_newton_operator(self, x: Vector) -> Operator:
        product: Any = self.form.product
        return lambda vector: call_back(product, x, x, vector, vmap_method="sequential")


class _Places(NamedTuple):
    """Of some fields in the vector of a state."""

    trial: slice
    status: int
    accepted: int
    ratio: int
    tol: int
    escape: int  # not zero while the fit tries to leave a saddle
    ceiling: int  # the cost up to which the step needs the trial's derivatives


class Stepper:
    def __init__(self, form: Form) -> None:
        self.form, size = form, form.size
        self.length = _HEAD + 1 + 4 * size + size ** (1 if form.product else 2)
        data = jax.ShapeDtypeStruct((self.length,), float)
        like = jax.eval_shape(lambda data: self._begin(data)[2], data)
        self.leaves, self.structure = jax.tree.flatten(like)
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self.leaves]).tolist()
        self.slices = list(map(slice, [0, *ends], ends))
        indices = (
            x if leaf.shape else x.start for x, leaf in zip(self.slices, self.leaves, strict=True)
        )
        at = jax.tree.unflatten(self.structure, indices)
        fields = at.trial, at.status, at.accepted, at.ratios.start, at.tol, at.escape.steps
        self.places = _Places(*fields, ends[-1])
        self.bind = on_arrays(self._step, (jax.ShapeDtypeStruct((ends[-1] + 1,), float), data))

    def start(
        self, x0: np.ndarray, bounds: Any, tol: float | None, radius: float
    ) -> tuple[Any, ...]:
        """A function that takes a step and returns the state, and the arrays that it reads: the
        value, the gradient and the curvature at the trial point. A `radius` of zero is chosen."""
        head = ((1.0, -1.0 if tol is None else tol, radius), x0, *bounds)
        data = np.concatenate([*head, np.zeros(self.length - _HEAD - 3 * len(x0))])
        last, state = np.zeros((2, self.places.ceiling + 1))
        call = self.bind(last, data, state)

        def step() -> np.ndarray:
            call()
            last[:], data[0] = state, 0
            return state

        return step, *self._sample(data)

    def _sample(self, data: Any) -> tuple[Any, Any, Any]:
        start, size = _HEAD + 3 * self.form.size, self.form.size
        return data[start : start + 1], data[start + 1 : start + 1 + size], data[start + 1 + size :]

    @usual_promotion()
    def _begin(self, data: Array) -> tuple[Any, FlatProblem, Any]:
        form, (height, slope, curvature) = self.form, self._sample(data)
        x0, lower, upper = data[_HEAD : _HEAD + 3 * form.size].reshape(3, -1)
        objective = _Sample(Directions(), Directions(), height[0], slope, curvature, form)
        region = Region(Bounds(lower, upper), None) if form.is_bounded else None
        values, slopes = form.precision
        problem = FlatProblem(objective, region, None, jnp.asarray(True), values, None, slopes)
        given: Any = TrustRegion(GaussNewton(), CG() if form.product else Exact(_TOLERANCE))
        solver = prepare(given, problem, given, given, x0)
        tol = life_cycle.Tolerance(jnp.maximum(data[1], 0), data[1] >= 0)
        return solver, problem, replace(life_cycle.begin(solver, problem, x0, tol), radius=data[2])

    @usual_promotion()
    def _step(self, inputs: tuple[Array, Array]) -> Array:
        (packed, data), parts = inputs, zip(self.slices, self.leaves, strict=True)
        solver, problem, first = self._begin(data)
        leaves = [packed[x].reshape(like.shape).astype(like.dtype) for x, like in parts]
        state = select(data[0] > 0, first, jax.tree.unflatten(self.structure, leaves))
        state = life_cycle.advance(solver, problem, state, True)
        # SciPy's users ask for tolerances below rounding, and mean "as far as it goes".
        further = replace(
            state, tol=-jnp.ones_like(state.tol), status=jnp.full_like(state.status, Status.RUNNING)
        )
        state = select((state.status == Status.STALLED) & (state.tol >= 0), further, state)
        leaves = [*jax.tree.leaves(state), _ceiling(state)]
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])


def _ceiling(state: Any) -> Scalar:
    """Gradients judge a trial within the noise, and show noise at one that is close."""
    (x, value, _), progress = state.point, state.progress
    ceiling = jnp.maximum(value, progress.lowest_value + state.promise.noise.cancelled)
    always = state.escape.jumps | is_close(x, state.trial, progress) | (state.measurement.left > 0)
    return jnp.where(always, huge(x), ceiling)


stepper = functools.lru_cache(256)(Stepper)
