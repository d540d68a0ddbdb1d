"""The trust-region step as an Optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .api.optax_state import TrustRegionState
from .cauchy import Armijo
from .cauchy.base import AbstractCauchy
from .models import Newton
from .models.base import AbstractModel
from .options import cast_options, options_hold, real_scalar, require, usual_promotion, with_fields
from .problem.problem import Posed, Problem, pose
from .radius import AbstractRadius, Classic
from .solvers.base import STATE_FORMAT
from .solvers.life_cycle import with_checks
from .solvers.method import prepare
from .solvers.nonmonotone import Nonmonotone
from .solvers.trust_region import TrustRegion
from .solvers.trust_region.external import step_from
from .status import Status
from .steps import CG
from .steps.base import AbstractStep
from .variables.layout import Start, read_start
from .variables.packing import Packed

__all__ = ["TrustRegionState", "trust_region"]


def trust_region(
    model: AbstractModel | None = None,
    step: AbstractStep | None = None,
    radius: AbstractRadius | None = None,
    reference: Nonmonotone | None = None,
    cauchy: AbstractCauchy | None = None,
    *,
    scaling: bool = False,
    initial_radius: ArrayLike | None = None,
    max_radius: ArrayLike = np.inf,
    lower: PyTree = None,
    upper: PyTree = None,
    constraints: Any = (),
) -> optax.GradientTransformationExtraArgs:
    """One trust-region step for each `update`, which is zero if the step is rejected.

    Call `update(updates, state, params, value=..., grad=..., value_fn=..., **extra)`. Extra
    arguments that `value_fn` names are passed to it. The model and the ratio come from `value_fn`
    alone, so they agree on a minibatch. It follows that `updates`, `value` and `grad` are not read,
    and that transformations before this one in a chain have no effect.

    Args:
        model: by default `Newton()`.
        step: by default `CG()`, which needs only Hessian-vector products.
        radius: as for `trjax.TrustRegion`, as are `reference` and `cauchy`.
        scaling: whether to fit the region to the parameters' units, instead of a ball.
        initial_radius: the first radius, in place of the rule's own.
        max_radius: a limit on every step. With small minibatches, it acts as a learning rate.
        lower: as for `trjax.minimize`, as is `upper`.
        constraints: convex sets from `trjax.sets`.
    """
    if initial_radius is not None:
        first = real_scalar(initial_radius, "initial_radius")
        require((first > 0) & (first < np.inf), "initial_radius must be positive and finite.")
        where, is_none = lambda rule: rule.initial, lambda node: node is None
        radius = eqx.tree_at(where, radius or Classic(), first, is_leaf=is_none)
    limit = real_scalar(max_radius, "max_radius")
    require(limit > 0, "max_radius must be positive.")
    parts = (model or Newton(), step or CG(), radius, reference)
    solver = TrustRegion(*parts, cauchy, scaling=scaling)
    filled = TrustRegion(*parts, cauchy or Armijo(), scaling=scaling)

    def init(params: PyTree) -> TrustRegionState:
        start = _read(params)
        with usual_promotion():
            state = _present(start, _blank(filled, start.vector()))
        return state._replace(value=jnp.full_like(state.value, jnp.inf))

    def update(
        updates: PyTree,
        state: TrustRegionState,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, TrustRegionState]:
        if params is None or value_fn is None:
            raise TypeError(
                "trust_region needs the parameters and the loss: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=loss)."
            )
        limits = {"lower": lower, "upper": upper, "constraints": constraints}
        problem = Problem(_Loss(value_fn), (_named_by(value_fn, extra),), **limits)
        start = _read(params)
        return _update(Packed(solver), pose(problem, start.layout), start, state.leaves[1:], limit)

    return optax.GradientTransformationExtraArgs(init, update)


class _Loss(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, params: PyTree, keywords: dict[str, Any]) -> Any:
        return self.function(params, **keywords)


def _named_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The rest are meant for other members of a chain."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: each for name, each in extra.items() if takes_any or name in parameters}


def _read(params: PyTree) -> Start:
    # As arrays, a list of numbers stays a list, which the updates must be too.
    strong = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
    return read_start(jax.tree.map(lambda x: strong(x) if eqx.is_array_like(x) else x, params))


def _blank(solver: Any, x: Array) -> Any:
    return cast_options(solver, x.dtype)._blank(None, x, jnp.asarray(-1, x.dtype))


def _present(start: Start, state: Any) -> TrustRegionState:
    gradient = start.layout.unflatten(state.point.gradient, others=False)
    # JAX's gradient by a complex number is the conjugate of that by its two parts.
    gradient = jax.tree.map(jnp.conj, gradient)
    fields = (state.radius, state.ratios[0], state.accepted, state.status)
    stamp = jnp.zeros((0, STATE_FORMAT, 0), bool)  # so that no loader misreads another format
    return TrustRegionState(state.point.value, gradient, *fields, (stamp, *jax.tree.leaves(state)))


@jax.jit
@usual_promotion()
def _update(
    packed: Packed, posed: Posed, start: Start, leaves: tuple[Array, ...], max_radius: Array
) -> tuple[PyTree, TrustRegionState]:
    packed, posed, start, leaves = lax.stop_gradient((packed, posed, start, leaves))
    x, layout = start.vector(), start.layout
    problem = posed.flatten(layout, x)
    solver: Any = prepare(packed.unpack(), problem, posed, layout, x)
    expected, structure = jax.tree.flatten(jax.eval_shape(lambda: _blank(solver, x)))
    if [(each.shape, each.dtype) for each in expected] != [(x.shape, x.dtype) for x in leaves]:
        raise ValueError("This state was made for other parameters, or by other parts. Call init.")
    last, inside = jax.tree.unflatten(structure, leaves), problem.project(x)
    solver = with_fields(solver, _max_radius=max_radius.astype(x.dtype))
    valid = problem.valid & options_hold(solver) & (max_radius > 0)
    state = with_checks(step_from(solver, problem, last, inside), problem.contains(inside), valid)
    change = jnp.where(state.status <= Status.STALLED, state.point.x - x, 0)
    return layout.unflatten(change, others=False), _present(start, state)
